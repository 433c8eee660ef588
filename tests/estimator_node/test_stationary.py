import numpy as np
import pytest
from numpy.testing import assert_allclose

from farstate import InputError, KalmanEstimator, Model, StationaryEstimator
from runtime.theory.compensation import compensated_filter, hold_spread, reading_spread
from runtime.theory.link import LossChain
from tests.rigs.plants import (
    assert_mean,
    draw_delays,
    feed,
    nees,
    preset,
    random_model,
    simulate,
    squared_errors,
)

SLOW = {"A": [[0.9, 0], [0.3, 0.95]], "C": [1, 1], "G": [[1, 0, 0], [0, 1, 0]], "H": [0, 0, 1]}
FAST = SLOW | {"A": [[0.5, 0], [0.3, 0.4]]}
TWO_OUTPUTS = SLOW | {"C": [[1, 1], [2, 1]], "H": [[0, 0, 1], [0, 0, 1]]}
CORRELATED = FAST | {"H": [0.8, 0, 0.5], "Cz": [1, -1], "Dz": [0.3, 0, 1]}
COMPENSATIONS = ["optimal", "zero", "hold", "none"]


def predicted(model, compensation, p):
    return compensated_filter(model, compensation, p).steady_error(
        LossChain.independent(1 - p).fates(), np.ones(1)
    )[1]


@pytest.mark.parametrize(
    ("plant", "p", "errors"),
    [
        (SLOW, 0.02, (55.982257, 59.561108, 62.290062)),
        (SLOW, 0.5, (4.397037, 12.641992, 4.475672)),
        (FAST, 0.5, (1.968674, 2.007790, 2.102845)),
        (TWO_OUTPUTS, 0.2, (8.913920, 20.925303, 10.359284)),
    ],
)
def test_errors_are_the_reference_ones_and_delta_picks_the_better_of_zero_and_hold(plant, p, errors):
    model = Model(**plant)
    assert [predicted(model, kind, p).trace() for kind in COMPENSATIONS[:3]] == pytest.approx(
        errors, abs=1e-6
    )
    delta = np.linalg.eigvalsh(hold_spread(model, p) - reading_spread(model))
    assert not (delta.min() >= 0 and errors[1] > errors[2])
    assert not (delta.max() <= 0 and errors[1] < errors[2])
    assert delta.min() >= 0 or delta.max() <= 0 or len(delta) > 1


@pytest.mark.parametrize("plant", [SLOW, CORRELATED])
def test_the_optimal_equivalent_noise_solves_the_spectral_equation(plant):
    model, p = Model(**plant), 0.3
    P = compensated_filter(model, "optimal", p).steady_error(
        LossChain.independent(1 - p).fates(), np.ones(1)
    )[0]
    noise = p * (1 - p) * (model.C @ P @ model.C.T + model.R).item()
    circle = np.exp(2j * np.pi * np.arange(4096) / 4096)[:, None, None]
    response = model.C @ np.linalg.inv(circle * np.eye(2) - model.A) @ np.array(plant["G"]) + plant["H"]
    spectrum = (np.abs(response) ** 2).sum(axis=(1, 2))
    assert np.exp(np.log1p(p**2 * spectrum / noise).mean()) == pytest.approx(1 / (1 - p))


@pytest.mark.parametrize("compensation", COMPENSATIONS)
def test_simulated_errors_are_the_predicted_ones_with_correlated_noise_a_target_and_inputs(compensation):
    model, random, steps = Model(**CORRELATED, B=[4, -2]), np.random.default_rng(1), 5000
    states, readings, targets = simulate(model, steps, random, np.tile(model.B.T, (steps, 1)))
    estimator = StationaryEstimator(model, 0.6, compensation)
    for step in range(steps):
        estimator.command(step, 1.0)
    estimates = feed(estimator, readings, draw_delays([0.6], steps, random))
    expected = predicted(model, compensation, 0.6)
    assert_mean(squared_errors(estimates, states), expected[:2, :2].trace())
    assert_mean([(e.z - z).item() ** 2 for e, z in zip(estimates, targets, strict=True)], expected[2, 2])
    assert_mean([estimate.Pz.item() for estimate in estimates], expected[2, 2])
    assert_mean(nees(estimates, states), 1)


def test_the_optimal_filter_is_the_documented_recursion():
    model, p, random = Model(**CORRELATED), 0.4, np.random.default_rng(2)
    A, C, G, H, Cz, Dz = (np.atleast_2d(CORRELATED[key]) for key in ("A", "C", "G", "H", "Cz", "Dz"))
    P = np.eye(2)
    for _ in range(200):
        S = C @ P @ C.T + H @ H.T
        J1, J2 = (A @ P @ C.T + G @ H.T) / S, (Cz @ P @ C.T + Dz @ H.T) / S
        P = A @ P @ A.T + G @ G.T - p * J1 @ S @ J1.T
    readings, delays, x = random.normal(size=30), draw_delays([p], 30, random), np.zeros(2)
    for y, delay, estimate in zip(
        readings, delays, feed(StationaryEstimator(model, p), readings, delays), strict=True
    ):
        innovation = (y - C @ x) * (delay == 0)
        assert_allclose(estimate.z, Cz @ x + J2 @ innovation, atol=1e-9)
        x = A @ x + J1 @ innovation


def test_it_stays_honest_with_partial_and_repeated_readings_and_inputs_of_unknown_fate():
    model = Model(A=[[0.9, 0], [0.3, 0.5]], B=[1, 1], C=np.eye(2), Q=1, R=[[2, 1], [1, 2]])
    random, steps = np.random.default_rng(3), 5000
    states, readings, _ = simulate(model, steps, random, 3 * (random.random((steps, 1)) < 0.5) * model.B.T)
    second = states + random.multivariate_normal([0, 0], model.R, steps)
    estimator, estimates = StationaryEstimator(model, 0.7, "hold", applied_probability=0.5), []
    for step in range(steps):
        for number, y in enumerate((readings[step], second[step])):
            estimator.receive(step, np.where(random.random(2) < 0.5, y, np.nan), reading=number)
        estimates.append(estimator.estimate(step))
        estimator.command(step, 3.0)
    assert_mean(nees(estimates, states), 1)


def test_with_no_loss_it_settles_to_the_kalman_filter():
    model = random_model(np.random.default_rng(4), correlated=True, targets=True)
    readings = np.random.default_rng(5).normal(size=(300, len(model.C)))
    fixed, best = (
        feed(e, readings, [0] * 300)[-1] for e in (StationaryEstimator(model, 1), KalmanEstimator(model))
    )
    for part in ("x", "P", "z", "Pz"):
        assert_allclose(getattr(fixed, part), getattr(best, part), atol=1e-8)


def test_an_unstable_plant_diverges_in_a_long_outage_and_recovers():
    delays = [0] + [None] * 600 + [0] * 200
    estimates = feed(StationaryEstimator(preset("pendulum"), 0.8), [1] + [0] * 800, delays)
    assert (estimates[600].status, estimates[-1].status) == ("diverged", "ok")
    assert np.abs(estimates[-1].x).max() < 1e-3


def test_what_cannot_work_is_refused():
    with pytest.raises(InputError, match='"hold" needs a stable A'):
        StationaryEstimator(preset("motor"), 0.5, "hold")
    with pytest.raises(InputError, match=r"no stable gains when only 30\.0%"):
        StationaryEstimator(preset("pendulum"), 0.3)
    with pytest.raises(InputError, match="did you mean 'hold'"):
        StationaryEstimator(Model(**SLOW), 0.5, "held")
