import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, signal

from farstate import InputError, Model
from tests.rigs.plants import preset

MOTOR = {"A": [[1, 0.1], [0, 0.8]], "C": [[1, 0]], "Q": 1, "R": 1}


def test_sampling_agrees_with_scipy_and_with_quadrature():
    A, B, Q, dt = np.array([[0, 1], [-4, -0.6]]), np.array([[0], [2.0]]), np.array([[0.1, 0], [0, 3]]), 0.7
    model = Model(A=A, B=B, C=[1, 0], Q=Q, R=0.2, dt=dt, continuous=True)
    held = signal.cont2discrete((A, B, np.eye(2), np.zeros((2, 1))), dt)
    assert_allclose(model.A, held[0])
    assert_allclose(model.B, held[1])
    assert_allclose(
        model.Q, integrate.quad_vec(lambda t: linalg.expm(A * t) @ Q @ linalg.expm(A.T * t), 0, dt)[0]
    )
    assert model.R == 0.2


def test_a_very_fast_pole_is_sampled_without_overflow():
    assert_allclose(Model(A=-1e6, C=1, Q=4, R=1, dt=1, continuous=True).Q, [[4 / 2e6]])


def test_constant_velocity_has_the_textbook_noise():
    assert_allclose(
        preset("constant-velocity").Q[::2, ::2], 0.5 * np.array([[1e-3 / 3, 1e-2 / 2], [1e-2 / 2, 0.1]])
    )


def test_a_number_is_a_multiple_of_the_identity_and_a_list_a_diagonal():
    model = Model(**MOTOR | {"Q": [2, 3], "P0": 5})
    assert (model.Q.tolist(), model.P0.tolist()) == ([[2, 0], [0, 3]], [[5, 0], [0, 5]])


def test_noise_gains_give_the_covariances():
    model = Model(A=0.5, C=1, G=[1, 2], H=[0, 3])
    assert (model.Q, model.R, model.N) == (5, 9, 6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, r"A: expected a square matrix, found shape \(2, 3\)"),
        ({"A": [[1, 2], [3]]}, "A: expected rows of equal length"),
        ({"A": [[1, np.nan], [0, 1]]}, "A: expected finite"),
        ({"C": [[1, 0, 0]]}, r"C: expected shape \(any, 2\), found \(1, 3\)"),
        ({"B": [[1], [2], [3]]}, r"B: expected shape \(2, any\), found \(3, 1\)"),
        ({"Q": np.eye(3)}, r"Q: expected shape \(2, 2\).*found shape \(3, 3\)"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q: expected a symmetric matrix"),
        ({"Q": [[1, 2], [2, 1]]}, "Q: expected a positive semidefinite matrix, found the eigenvalue -1"),
        ({"Q": [1e6, -1e-9]}, "Q: expected a positive semidefinite"),
        ({"R": None}, "R: missing"),
        ({"N": [2, 0]}, "N is too large"),
        ({"G": [1, 0], "H": 1}, "not both"),
        ({"x0": [1, 2, 3]}, r"x0: expected shape \(2,\), found \(3,\)"),
        ({"states": ["a"]}, "states: expected a list of 2 names"),
        ({"states": ["a", "a"]}, "states: two"),
        ({"states": ["=cmd()", "b"]}, "formula"),
        ({"outputs": ["\x1b[2J"]}, "printable"),
        ({"C": [[1, 0], [2, 0]], "R": [[1, 2], [2, 4]]}, "an output only repeats the others"),
        ({"continuous": "false"}, "continuous: expected True or False"),
        ({"dt": 0}, "dt: expected seconds"),
        ({"continuous": True}, "dt: a continuous model needs"),
        ({"A": np.eye(65), "C": np.ones(65)}, "states: expected at most 64"),
    ],
)
def test_a_mistake_names_the_matrix_and_the_shapes(change, message):
    with pytest.raises(InputError, match=message):
        Model(**MOTOR | change)


def test_scipy_systems_convert_whether_discrete_or_continuous():
    continuous = signal.StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    for model in (
        Model.from_system(continuous, dt=0.5, Q=1, R=1),
        Model.from_system(continuous.to_discrete(0.5), Q=1, R=1),
    ):
        assert model.dt == 0.5
        assert_allclose(np.hstack([model.A, model.B]), [[1, 0.5, 0.125], [0, 1, 0.5]])


def test_the_fingerprint_follows_the_numbers_and_not_the_names():
    assert Model(**MOTOR).fingerprint == Model(**MOTOR, states=["a", "b"]).fingerprint
    assert Model(**MOTOR).fingerprint != Model(**MOTOR | {"R": 1.001}).fingerprint


@pytest.mark.parametrize("seed", range(10))
def test_sampling_of_stiff_and_lopsided_plants_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    A = np.triu(random.normal(size=(5, 5)) * 10 ** random.uniform(-2, 3, (5, 5)), 1) - np.diag(
        10 ** random.uniform(-2, 4, 5)
    )
    B = 1e4 * random.normal(size=(5, 2))
    model = Model(A=A, B=B, C=np.eye(5), Q=1e6, R=1, dt=0.1, continuous=True)
    exact = linalg.expm(np.block([[A, B], [np.zeros((2, 7))]]) * 0.1)[:5]
    steady = linalg.solve_continuous_lyapunov(A, -1e6 * np.eye(5))
    assert_allclose(np.hstack([model.A, model.B]), exact, rtol=1e-8, atol=1e-12)
    assert_allclose(model.Q + model.A @ steady @ model.A.T, steady, rtol=1e-7)
