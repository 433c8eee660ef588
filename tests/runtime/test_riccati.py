import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from farstate import Model
from runtime.theory.delay_buffer import design_buffer
from runtime.theory.link import LinkProfile, LossChain
from runtime.theory.riccati import ideal_prior, lyapunov, steady_prior
from runtime.theory.traffic import Traffic
from tests.rigs.plants import RAMP, preset, random_model

LINK = Traffic(LinkProfile.from_arrival(RAMP))


@pytest.mark.parametrize(
    ("plant", "ideal", "priors", "filtered"),
    [
        ("motor", 3.171971, (5.919656, 5.828194, 5.816030, 5.816030), 5.341939),
        ("pendulum", 3.523827, (66.611238, 31.256188, 28.802212, 28.802212), 20.398472),
    ],
)
def test_expected_covariances_are_the_reference_ones(plant, ideal, priors, filtered):
    model = preset(plant)
    assert ideal_prior(model).trace() == pytest.approx(ideal, abs=1e-6)
    assert_allclose([design_buffer(model, LINK, D).prior.trace() for D in (7, 10, 15, 30)], priors, atol=1e-6)
    assert design_buffer(model, LINK, 15).filtered.trace() == pytest.approx(filtered, abs=1e-6)


def test_taking_each_gain_from_the_next_newer_covariance_is_worse():
    model = preset("pendulum")
    gains = design_buffer(model, LINK, 15).gains
    shifted = design_buffer(model, LINK, 15, np.concatenate([gains[:1], gains[:-1]]))
    assert shifted.prior.trace() == pytest.approx(28.8443, abs=1e-4)


def test_a_large_model_gets_the_same_answer_by_iteration():
    small = preset("pendulum")
    large = Model(**{key: np.kron(np.eye(20), getattr(small, key)) for key in "ACQR"})
    gains = np.kron(np.eye(20), design_buffer(small, LINK, 15).gains)
    assert design_buffer(large, LINK, 15, gains).prior.trace() == pytest.approx(20 * 28.802212, abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_with_no_loss_it_agrees_with_scipy(seed):
    model = random_model(np.random.default_rng(seed), correlated=seed % 2)
    expected = linalg.solve_discrete_are(model.A.T, model.C.T, model.Q, model.R, s=model.N)
    assert_allclose(ideal_prior(model), expected, rtol=1e-7, atol=1e-9)


def test_lyapunov_agrees_with_scipy():
    A, Q = np.array([[0.99, 0], [3, -0.5]]), np.diag([1.0, 2.0])
    assert_allclose(lyapunov(A, Q), linalg.solve_discrete_lyapunov(A, Q))


def test_a_solution_exists_just_above_the_critical_probability_and_not_below():
    critical = 1 - 1 / 1.2**2
    assert steady_prior(preset("pendulum"), LossChain.independent(1 - critical - 1e-4).fates()) is not None
    assert steady_prior(preset("pendulum"), LossChain.independent(1 - critical + 1e-4).fates()) is None


def test_an_undetectable_model_has_no_steady_covariance():
    assert ideal_prior(Model(A=np.diag([1.1, 0.5]), C=[0, 1], Q=1, R=1)) is None
