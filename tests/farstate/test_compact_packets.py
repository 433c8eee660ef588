"""Whole scenarios with compact packets, beside the same with full ones."""

import tomllib

import numpy as np
import pytest

import farstate
from farstate.recording.replay import Replay
from farstate.scenario.scenario import load_scenario
from tests.rigs.processes import farstate as command
from tests.rigs.virtual import Run, scenario

COMPACT = 'transport.packets = "compact"\n'
LINK = (
    'channel.data = { loss = { kind = "bernoulli", p = 0.2 }, delay = { kind = "fixed", value = "12ms" } }\n'
)
MOTOR, SMART = 'model.preset = "motor"\n', 'sensor.send = "estimate"\n'
BAROMETER = 'model = { preset = "trend", dt = 0.01, Q = 30, R = 1, x0 = [101325, 0] }\n'
CASES = {
    "estimates": MOTOR + SMART,
    "readings": MOTOR,
    "windows with retries": MOTOR + "sensor = { window = 3, ack = true, retries = 2 }\n",
    "fixed gains": MOTOR + 'estimator.kind = "static-gain"\n',
    "a trigger": MOTOR + SMART + 'sensor.ack = true\nsensor.trigger = { kind = "threshold", level = 3 }\n',
    "no prior": BAROMETER + SMART,
    "wander": MOTOR + "model.wander = { variance = 1, time = 0.1 }\n" + SMART,
    "a loop": 'model = { preset = "pendubot", P0 = 1e-3 }\ncontrol.kind = "lqr"\n' + SMART,
    "two sensors": 'model = { preset = "constant-velocity", dt = 0.01, P0 = 0.01 }\n'
    'sensor = [{ outputs = ["x"], send = "estimate" }, { outputs = ["y"] }]\n',
    "a constant": "model = { A = [[0.9, 1], [0, 1]], C = [[1, 0]], Q = [1, 0], R = 1, dt = 0.01 }\n" + SMART,
}


@pytest.mark.parametrize("text", CASES.values(), ids=CASES)
def test_the_error_is_within_three_percent_and_the_band_as_true(text, rough_claims):
    runs = [Run("steps = 2500\n" + text + LINK + more) for more in ("", COMPACT)]
    (full,), (compact,) = (run.estimators.values() for run in runs)
    assert compact["mse"] == pytest.approx(full["mse"], rel=0.035)
    (before,), (after,) = (run.estimates.values() for run in runs)
    assert after[-1].P.trace() > before[-1].P.trace() or "trigger" in text
    assert compact["nees"] == pytest.approx(full["nees"], rel=0.1)
    assert compact["used"] == pytest.approx(full["used"], rel=0.03 * ("trigger" in text))
    assert runs[1].links["data"]["bytes"] < runs[0].links["data"]["bytes"] / 4


@pytest.mark.parametrize("text", [MOTOR + SMART, BAROMETER + SMART])
def test_every_packet_of_two_states_has_at_most_eleven_bytes(text, tmp_path):
    farstate.run(tomllib.loads(f"steps = 500\n{text}{COMPACT}"), virtual=True, out=tmp_path, predict=False)
    replay = Replay(tmp_path / "recording.mcap")
    sizes = [
        len(call.fields["payload"].rstrip("=")) * 3 // 4 for call in replay._calls if "payload" in call.fields
    ]
    assert len(sizes) > 495 and max(sizes) <= 11


@pytest.mark.parametrize(("text", "cost"), [(MOTOR + SMART, (1.01, 1.021)), (MOTOR, (1.001, 1.021))])
def test_design_allows_for_the_rounding_as_the_estimator_does(text, cost, rough_curves):
    full, compact = (
        next(iter(farstate.design(tomllib.loads(text + more))["estimators"].values()))
        for more in ("", COMPACT)
    )
    assert cost[0] < compact["predicted_mse"] / full["predicted_mse"] < cost[1]
    (claims,) = Run("steps = 200\n" + text + COMPACT).estimates.values()
    assert claims[-1].P.trace() == pytest.approx(compact["predicted_mse"])


def test_other_units_change_no_byte():
    sizes = [
        Run(
            f"steps = 300\nmodel = {{ A = [[1, {0.1 * unit}], [0, 0.8]], C = [[1, 0]], Q = "
            f"[{0.2 * unit**2}, 1], R = {unit**2}, P0 = [{unit**2}, 1] }}\n{SMART}{COMPACT}"
        )
        for unit in (1, 1e-7)
    ]
    assert sizes[0].links["data"]["bytes"] == sizes[1].links["data"]["bytes"]
    first, second = (np.array([each.x for each in run.estimates["smart"]]) for run in sizes)
    np.testing.assert_allclose(first * [1e-7, 1], second, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize("keyed", [False, True])
def test_a_recording_replays_exactly_and_another_model_still_reads_its_packets(
    keyed, tmp_path, write, monkeypatch
):
    monkeypatch.setenv("KEY", "0123456789abcdef")
    path = write("s.toml", f"steps = 200\n{MOTOR}{LINK}{COMPACT}" + 'transport.key_env = "KEY"\n' * keyed)
    run = farstate.run(path, virtual=True, out=tmp_path, predict=False)
    assert ("does not stop a recorded packet" in str(run.summary["warnings"])) == keyed
    for other, share in ((None, 1e-9), (write("o.toml", MOTOR + "model.R = 1.3\n"), 0.1)):
        replay = Replay(tmp_path / "recording.mcap", other)
        list(replay.events())
        wanted = run.summary["estimators"]["buffered"]["mse"]
        assert replay.report()["buffered"]["mse"] == pytest.approx(wanted, rel=share)
    with pytest.raises(farstate.InputError, match="not numbered"):
        farstate.fit(tmp_path / "recording.mcap")


def test_a_log_is_filtered_without_rounding(write):
    log = write("log.csv", "y0\n1\n2.1\n3.3\n")
    full, compact = (command("filter", write("s.toml", MOTOR + more), log).stdout for more in ("", COMPACT))
    assert full == compact


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (MOTOR + 'sensor.std = { y0 = "e" }', "sensor.std"),
        ('model.preset = "pendubot"\ncontrol.kind = "lqr"\ntransport.key_env = "K"', "a key and .control"),
        (MOTOR + "model.Cz = [[1, 1]]\n" + SMART, "a target of several states"),
        ("model = { A = [[1, 0], [0, 2]], C = [[1, 0]], Q = 1, R = 1 }\n" + SMART, "undetectable"),
    ],
)
def test_what_cannot_be_compact_is_refused_by_name(text, name):
    with pytest.raises(farstate.InputError, match=name):
        scenario(COMPACT + text)


def test_a_loop_of_nodes_started_by_hand_is_refused():
    with pytest.raises(farstate.InputError, match=r"started by hand cannot combine them with .control"):
        load_scenario(tomllib.loads(CASES["a loop"] + COMPACT)).check_apart()
