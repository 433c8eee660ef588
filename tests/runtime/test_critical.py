import numpy as np
import pytest
from scipy.linalg import block_diag

from farstate import Model
from farstate.prediction import critical
from runtime.theory import structure
from runtime.theory.link import LossChain
from runtime.theory.riccati import steady_prior
from tests.rigs.plants import preset


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (preset("motor"), 0),
        (preset("constant-velocity"), 0),
        (preset("pendulum"), 0.305556),
        (preset("two-pole"), 0.471074),
        (preset("two-pole", C=np.eye(2)), 0.36),
        (preset("pendulum", C=[0, 1]), None),
    ],
)
def test_critical_arrival_for_fixed_gains_is_the_reference_one(model, expected):
    assert critical.static_gain_arrival(model) == pytest.approx(expected, abs=1e-6)


def test_of_two_unconnected_plants_the_harder_sets_the_critical_arrival():
    model = Model(A=block_diag([[1.25, 0], [1, 1.1]], 1.3), C=block_diag([1, 1], 1), Q=1, R=1)
    assert critical.static_gain_arrival(model) == pytest.approx(0.471074, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_between_the_closed_forms_it_is_where_the_riccati_equation_stops_having_a_solution(seed):
    random = np.random.default_rng(seed)
    A = np.linalg.qr(random.normal(size=(4, 4)))[0] @ np.diag(random.uniform(1.05, 1.3, 4))
    model = Model(A=A, C=random.normal(size=(2, 4)), Q=1, R=1)
    arrival = critical.static_gain_arrival(model)
    assert steady_prior(model, LossChain.independent(1 - arrival - 0.002).fates()) is not None
    assert steady_prior(model, LossChain.independent(1 - arrival + 0.002).fates()) is None


def test_critical_rates_of_a_smart_sensor_are_the_reference_ones():
    model = preset("two-pole")
    assert [critical.poisson_rate(model, order) for order in (2, 4)] == pytest.approx(
        [4.46287, 8.92574], abs=1e-5
    )
    assert [critical.outage_arrival(model, order) for order in (2, 4)] == pytest.approx([0.36, 1 - 0.64**2])


@pytest.mark.parametrize(("radius", "recover"), [(1.2910, 0.4), (1.8257, 0.7)])
def test_critical_recover_is_the_published_one(radius, recover):
    assert critical.outage_arrival(Model(A=radius, C=1, Q=1, R=1)) == pytest.approx(recover, abs=1e-4)


def test_a_chain_of_integrators_sampled_fast_is_still_observable():
    model = Model(A=np.eye(6, k=1), C=np.eye(1, 6), Q=1, R=1, dt=1e-4, continuous=True)
    assert structure.observability_index(model.A, model.C) == 6


@pytest.mark.parametrize(
    ("A", "C", "expected"),
    [
        ([[1.25, 0], [1, 1.1]], [[1, 1]], True),
        ([[2, 0], [0, -2]], [[1, 1]], False),
        ([[2, 0], [0, -2]], np.eye(2), True),
        ([[2, 1], [0, 2]], np.eye(2), False),
        ([[0, -2], [2, 0]], [[1, 0]], False),
    ],
)
def test_degenerate_plants_are_told_apart(A, C, expected):
    assert structure.non_degenerate(np.array(A, dtype=float), np.array(C, dtype=float)) is expected
