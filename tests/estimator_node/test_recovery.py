"""An unstable plant, most of whose states are not measured, through a very long outage."""

import numpy as np
import pytest

import farstate
from runtime.model.presets import PRESETS

pytestmark = pytest.mark.usefixtures("both_kernels")

TURN = np.array([[np.cos(0.7), np.sin(0.7)], [-np.sin(0.7), np.cos(0.7)]])
PLANTS = {
    "pendubot": PRESETS["pendubot"],
    "two-pole": PRESETS["two-pole"] | {"B": [0, 1]},
    "spiral": {"A": 1.1 * TURN, "B": [0, 1], "C": [1, 0], "Q": 1, "R": 1},
    "chain": {"A": 1.5 * np.eye(4) + np.eye(4, k=1), "B": [0, 0, 0, 1], "C": [1, 0, 0, 0], "Q": 1, "R": 1},
    "fast": {"A": [[20, 1], [0, 30]], "B": [0, 1], "C": [1, 0], "Q": 1, "R": 1},
}
ESTIMATORS = {
    "buffered": farstate.BufferedEstimator,
    "static-gain": lambda model: farstate.StaticGainEstimator(model, [1.0]),
    "stationary": lambda model: farstate.StationaryEstimator(model, 1.0),
    "nack": lambda model: farstate.NackEstimator(model, 0.1, 0.5),
}


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("plant", PLANTS)
def test_it_stays_diverged_and_finite_and_then_agrees_with_one_that_had_no_outage(plant, kind):
    model = farstate.Model(**PLANTS[plant], x0=np.ones(len(PLANTS[plant]["A"])))
    length = 1200 if plant == "pendubot" else 150  # its fixed gains forget slowly
    for outage in (601, 608) if length < 1000 else (601,):
        interrupted, fresh = ESTIMATORS[kind](model), ESTIMATORS[kind](model)
        for step in range(outage - 60, outage):
            lost = interrupted.estimate(step)
            assert lost.status == "diverged" and np.isfinite(lost.x).all() and np.isfinite(lost.P).all()
        for step, y in enumerate(np.random.default_rng(1).standard_normal((length, len(model.C)))):
            interrupted.receive(outage + step, y)
            fresh.receive(step, y)
            found, wanted = interrupted.estimate(outage + step), fresh.estimate(step)
        assert found.status == "ok"
        assert found.std == pytest.approx(wanted.std, rel=0.01)
        assert (np.abs(found.x - wanted.x) < 0.1 * wanted.std).all()


@pytest.mark.parametrize("plant", PLANTS)
def test_the_kalman_filter_is_back_within_a_few_readings_whenever_the_outage_ends(plant):
    model = farstate.Model(**PLANTS[plant], x0=np.ones(len(PLANTS[plant]["A"])))
    for outage in range(600, 640, 3):
        estimator = farstate.KalmanEstimator(model)
        estimator.estimate(outage - 1)
        for step in range(outage, outage + 10):
            estimator.receive(step, np.zeros(len(model.C)))
            back = estimator.estimate(step)
        assert back.status == "ok" and (np.abs(back.x) < 3 * back.std).all()
