import numpy as np
import pytest
from numpy.testing import assert_allclose

from farstate import InputError, KalmanEstimator, StaticGainEstimator
from tests.rigs.kernels import assert_numpy_gives
from tests.rigs.plants import RAMP, assert_mean, draw_delays, feed, nees, preset, simulate, squared_errors

pytestmark = pytest.mark.usefixtures("both_kernels")


@pytest.mark.parametrize(
    ("plant", "first", "last"),
    [
        ("motor", (0.695780, 0.313920), (0.464671, 0.323773)),
        ("pendulum", (0.925692, 0.106122), (0.598475, 0.252233)),
    ],
)
def test_gains_are_the_reference_ones(plant, first, last):
    gains = StaticGainEstimator(preset(plant), RAMP).gains
    assert_allclose(gains[[1, 15], :, 0], [first, last], atol=1e-6)


@pytest.mark.one_kernel
def test_simulated_error_on_the_motor_is_the_predicted_one_and_is_honestly_reported():
    random, model, steps = np.random.default_rng(1), preset("motor"), 6000
    states, readings, _ = simulate(model, steps, random)
    delays = draw_delays(RAMP, steps, random)
    estimates = feed(StaticGainEstimator(model, RAMP), readings, delays)
    assert_numpy_gives(estimates, lambda: feed(StaticGainEstimator(model, RAMP), readings[:300], delays))
    assert_mean(squared_errors(estimates, states), 5.341939)
    assert_mean([estimate.P.trace() for estimate in estimates], 5.341939)
    assert_mean(nees(estimates, states), 1)


@pytest.mark.one_kernel
def test_mean_covariance_on_the_pendulum_is_the_predicted_error():
    delays = draw_delays(RAMP, 6000, np.random.default_rng(2))
    estimates = feed(StaticGainEstimator(preset("pendulum"), RAMP), np.zeros(6000), delays)
    assert_numpy_gives(
        estimates, lambda: feed(StaticGainEstimator(preset("pendulum"), RAMP), np.zeros(300), delays)
    )
    assert_mean([estimate.P.trace() for estimate in estimates[40:]], 20.398472)


def test_on_a_perfect_link_it_settles_to_the_kalman_filter():
    model, readings = preset("motor"), np.random.default_rng(3).normal(size=100)
    fixed, best = (
        feed(e, readings, [0] * 100)[-1] for e in (StaticGainEstimator(model, [1]), KalmanEstimator(model))
    )
    assert_allclose(fixed.x, best.x)
    assert_allclose(fixed.P, best.P)


def test_deviation_grows_through_a_gap():
    estimates = feed(StaticGainEstimator(preset("motor"), [0.9]), np.zeros(60), [0] * 30 + [None] * 30)
    assert (np.diff([estimate.std[0] for estimate in estimates[29:]]) > 0).all()


def test_a_buffer_too_short_for_stability_is_refused():
    StaticGainEstimator(preset("pendulum"), RAMP, max_delay=7)
    with pytest.raises(InputError, match=r"no stable gains when only 30\.0%"):
        StaticGainEstimator(preset("pendulum"), RAMP, max_delay=6)


def test_correlated_noise_is_refused_by_name():
    with pytest.raises(InputError, match="static-gain cannot handle correlated noise"):
        StaticGainEstimator(preset("motor", N=[0.1, 0]), [1])
