"""Nothing that a broker has for a fleet is lost in silence."""

import contextlib
import json
import time

import pytest

from tests.rigs.brokers import Mosquitto, client_of, needs_mosquitto
from tests.rigs.processes import rows_in, started, wait_until

pytestmark = [needs_mosquitto, pytest.mark.programs]


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def fleet(broker, write, tmp_path):
    """Runs one around a block, and then fills in its summary and the rows of the stream "a"."""

    def catch_up(out):
        mark = f"mark{time.time_ns()}"

        def has_come():
            publish(client, mark, [{"t": time.time(), "y": 0}])
            time.sleep(0.2)
            return any(row["stream"] == mark for row in rows_in(out))

        with client_of(broker) as client:
            wait_until(has_come)

    @contextlib.contextmanager
    def fleet(keys, name="s"):
        text = 'model = { preset = "level", dt = 0.2, outputs = ["y"], Q = 100, R = 1e-4 }\n'
        text += f'transport = {{ broker = "mqtt://{broker.address}", qos = 1 }}\noutput.to = "{name}.csv"\n'
        text += f'sensor.source = "mqtt:tele/+"\nfleet.publish = "change"\nestimator.max_delay = 1000\n{keys}'
        summary = {}
        with started("fleet", write(f"{name}.toml", text), "--json") as process:
            catch_up(tmp_path / f"{name}.csv")
            yield summary
            catch_up(tmp_path / f"{name}.csv")
            process.terminate()
            summary |= json.loads(process.stdout.read())
        summary["rows"] = [row for row in rows_in(tmp_path / f"{name}.csv") if row["stream"] == "a"]

    return fleet


def publish(client, stream, readings, retain=False):
    for sent in [client.publish(f"tele/{stream}", json.dumps(each), 1, retain) for each in readings]:
        sent.wait_for_publish()


@pytest.mark.parametrize("time_key", ['sensor.time = "t"', ""])
def test_what_was_published_while_it_was_down_is_used_and_not_as_fresh(broker, fleet, time_key):
    keys, count = f'fleet.state = "s.db"\n{time_key}', 300 if time_key else 50
    with fleet(keys):
        pass
    with client_of(broker) as client:
        for value in range(count):
            publish(client, "a", [{"t": time.time(), "y": value}])
            time.sleep(0.002)
    time.sleep(1.5)
    with fleet(keys) as summary:
        pass
    assert summary["fates"].keys() == {"used"} and summary["fates"]["used"] > count
    assert min(int(row["age"]) for row in summary["rows"]) >= 6
    assert any("start of the outage" in each for each in summary["warnings"]) != bool(time_key)


def test_two_fleets_on_one_source_each_get_everything_and_a_large_batch_is_used(broker, fleet):
    keys = 'sensor.time = "t"'
    with client_of(broker, "farstate/status/fleet/+") as client, fleet(keys, "one") as first:
        with fleet(keys, "other") as second:
            batch = [{"t": time.time() - k / 30, "y": k, "note": "x" * 10} for k in range(3600)]
            publish(client, "a", [batch, "x" * 2**20])
        wait_until(lambda: [*client.heard.values()] == [b"online"])
    assert all(each["fates"].keys() == {"used"} and each["fates"]["used"] > 3600 for each in (first, second))
    assert "over 1,048,576 bytes" in " ".join(first["warnings"])


@pytest.mark.parametrize("retain", [True, False])
def test_the_brokers_limit_is_named_when_it_is_reached(broker, fleet, retain):
    keys = 'sensor.time = "t"\nfleet.state = "s.db"'
    with contextlib.nullcontext() if retain else fleet(keys):
        pass
    with client_of(broker) as client:
        for stream in range(2000):
            publish(client, stream, [{"t": time.time(), "y": 1}], retain)
    with fleet(keys) as summary:
        time.sleep(1.5)  # for which an access list is given the benefit of the doubt
    said = " ".join(summary["warnings"])
    assert "access list" not in said and (summary["streams"] > 2000 or "max_queued_messages" in said)


def test_home_assistant_finds_a_value_whenever_it_starts_and_nothing_of_a_forgotten_stream(broker, write):
    text = f"""
    model = {{ preset = "level", dt = 0.1, outputs = ["y"] }}
    transport.broker = "mqtt://{broker.address}"
    sensor.source = "mqtt:tele/+"
    fleet = {{ publish = "change", forget_after = "3s" }}
    output = {{ to = "mqtt:out/{{stream}}", discovery = "ha", unit.y = "°C", device_class.y = "temperature" }}
    """

    def retained():
        with client_of(broker, [("ha/#", 0), ("out/#", 0), ("end", 0)]) as client:
            wait_until(lambda: client.publish("end", "1") and "end" in client.heard)
            return [json.loads(client.heard[topic]) for topic in sorted(client.heard) if topic != "end"]

    with started("fleet", write("s.toml", text)), client_of(broker, "out/a") as device:
        wait_until(lambda: device.publish("tele/a", "21") and device.heard)
        config, row = retained()
        assert (config["unit_of_measurement"], config["device_class"]) == ("°C", "temperature")
        assert (config["state_topic"], row["y"]) == ("out/a", pytest.approx(21))
        wait_until(lambda: device.heard["out/a"] == b"")
        assert retained() == []
