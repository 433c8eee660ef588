"""Loops whose inputs come late: plans, set points, limits, and what they cost."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import farstate
from farstate.recording.agreement import Agreement
from farstate.recording.replay import Replay
from tests.rigs.plants import nees
from tests.rigs.processes import rows_in
from tests.rigs.virtual import Run

pytestmark = pytest.mark.usefixtures("rough_curves")

SCENARIOS = Path(__file__).parents[1] / "scenarios"
PENDUBOT = {"model": {"preset": "pendubot", "P0": 0.01}}
SERVO = """
[model]
continuous = true
dt = "20ms"
states = ["angle", "rate", "load"]
inputs = ["volts"]
A = [[0, 1, 0], [0, -2, -10], [0, 0, 0]]
B = [0, 10, 0]
C = [1, 0, 0]
Q = [0, 0.05, 0]
R = 2.5e-5
x0 = [0, 0, 1]
P0 = 0.01
[control]
kind = "lqr"
state_weight = [10, 0.1, 0]
"""
BAD = 'netem = "loss gemodel 4% 33% delay 40ms 20ms"'
BAD_LINKS = f"[channel]\ndata.{BAD}\ncontrol.{BAD}\ncontrol_ack.{BAD}\n"


def delayed(steps):
    return PENDUBOT | {
        "control": {"kind": "lqr", "horizon": steps + 1},
        "channel": {"control": {"netem": f"delay {5 * steps}ms"}},
    }


def lossy(percent):
    return PENDUBOT | {
        "control": {"kind": "lossy-lqr"},
        "channel": {"control": {"netem": f"loss {percent}%"}},
    }


KNOWN_COSTS = [
    *zip(map(delayed, range(4)), (41.522992, 55.619933, 71.686228, 90.016757), strict=True),
    *zip(map(lossy, (10, 25, 45)), (43.558322, 47.884557, 58.791747), strict=True),
    (PENDUBOT | {"control": {"kind": "lqr", "lag": 2}}, 71.686228),
]


@pytest.mark.parametrize(("scenario", "cost"), KNOWN_COSTS)
def test_design_gives_the_known_cost_and_a_run_agrees(scenario, cost):
    control = farstate.design(scenario)["control"]
    assert (control["stable"], control["method"]) == (True, "formula")
    assert control["predicted_cost"] == pytest.approx(cost, abs=1e-6)
    found = farstate.run(scenario, virtual=True, steps=8000, predict=False).summary["control"]
    assert found["cost"] == pytest.approx(cost, abs=3.5 * found["cost_error"])


def test_the_lossy_gain_is_the_known_one():
    assert_allclose(
        farstate.design(lossy(25))["control"]["gain"],
        [[-20.337702, -3.726908, -20.916193, -2.627720]],
        atol=1e-6,
    )


def test_the_pendubot_is_held_cheaply_and_honestly_over_random_delays_on_every_link():
    run = Run((SCENARIOS / "pendubot-delayed.toml").read_text())
    entry = run.estimators["buffered"]
    assert 114 < run.summary["control"]["cost"] <= 165
    assert entry["mse"] == pytest.approx(entry["claimed_mse"], rel=0.1)


WANDERING = """
steps = 2500
model = { A = [[0.97, 0.1], [0, 0.8]], B = [0.5, 1], C = [1, 0], Q = 0.01, R = 0.05, dt = 0.01 }
sensor.window = 2
channel.control.netem = "loss gemodel 8% 15% delay 15ms 15ms"
channel.data.netem = "loss 20% delay 10ms 10ms"
estimator = [{ kind = "buffered" }, { kind = "kalman" }, { kind = "static-gain" }, { kind = "nack" }]
control = { source = "u.csv", horizon = 3, on_loss = "ON_LOSS", ack = ACK }
"""


@pytest.mark.parametrize(
    ("on_loss", "ack", "link"),
    [("zero", "false", ""), ("hold", "false", ""), ("hold", "true", "loss 50% delay 40ms 30ms")],
)
def test_estimators_are_honest_while_they_do_not_know_what_was_applied(write, tmp_path, on_loss, ack, link):
    """The inputs far outweigh the noise, and are lost in bursts, so doubt that was taken as white would
    show.
    """
    write("u.csv", "u0\n" + "".join(f"{2 * np.sin(step / 15):.4f}\n" for step in range(2500)))
    run = Run(
        WANDERING.replace("ON_LOSS", on_loss).replace("ACK", ack)
        + f'channel.control_ack.netem = "{link}"' * bool(link),
        tmp_path,
    )
    for name, entry in run.estimators.items():
        assert entry["mse"] == pytest.approx(entry["claimed_mse"], abs=2.5 * entry["mse_error"]), name
    assert run.estimators["nack"]["mse"] == run.estimators["buffered"]["mse"]


def test_a_smart_sensor_and_the_other_estimators_take_plans_too():
    text = f"steps = 1500\n{SERVO.replace('0.05, 0]', '0.05, 0.01]')}horizon = 12\n{BAD_LINKS}"
    for more in (
        '[sensor]\nsend = "estimate"',
        '[sensor]\nwindow = 12\n[[estimator]]\n[[estimator]]\nkind = "bounded"',
    ):
        run = Run(text + more)
        for estimates in run.estimates.values():
            assert np.mean(nees(estimates[50:], run.states[50:])) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    "links",
    [
        ("data", "control", "control_ack"),
        ("data", "control_ack"),
        ("control", "control_ack"),
        ("control_ack",),
        ("control",),
    ],
)
@pytest.mark.parametrize(
    "more", ['[estimator]\nkind = "nack"', "", f"horizon = 10\n{BAD_LINKS}", 'horizon = 10\non_loss = "hold"']
)
def test_through_a_cut_the_band_covers_the_plant_whichever_links_were_cut(links, more):
    cut = f"event = {{ at = 3, duration = 2, cut = true, link = {list(links)} }}"
    run = Run(f"steps = 400\n{cut}\n{SERVO}reference.angle = [[0, 0], [3.3, 10]]\n{more}")
    (estimates,) = run.estimates.values()
    misses = np.array([abs(e.x - x)[0] / e.std[0] for e, x in zip(estimates, run.states, strict=True)])
    assert misses[175:250].max() < 4 and misses[300:].max() < 4
    assert run.states[-1][0] == pytest.approx(10, abs=0.3)
    assert any("gone silent" in warning for warning in run.warnings) == ("control_ack" in links)


def test_a_large_step_keeps_to_the_limits_and_the_load_is_found_and_cancelled(tmp_path, write):
    text = f'steps = 500\n{SERVO}horizon = "auto"\nmin = -12\nmax = 12\n'
    text += f'reference.angle = [["1s", 30]]\n{BAD_LINKS}'
    result = farstate.run(write("s.toml", text), virtual=True, out=tmp_path / "out", predict=False)
    rows = rows_in(tmp_path / "out/inputs.csv")
    assert max(abs(float(row[key])) for row in rows for key in ("volts_commanded", "volts_applied")) == 12
    assert [float(rows[step]["angle_reference"]) for step in (49, 50)] == [0, 30]
    assert result.truth[-100:, 0].mean() == pytest.approx(30, abs=0.1)
    assert result.estimates["buffered"].x[-1, 2] == pytest.approx(result.truth[-1, 2], abs=0.05)
    control = result.summary["control"]
    assert control["cost"] == pytest.approx(np.mean([float(row["cost"]) for row in rows]))
    assert control["saturated"] == np.mean([abs(float(row["volts_applied"])) == 12 for row in rows]) > 0
    errors = result.truth[:-1, 0] - [float(row["angle_reference"]) for row in rows]
    assert control["tracking_rms"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    replay = Replay(tmp_path / "out/recording.mcap")
    assert list(replay.events()) and replay.agreement == Agreement(compared=500)
    assert (tmp_path / "out/inputs.png").exists()


@pytest.mark.parametrize("reference", ['"r.csv"', '{ y0 = "r.csv" }', "{ y0 = [[0.05, 2], [0.2, -1]] }"])
def test_a_set_point_gets_the_steady_input_that_it_needs(write, tmp_path, reference):
    write("r.csv", "time,y0\n0.05,2\n0.1,\n0.2,-1\n")
    model = "model = { A = 0.5, B = 0.25, C = 2, Q = 0, R = 1, P0 = 0, dt = 0.01 }"
    states = np.ravel(
        Run(f"steps = 40\n{model}\ncontrol = {{ gain = 2, reference = {reference} }}", tmp_path).states
    )
    assert states.tolist() == pytest.approx([0] * 6 + [1] * 15 + [-0.5] * 19)


def test_a_load_that_swings_is_cancelled_too():
    turn = [[np.cos(0.2), -np.sin(0.2)], [np.sin(0.2), np.cos(0.2)]]
    A = np.block([[np.array([[1.1, 1, 0]])], [np.zeros((2, 1)), np.array(turn)]])
    model = {"A": A, "B": [1, 0, 0], "C": [1, 0, 0], "Q": 0, "R": 1, "P0": 0, "x0": [0, 1, 0]}
    result = farstate.run(
        {"steps": 100, "model": model, "control": {"kind": "lqr"}}, virtual=True, predict=False
    )
    assert abs(result.truth[:, 0]).max() < 1e-9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("reference.rate = 1", "no constant input holds"),
        ("reference.angel = 1", "did you mean 'angle'"),
        ("reference.angle = [[2, 1], [1, 0]]", "times to rise"),
        ("min = 3\nmax = 1", "expected min < max"),
        ("min = [1, 2]", "shape"),
        ("horizon = 0", 'or "auto"'),
        ("horizon = 200", "max_datagram"),
    ],
)
def test_what_makes_no_sense_is_refused(settings, message):
    with pytest.raises(farstate.InputError, match=message):
        Run(f"steps = 5\n{SERVO}{settings}")


def test_compare_tells_apart_links_that_the_estimator_cannot():
    variants = [{"name": f"loss {p}", "channel": {"control": {"netem": f"loss {p}%"}}} for p in (10, 45)]
    experiment = {"runs": 6, "score": "cost", "scenario": lossy(10) | {"steps": 1000}, "variant": variants}
    better, worse = farstate.compare(experiment, workers=1)["results"]
    assert worse["mse"] == pytest.approx(better["mse"]) and worse["difference_low"] > 0
    assert worse["difference"] == pytest.approx(worse["cost"] - better["cost"])
    assert worse["cost_low"] < worse["predicted_cost"] < worse["cost_high"]
