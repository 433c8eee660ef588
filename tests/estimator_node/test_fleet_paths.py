"""A name that is matched by the end of its path."""

import json

import numpy as np
import pytest

from runtime.errors import InputError
from runtime.tables.log import Layout, read_log
from tests.rigs.fleet import ROOMS, START, Fleet
from tests.rigs.messages import chirpstack, things_stack


def with_outputs(*names):
    return Fleet(ROOMS.replace('["y"]', json.dumps(names)).replace(', time = "t"', ""))


def another_server(payload, gateways):
    return {"data": payload, "heard_by": [{"gwEui": "1", "rssi": -1, "latitude": 52}] * gateways}


@pytest.mark.parametrize("gateways", [1, 4])
@pytest.mark.parametrize("uplink", [things_stack, chirpstack, another_server])
def test_nothing_is_read_from_the_gateways_and_an_uplink_counts_once(uplink, gateways, write):
    tracker, probe = with_outputs("latitude"), with_outputs("temperature", "rssi")
    for fleet in (tracker, probe):
        fleet.send(0, uplink({"temperature": 21}, gateways=gateways))
    assert not tracker.received and "only among the gateways" in tracker.warnings[0]
    ((y, rssi),) = (each.message.samples[0].y for each in probe.received)
    assert y == 21 and np.isnan(rssi)

    log = write("log.jsonl", 3 * (json.dumps(uplink({"temperature": 21}, gateways=gateways)) + "\n"))
    table = read_log(log, 1, Layout(readings=["temperature", "rssi"])).table
    assert table.numbers("temperature").tolist() == [21] * 3 and not table.has("latitude")


def test_a_gateways_value_is_read_if_its_path_is_named():
    fleet = Fleet(ROOMS.replace('time = "t"', 'columns.y = "rxInfo.0.rssi"'))
    fleet.send(0, chirpstack({}))
    assert [each.message.samples[0].y for each in fleet.received] == [-90] and not fleet.warnings


def test_each_path_that_is_taken_is_said_once_and_an_ambiguous_name_lists_them(write):
    fleet, both = with_outputs("temperature"), {"ESP32": {"Temperature": 53.3}, "BME280": {"Temperature": 21}}
    for name, chips in (("hall", ["BME280"]), ("attic", ["BME280"]), ("plug", ["ESP32"]), ("both", both)):
        fleet.send(0, {chip: both[chip] for chip in chips}, name)
    hall, plug, ambiguous, _ = fleet.warnings
    assert "'BME280.Temperature'" in hall and "'plug': temperature is read from 'ESP32.Temperature'" in plug
    assert "any of 'ESP32.Temperature', 'BME280.Temperature'" in ambiguous and len(fleet.received) == 3

    layout = Layout(readings=["temperature"])
    assert (
        "read from 'a.temperature'"
        in read_log(write("one", '{"a": {"temperature": 1}}'), 1, layout).doubts()[0]
    )
    with pytest.raises(InputError, match=r"any of 'ESP32\.Temperature', 'BME280\.Temperature'"):
        read_log(write("two", json.dumps(both)), 1, layout).table.numbers("temperature")


def test_a_reading_beside_a_batch_counts_once_and_a_deviation_there_holds_for_all():
    fleet = Fleet(
        ROOMS.replace('["y"]', '["y", "volts"]').replace('time = "t"', 'time = "t", std.y = "error"')
    )
    fleet.send(20, {"volts": 3, "error": 2, "log": [{"t": START + t, "y": 1} for t in (0, 10, 20)]})
    found = [(sample.y[1] == 3, sample.std[0]) for each in fleet.received for sample in each.message.samples]
    assert found == [(False, 2), (False, 2), (True, 2)]
