import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from farstate import BoundedEstimator, BufferedEstimator, InputError, Model
from farstate.prediction.guarantee import bound_for, greatest_loss, guarantee, least_recover
from runtime.theory.link import LinkProfile, LossChain
from runtime.theory.riccati import coast, ideal_prior
from runtime.theory.traffic import Traffic
from runtime.theory.window import at_most
from tests.rigs.conditioning import condition
from tests.rigs.kernels import assert_numpy_gives
from tests.rigs.plants import assert_mean, nees, preset, random_model, simulate

pytestmark = pytest.mark.usefixtures("both_kernels")

SCALAR = Model(A=1.3, C=1, Q=0.5, R=1)
QUARTER_LOST = Traffic(LinkProfile(LossChain.independent(0.25)))


def send_windows(estimator, readings, arrived, inputs=None):
    estimates = []
    for step, came in enumerate(arrived):
        if came:
            estimator.receive_window(step, readings[max(step + 1 - estimator.window, 0) : step + 1])
        estimates.append(estimator.estimate(step))
        if inputs is not None:
            estimator.command(step, inputs[step])
    return estimates


def chances(model, M, traffic, window=None):
    return guarantee(model, ideal_prior(model), BoundedEstimator(model, window).bound, M, traffic, 0)


def test_the_scalar_example_gives_the_reference_values():
    assert ideal_prior(SCALAR)[0, 0] == pytest.approx(1.519135, abs=1e-6)
    assert BoundedEstimator(SCALAR).bound[0, 0] == pytest.approx(2.19)
    found = chances(SCALAR, np.array([[6.25]]), QUARTER_LOST)
    assert (found.k_min, found.k_max, found.low, found.high) == pytest.approx((2, 3, 0.9375, 0.984375))


def test_the_pendubot_gives_the_reference_values():
    model = preset("pendubot")
    assert BoundedEstimator(model).window == 2
    assert ideal_prior(model).trace() == pytest.approx(16.267069, abs=1e-6)
    traces = [BoundedEstimator(model, 2 + p).bound.trace() for p in (0, 1, 7)]
    assert traces == pytest.approx([167.917310, 49.517691, 16.988339], abs=1e-6)


@pytest.mark.parametrize("window", [2, 3, 9])
def test_after_every_packet_the_prior_is_below_the_bound_however_long_the_outage(window):
    model, random = preset("pendubot"), np.random.default_rng(window)
    outages = [10, *random.integers(0, 12, 150), 3000, 0, 0]
    arrived = np.concatenate([[False] * length + [True] for length in outages])
    estimator = BoundedEstimator(model, window)
    estimates = send_windows(estimator, np.zeros((len(arrived), 2)), arrived)
    assert estimates[-4].status == "diverged"
    for step in np.flatnonzero(arrived):
        assert np.linalg.eigvalsh(estimator.bound - coast(model, estimates[step].P))[0] > -1e-9


@pytest.mark.parametrize("seed", range(8))
def test_without_noise_the_window_recovers_the_state_from_known_inputs(seed):
    random = np.random.default_rng(seed)
    noisy = random_model(random)
    model = Model(A=noisy.A, B=noisy.B, C=noisy.C, Q=noisy.Q, R=noisy.R, P0=1e9)
    inputs, states = random.normal(size=(6, 2)), [random.normal(size=len(model.A))]
    for u in inputs[:-1]:
        states.append(model.A @ states[-1] + model.B @ u)
    readings = np.array(states) @ model.C.T
    estimate = send_windows(BoundedEstimator(model, 5), readings, [False] * 5 + [True], inputs)[-1]
    assert_allclose(estimate.x, states[-1], atol=1e-6)


@pytest.mark.parametrize("applied_probability", [1.0, 0.7])
@pytest.mark.one_kernel
def test_covariance_is_honest_through_outages_and_with_inputs_of_unknown_fate(applied_probability):
    model, random, steps = preset("motor", B=[1, 2]), np.random.default_rng(1), 8000
    inputs = random.normal(size=steps)
    drives = ((random.random(steps) < applied_probability) * inputs)[:, None] * model.B.T
    states, readings, _ = simulate(model, steps, random, drives)
    make = functools.partial(BoundedEstimator, model, 5, applied_probability=applied_probability)
    arrived = random.random(steps) < 0.3
    estimates = send_windows(make(), readings, arrived, inputs)
    assert_numpy_gives(estimates, lambda: send_windows(make(), readings, arrived[:300], inputs))
    assert_mean(nees(estimates, states), 1)


@pytest.mark.parametrize("kind", [BufferedEstimator, BoundedEstimator])
def test_a_late_window_with_holes_is_used_sample_by_sample(kind):
    model, rows = preset("motor"), np.array([[1.0], [np.nan], [2.5], [3.0]])
    estimator = kind(model, window=4, max_delay=2)
    estimator.estimate(10)
    assert (estimator.receive_window(8, rows), estimator.receive_window(9, rows)) == ("too_late", "used")
    mean, covariance, _ = condition(model, 11, {(6 + k, 0): y for k, y in enumerate(rows)}, {})
    assert_allclose(estimator.estimate(11).x, mean)
    assert_allclose(estimator.estimate(11).P, covariance)


@pytest.mark.parametrize("chain", [LossChain.independent(0.25), LossChain.two_state(0.2, 0.4)])
@pytest.mark.one_kernel
def test_the_simulated_probability_lies_in_the_predicted_interval(chain):
    (fail, recover), random, arrived = chain.fail_and_recover(), np.random.default_rng(1), [True]
    for luck in random.random(12_000):
        arrived.append(luck >= fail if arrived[-1] else luck < recover)
    estimates = send_windows(BoundedEstimator(SCALAR), np.zeros(len(arrived)), arrived)
    assert_numpy_gives(
        estimates, lambda: send_windows(BoundedEstimator(SCALAR), np.zeros(300), arrived[:300])
    )
    found = chances(SCALAR, np.array([[6.25]]), Traffic(LinkProfile(chain)))
    assert found.low == pytest.approx(1 - fail / (fail + recover) * (1 - recover))
    assert (
        found.low < np.mean([coast(SCALAR, estimate.P)[0, 0] <= 6.25 for estimate in estimates]) < found.high
    )


@pytest.mark.parametrize("window", [2, 9])
@pytest.mark.parametrize(("probability", "k_min"), [(0.7, 1), (0.9375, 2), (0.99, 4)])
@pytest.mark.one_kernel
def test_the_bound_for_a_probability_is_no_larger_than_it_need_be(window, probability, k_min):
    model = preset("pendubot")
    M = bound_for(model, BoundedEstimator(model, window).bound, probability, QUARTER_LOST, 0)
    assert chances(model, M, QUARTER_LOST, window).k_min == k_min


def test_the_link_needed_gives_just_the_probability_asked_for():
    for chain in (
        LossChain.independent(greatest_loss(2, 0.99)),
        LossChain.two_state(0.1, least_recover(2, 0.99, 0.1)),
    ):
        assert chances(SCALAR, np.array([[6.25]]), Traffic(LinkProfile(chain))).low == pytest.approx(0.99)


def test_a_window_too_short_and_an_unobservable_model_are_refused():
    with pytest.raises(InputError, match="window must be at least 2"):
        BoundedEstimator(preset("motor"), window=1)
    with pytest.raises(InputError, match="unobservable"):
        BoundedEstimator(preset("motor", C=[0, 1]))


def test_the_quick_test_of_the_bound_agrees_with_the_full_one():
    random, passed = np.random.default_rng(0), 0
    for _ in range(200):
        A, root, other = random.normal(size=(3, 3, 3))
        model = Model(A=A, C=np.eye(3), Q=0.3, R=1, P0=other @ other.T / 9)
        M, estimator = coast(model, root @ root.T), BoundedEstimator(model)
        holds = at_most(coast(model, estimator.estimate(0).P), M)
        passed += holds
        assert estimator.buffer.keeps_below(0, M) == holds
        assert estimator.buffer.keeps_below(0, coast(model, model.P0))
    assert 20 < passed < 180
