"""Whole scenarios whose models have functions, offsets, no prior, or readings with their own deviations."""

import numpy as np
import pytest

import farstate as package
from farstate.offline.readings import read_readings
from farstate.offline.smoothing import Smoothing
from farstate.prediction.design import design
from runtime.errors import InputError
from tests.rigs.processes import farstate, rows_in, rows_of
from tests.rigs.virtual import Run, scenario

CODE = """
import numpy as np

def swing(x, u):
    return [x[1], -9 * np.sin(x[0]) - 0.5 * x[1] + sum(u)]

def see(x):
    return [np.sin(x[0]), np.cos(x[0])]

def ranges(x):
    anchors = [[2.21, 0.19, 1.79], [-0.36, -0.46, 1.97], [0.71, -0.87, 0.61], [-0.05, 0.87, 0.5]]
    return np.linalg.norm(np.array([x[0], x[1], 1.0]) - anchors, axis=1)
"""
SWING = """
steps = 400
channel.data.netem = "loss 10% delay 40ms 20ms"
[model]
continuous = true
dt = "20ms"
states = ["angle", "rate"]
outputs = ["s", "c"]
dynamics = "python:swinging:swing"
measurement = "python:swinging:see"
x0 = [1, 0]
P0 = 0.05
Q = [0, 0.5]
R = 1e-3
"""
OVEN = """
steps = 300
model = { continuous = true, dt = 0.1, A = -0.5, B = 2, drift = 10, C = 1.8, offset = 32, P0 = "unknown"\
, Q = 0.01, R = 0.01, outputs = ["fahrenheit"] }
"""


@pytest.fixture(autouse=True)
def _code(write):
    write("swinging.py", CODE)


@pytest.mark.parametrize(
    "more",
    [
        '[estimator]\nmethod = "unscented"',
        '[sensor]\nsend = "estimate"',
        '[[sensor]]\noutputs = ["s"]\n[[sensor]]\noutputs = ["c"]',
        'inputs = ["torque"]\n[control]\nkind = "lqr"\nhorizon = 4\nreference.angle = '
        '1\n[channel.control]\nnetem = "loss 20% delay 20ms"',
    ],
    ids=["unscented", "smart", "two sensors", "loop"],
)
def test_a_simulated_nonlinear_plant_is_estimated_honestly(tmp_path, more):
    text = SWING.replace("channel.data.netem = ", "[channel.data]\nnetem = ") + more
    run = Run(text, tmp_path)
    (entry,) = run.estimators.values()
    assert entry["nees"] == pytest.approx(1, abs=0.35) and entry["rms"] < 0.5
    assert "control" not in more or np.mean(run.states[200:], axis=0)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.usefixtures("rough_curves")
def test_design_predicts_a_nonlinear_model_by_simulation_and_never_calls_it_stable(tmp_path):
    entry = design(scenario(SWING, tmp_path))["estimators"]["buffered"]
    assert (entry["stable"], entry["method"]) == (None, "simulation") and "linearised at x0" in entry[
        "advice"
    ]
    assert entry["predicted_mse"] == pytest.approx(
        Run(SWING, tmp_path).estimators["buffered"]["claimed_mse"], rel=0.35
    )


@pytest.mark.programs
def test_a_replay_takes_code_only_from_a_scenario_and_gives_the_live_estimates(write, tmp_path):
    path = write("s.toml", SWING)
    farstate("run", path, "--steps", 50, "--out", tmp_path / "out", "--no-predict", figures=False)
    recording = tmp_path / "out/recording.mcap"
    assert "model.dynamics" in farstate("replay", recording, cwd=tmp_path, status=2).stderr
    assert rows_of(farstate("replay", recording, "--scenario", path).stdout) == rows_in(
        tmp_path / "out/estimates.csv"
    )


@pytest.mark.parametrize("more", ["", "horizon = 5\nlag = 1\nmax = 30"])
def test_a_set_point_is_held_against_drift_and_offset(more):
    run = Run(f'{OVEN}[control]\nkind = "lqr"\nreference.fahrenheit = 212\n{more}')
    assert np.mean(run.states[150:]) == pytest.approx(100, abs=0.1)
    assert run.estimators["buffered"]["nees"] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    "more", ['sensor.send = "estimate"', 'estimator.kind = "nack"', 'estimator.kind = "static-gain"']
)
def test_the_other_estimators_follow_drift_and_offset(more):
    text = OVEN.replace(', P0 = "unknown"', "" if "kind" in more else ', P0 = "unknown"')
    (entry,) = Run(f'{text}channel.data.netem = "loss 30%"\n{more}').estimators.values()
    assert entry["nees"] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OVEN + 'estimator.kind = "stationary"', 'stationary cannot handle P0 = "unknown"'),
        (OVEN.replace("B = 2", "B = 2, D = 1") + "control.constant = 1", "D cannot be combined"),
        (SWING.replace("P0 = 0.05", 'P0 = "unknown"'), "cannot be combined with dynamics"),
        (SWING + '[estimator]\nkind = "static-gain"', "static-gain cannot handle dynamics"),
        (
            'model.preset = "motor"\nsensor.std.y0 = "s"\nestimator.kind = "nack"',
            "nack cannot handle sensor.std",
        ),
    ],
)
def test_what_cannot_be_combined_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        scenario(text, tmp_path)


def test_the_presets_follow_each_output():
    model = scenario('model = { preset = "trend", outputs = ["a", "b"], Q = [1, 3], dt = 2 }').model
    assert model.states == ("a", "b", "a_rate", "b_rate") and model.no_prior
    assert model.Q[1::2, 1::2] == pytest.approx(3 * np.array([[8 / 3, 2], [2, 2]]))
    assert scenario('model = { preset = "level", outputs = ["t"] }').model.states == ("t",)


@pytest.mark.parametrize("send", ["measurement", "estimate"])
def test_feedthrough_and_a_readings_own_deviation_cross_the_wire(write, tmp_path, send):
    y, u, std = np.random.default_rng(0).uniform(0.1, 2, (3, 40))
    write(
        "log.csv", "y0,u0,accuracy\n" + "".join(f"{a},{b},{c}\n" for a, b, c in zip(y, u, std, strict=True))
    )
    text = (
        f"model = {{ A = 0.9, B = 1, C = 1, D = 2, Q = 1, R = 1 }}\nsensor "
        f'= {{ source = "log.csv", std.y0 = "accuracy", send = "{send}" }}'
    )
    (estimates,) = Run(text, tmp_path).estimates.values()
    wanted = package.filter(scenario(text).model, y, u, std=std)
    assert np.array([(e.x, e.std) for e in estimates]) == pytest.approx(
        np.stack([wanted.x, wanted.std], axis=1)
    )


def test_smoothing_a_recording_uses_every_packet_however_late(write, tmp_path):
    y = np.random.default_rng(1).normal(size=60)
    write("log.csv", "y0\n" + "".join(f"{value}\n" for value in y))
    text = (
        'model.preset = "motor"\nsensor.source = "log.csv"\n'
        'estimator.max_delay = 1\nchannel.data.netem = "delay 200ms 150ms"'
    )
    farstate("run", write("s.toml", text), "--virtual", "--out", tmp_path, "--no-predict", figures=False)
    rows = rows_of(farstate("smooth", tmp_path / "recording.mcap", "--out", tmp_path / "smooth").stdout)
    assert [float(row["x0"]) for row in rows] == pytest.approx(
        package.smooth(scenario(text).model, y).x[:, 0]
    )
    assert (
        rows
        == rows_of(farstate("smooth", tmp_path / "s.toml", tmp_path / "log.csv").stdout)
        == rows_in(tmp_path / "smooth/estimates.csv")
    )
    assert (tmp_path / "smooth/smoothed.png").exists()


def test_the_uwb_positions_smooth_to_the_known_error(real_data, write):
    sensor = (
        f"source = '{real_data}/sensors/uwb.csv'\ntime = "
        f"'timestamp'\ntruth = '{real_data}/sensors/uwb_truth.csv'"
    )
    path = write("s.toml", f'model.preset = "constant-velocity"\n[sensor]\n{sensor}')
    assert Smoothing(*read_readings(path, None)).rms("buffered") == pytest.approx(0.479, abs=5e-4)


def test_four_real_anchors(real_data, tmp_path):
    text = """
    estimator = [{ name = "plain" }, { name = "damped", damp_outliers = true }]
    [model]
    preset = "constant-velocity"
    outputs = ["r3", "r5", "r9", "r12"]
    measurement = "python:swinging:ranges"
    R = 0.01
    x0 = [0, -4, 0, 0]
    P0 = 1
    """
    for anchor in (3, 5, 9, 12):
        text += f"[[sensor]]\noutputs = ['r{anchor}']\nsource = '{real_data}/uwb-ranges/A{anchor}.csv'\n"
        text += f"time = 'field.stamp'\ncolumns.r{anchor} = 'field.distanceFromTag'\n"
    found = Run(text + f"truth = '{real_data}/sensors/uwb_truth.csv'", tmp_path).estimators
    assert found["plain"]["rms"] == pytest.approx(3.708, abs=1e-3) and found["damped"]["rms"] <= 0.42


@pytest.mark.usefixtures("rough_design")
def test_a_function_that_is_a_lambda_can_be_simulated(write):
    write("bent.py", "step = lambda x, u: 0.9 * x")
    text = 'steps = 50\nmodel = { dynamics = "python:bent:step", x0 = [0], C = 1, Q = 1, R = 1 }'
    assert package.design(write("s.toml", text))["estimators"]["buffered"]["method"] == "simulation"
