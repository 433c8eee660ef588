"""`report = "change"`, and a sensor that is frozen: in logs, from live sources and in fleets."""

import json
from pathlib import Path

import numpy as np
import pytest

import farstate
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from farstate.learning.survey import Hints, survey
from runtime.clocks.steps import SECOND
from runtime.core import READING, Datagram, Notice
from runtime.transports.port import CUT_OFF
from runtime.wire.codec import Codec
from tests.rigs import processes
from tests.rigs.fleet import ROOMS, START, Fleet
from tests.rigs.virtual import Run, scenario

LOGS = Path(__file__).parents[1] / "logs"
MODEL = 'model = { preset = "level", dt = 10, outputs = ["y", "z"], Q = 1e-3, R = 0.02 }\n'
CHANGES = 'report = "change", max_silence = "150s", missing = 85'


def drawn_changes(seed):
    """Each message; and for each step what the device reads then, as far as anyone can know."""
    random, messages, readings = np.random.default_rng(seed), {0: {"y": 1, "z": 2}}, np.full((100, 2), np.nan)
    for step in np.flatnonzero(random.random(98) < 0.15) + 1:
        value = [round(random.normal(), 2), "unavailable", 85][random.choice(3, p=[0.7, 0.15, 0.15])]
        messages[int(step)] = {str(random.choice(["y", "z"])): value}
    messages[99] = {"y": 0}
    for step, message in messages.items():
        for name, value in message.items():
            readings[step : step + 16, "yz".index(name)] = np.nan if value in ("unavailable", 85) else value
    return messages, readings


def from_live_source(keys, messages, steps):
    loaded = scenario(MODEL + f'sensor = {{ source = "-", {keys} }}')
    core, outputs, readings = build_sensor(loaded, Start()), [], np.full((steps, 2), np.nan)
    for step in range(steps):
        if step in messages:
            payload = json.dumps(messages[step]).encode()
            outputs += core.receive(Datagram(READING, payload), max(10 * step - 1, 0) * SECOND)
        outputs += core.wake(10 * step * SECOND)
    for each in (each for each in outputs if isinstance(each, Datagram)):
        step, _, y, _ = Codec(loaded.model).decode(each.payload).message.samples[0]
        assert np.isnan(readings[step] + y).all()
        readings[step] = np.fmax(readings[step], y)
    return readings, [each.text for each in outputs if isinstance(each, Notice)]


@pytest.mark.parametrize("seed", range(6))
def test_a_log_a_live_source_and_a_fleet_all_read_silence_as_the_same_value(seed, write, tmp_path):
    messages, readings = drawn_changes(seed)
    wanted = farstate.filter(scenario(MODEL).model, readings)
    np.testing.assert_equal(from_live_source(CHANGES, messages, 100)[0], readings)

    rows = [f"{10 * step},{each.get('y', '')},{each.get('z', '')}\n" for step, each in messages.items()]
    write("log.csv", "t,y,z\n" + "".join(rows[:: (-1) ** seed]))
    run = Run(MODEL + f'sensor = {{ source = "log.csv", time = "t", {CHANGES} }}', tmp_path)

    fleet = Fleet(MODEL + ROOMS.split("\n", 2)[2].replace('time = "t"', CHANGES))
    for step, message in messages.items():
        fleet.send(10 * step + 1, message)
    fleet.until(1000)
    for found in (run.estimates["buffered"], [*fleet.rows["a"].values()]):
        assert np.array([(each.x, each.std) for each in found]) == pytest.approx(
            np.stack([wanted.x, wanted.std], 1)
        )


def test_silence_is_no_news_to_publish_and_means_nothing_once_the_broker_was_lost():
    fleet = Fleet(ROOMS.replace('time = "t"', 'report = "change"') + 'fleet.publish = "change"')
    fleet.send(0, {"y": 3})
    fleet.core.receive(Datagram(READING, b"", CUT_OFF), fleet.until(2000))
    fleet.until(4000)
    assert {step: row.status for step, row in fleet.rows["a"].items()} == {0: "ok", 260: "stale"}


@pytest.mark.parametrize("header", ["entity_id,state,last_changed", "name,state,time"])
def test_learn_proposes_it_and_a_solar_panel_then_gives_nothing_all_night(write, header):
    log = write("log.csv", header + "\n" + (LOGS / "on-change.csv").read_text().split("\n", 1)[1])
    found = farstate.learn(log)
    assert 'report = "change"' in found["notes"][0]
    if "report" in found["toml"]:
        power = np.array([each.x[0] for each in Run(found["toml"]).estimates["buffered"]])
        assert np.abs(power[108:181]).max() < 1 and power[:144].max() == pytest.approx(3000, rel=0.05)
    assert "report" in found["toml"] or "last_changed" not in header


@pytest.mark.parametrize("seed", range(10))
def test_outages_of_a_sampled_sensor_are_not_taken_for_it_but_a_coarse_log_of_changes_is(seed, write):
    random = np.random.default_rng(seed)
    y = np.cumsum(random.normal(0, 0.3, 400))
    sampled, changed = np.arange(400) % 100 < 85, np.diff(y.round(), prepend=np.nan) != 0
    for values, kept, is_of_changes in (
        (y, sampled, False),
        (y.round(), sampled, False),
        (y.round(), changed, True),
    ):
        log = write("log.csv", "time,y\n" + "".join(f"{k},{values[k]}\n" for k in np.flatnonzero(kept)))
        assert ("report" in survey(log, Hints())[1]) == is_of_changes


@pytest.mark.parametrize("command", ["filter", "smooth"])
def test_a_frozen_sensor_is_noticed_in_a_log(command):
    said = processes.farstate(command, LOGS / "frozen.toml", LOGS / "frozen.csv").stderr
    assert "v has read exactly 21.173 for 140 readings on end" in said


@pytest.mark.parametrize(
    ("decimals", "sticks", "noticed"), [(3, True, True), (3, False, False), (0, True, False)]
)
def test_and_as_it_runs_unless_its_rounding_explains_it(decimals, sticks, noticed):
    values = np.random.default_rng(0).normal(20, 0.14, 100).round(decimals)
    values[40:] = values[40] if sticks else values[40:]
    messages, fleet = {step: {"y": value} for step, value in enumerate(values.tolist())}, Fleet()
    for step, message in messages.items():
        fleet.send(10 * step, message | {"t": START + 10 * step})
    for warnings in (fleet.warnings, from_live_source('format = "json"', messages, 100)[1]):
        assert sum("readings on end" in each for each in warnings) == noticed


@pytest.mark.parametrize("end", [{"y": None}, b"unavailable"])
def test_a_null_or_a_bare_word_ends_a_value(end, write, tmp_path):
    fleet = Fleet(ROOMS.replace('time = "t"', 'time = "t", report = "change"'))
    fleet.send(0, {"t": START, "y": 20})
    fleet.send(50, end)
    fleet.until(200)
    assert fleet.rows["a"][19].age == 15
    rows = [{"t": 0, "y": 20, "z": 1}, {"t": 50, "y": None}, {"t": 190, "z": 2}]
    write("log.jsonl", "".join(json.dumps(row) + "\n" for row in rows))
    run = Run(MODEL + 'sensor = { source = "log.jsonl", time = "t", report = "change" }', tmp_path)
    assert run.estimates["buffered"][-1].std[0] > 0.3


@pytest.mark.parametrize("latency", [0, 80])
def test_silence_is_believed_only_after_the_latency_and_a_later_change_is_warned_of(latency):
    fleet = Fleet(ROOMS.replace('time = "t"', f'time = "t", report = "change", latency = {latency}'))
    fleet.send(0, {"t": START, "y": 20})
    fleet.send(200, {"t": START + 120, "y": 21})
    fleet.until(300)
    wrong = [
        each
        for each in fleet.received
        if each.message.step >= START // 10 + 12 and each.message.samples[0].y == 20
    ]
    assert bool(wrong) == any("set sensor.latency" in each for each in fleet.warnings) == (not latency)


def test_a_live_source_waits_for_its_latency_too():
    readings, _ = from_live_source('report = "change", latency = 30', {5: {"y": 1}, 12: {"y": 2}}, 20)
    np.testing.assert_equal(readings[:16, 0], [np.nan] * 2 + [1] * 6 + [np.nan] + [2] * 7)


def test_a_smart_sensors_log_with_no_prior_is_predicted_as_a_simulation_is(write, rough_curves):
    model = {"preset": "trend", "dt": 60, "Q": 1e-11, "R": 0.01}
    sensor = {
        "send": "estimate",
        "trigger": {"kind": "threshold", "level": 0.04, "weight": [1, 0], "max_silence": 60},
    }
    run = farstate.run({"steps": 3000, "model": model, "sensor": sensor}, virtual=True)
    assert run.estimates["smart"].status[0] == "waiting"
    log = write("log.csv", "y\n" + "\n".join(map(repr, run.readings[:, 0].tolist())))
    found = farstate.design({"model": model, "sensor": sensor | {"source": str(log)}})["estimators"]["smart"]
    assert found["predicted_mse"] == pytest.approx(run.summary["estimators"]["smart"]["mse"], rel=0.25)
