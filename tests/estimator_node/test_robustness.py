"""Outliers and angles."""

import numpy as np
import pytest

import farstate
from runtime.model.presets import PRESETS
from tests.rigs.virtual import Run, scenario

pytestmark = pytest.mark.usefixtures("both_kernels")
TURNING = {"A": [[1, 1], [0, 1]], "C": [[1, 0], [0, 1]], "Q": [0.1, 0.01], "R": 1, "x0": [350, 3]}


def means(estimator, readings):
    result = []
    for step, y in enumerate(readings):
        estimator.receive(step, y)
        result.append(estimator.estimate(step).x)
    return np.array(result)


@pytest.mark.parametrize(("y", "R"), [(2.0, 1.0), (4.5, 2.25)])
def test_r_is_scaled_by_the_excess_and_only_above_the_threshold(y, R):
    estimator = farstate.KalmanEstimator(farstate.Model(A=1, C=1, Q=1, R=1), damp_outliers=4.5)
    estimator.receive(0, y)
    estimate = estimator.estimate(0)
    assert (estimate.x[0], estimate.P[0, 0]) == pytest.approx((y / (1 + R), R / (1 + R)))


def test_outliers_are_damped_and_a_real_manoeuvre_after_them_is_followed():
    model = farstate.Model(**PRESETS["constant-velocity"])
    truth = np.zeros((300, 2))
    truth[200:, 0] = 40 + 2 * np.arange(100)
    readings = truth + 0.3 * np.random.default_rng(1).standard_normal((300, 2))
    readings[50:150:10] += 20
    plain, damped = (
        np.abs(means(farstate.BufferedEstimator(model, damp_outliers=d), readings)[:, :2] - truth)
        for d in (False, True)
    )
    assert damped[50:200].max() < plain[50:200].max() / 4
    assert damped[280:].max() < 1


def test_the_uwb_log_is_better_with_damping(real_data):
    text = """
    model.preset = "constant-velocity"
    sensor = { source = "sensors/uwb.csv", time = "timestamp", truth = "sensors/uwb_truth.csv" }
    estimator = [{}, { name = "usual", damp_outliers = true }]
    """
    plain, damped = (entry["rms"] for entry in Run(text, real_data).estimators.values())
    assert plain == pytest.approx(0.82865, abs=1e-5) and damped <= 0.70


@pytest.mark.parametrize(
    "make", [farstate.BufferedEstimator, lambda model: farstate.StaticGainEstimator(model, [0.9, 1])]
)
def test_a_heading_that_wraps_gives_the_estimates_of_one_that_does_not(make):
    random = np.random.default_rng(1)
    readings = np.column_stack([350 + 3 * np.arange(300), np.full(300, 3)]) + random.standard_normal((300, 2))
    readings[random.random((300, 2)) < 0.2] = np.nan
    wrapped = np.column_stack([readings[:, 0] % 360, readings[:, 1]])
    found = means(make(farstate.Model(**TURNING, angles={"y0": "deg"})), wrapped)
    assert found == pytest.approx(means(make(farstate.Model(**TURNING)), readings), abs=1e-9)


def test_the_error_of_an_angle_goes_the_short_way_round(write, tmp_path):
    write("log.csv", "t,y0\n" + "".join(f"{k},{(6 + 0.1 * k) % (2 * np.pi)}\n" for k in range(100)))
    write(
        "truth.csv", "t,x0\n" + "".join(f"{k - 0.5},{(5.95 + 0.1 * k) % (2 * np.pi)}\n" for k in range(101))
    )
    model = 'model = { A = 1, C = 1, Q = 1, R = 1e-6, angles = { y0 = "rad" } }\n'
    run = Run(model + 'sensor = { source = "log.csv", time = "t", truth = "truth.csv" }', tmp_path)
    assert run.estimators["buffered"]["rms"] < 1e-4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('model.angles = { y1 = "deg" }', "angles: no output 'y1'"),
        ('model.angles = ["y0"]', "expected a unit for each"),
        ('model.angles = { y0 = "deg" }\nestimator.kind = "stationary"', "stationary cannot handle angles"),
        ("estimator.damp_outliers = -1", "a NIS above 0"),
    ],
)
def test_what_cannot_work_is_refused(text, message):
    with pytest.raises(farstate.InputError, match=message):
        scenario(f'model.preset = "motor"\n{text}')
