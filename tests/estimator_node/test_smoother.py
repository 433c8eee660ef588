"""`filter` and `smooth` for arrays, with no prior, offsets, and readings that have their own deviations."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import farstate
from farstate import BufferedEstimator, Model
from tests.rigs.plants import random_model

pytestmark = pytest.mark.usefixtures("both_kernels")


def condition(model, y, u, std=None):
    """Every state given every reading, from their joint Gaussian.

    With no prior, x[0] is fitted by least squares.
    """
    (steps, m), n = y.shape, len(model.A)
    noises = [model.noise.copy() for _ in y]
    for noise, own in zip(noises, () if std is None else std, strict=False):
        factors = np.append(np.ones(n), np.where(np.isnan(own), 1, own / np.sqrt(model.R.diagonal())))
        noise *= np.outer(factors, factors)
    sources = block_diag(model.P0 * (not model.no_prior), *noises)
    start, *each = np.split(np.eye(len(sources)), range(n, len(sources), n + m))
    means, maps = [model.x0], [start]
    for k in range(steps - 1):
        means.append(model.A @ means[k] + model.B @ u[k] + model.drift)
        maps.append(model.A @ maps[k] + each[k][:n])
    seen = ~np.isnan(y.ravel())
    H = np.vstack([model.C @ maps[k] + each[k][n:] for k in range(steps)])[seen]
    surprise = (y - np.array(means) @ model.C.T - u @ model.D.T - model.offset).ravel()[seen]
    X, S = np.vstack(maps), H @ sources @ H.T
    K = np.linalg.solve(S, H @ sources @ X.T).T
    if model.no_prior:
        K += (X[:, :n] - K @ H[:, :n]) @ np.linalg.solve(
            H[:, :n].T @ np.linalg.solve(S, H[:, :n]), np.linalg.solve(S, H[:, :n]).T
        )
    P = ((X - K @ H) @ sources @ (X - K @ H).T).reshape(steps, n, steps, n)[range(steps), :, range(steps)]
    likelihood = -(surprise @ np.linalg.solve(S, surprise) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    return means + (K @ surprise).reshape(steps, n), P, likelihood


def variant(random, kind):
    plain = random_model(random, correlated=kind == "correlated")
    (m, n), one = plain.C.shape, random.normal(size=(len(plain.A), 1))
    keys = {name: getattr(plain, name) for name in ("A", "B", "C", "Q", "R", "N", "x0", "P0")}
    keys |= {"D": random.normal(size=(m, 2)), "offset": random.normal(size=m), "drift": random.normal(size=n)}
    changes = {
        "singular": {"Q": one @ one.T, "P0": 0},
        "still": {"Q": 0},
        "no prior": {"P0": "unknown"},
        "wide": {"P0": 1e4},
    }
    return Model(**keys | changes.get(kind, {}))


@pytest.mark.parametrize("kind", ["plain", "correlated", "singular", "still", "no prior", "wide", "std"])
@pytest.mark.parametrize("seed", range(8))
def test_both_equal_direct_conditioning_under_random_gaps(kind, seed):
    random = np.random.default_rng(seed)
    model = variant(random, kind)
    y, u = random.normal(size=(25, len(model.C))), random.normal(size=(25, 2))
    y[(random.random(y.shape) < 0.2) | (random.random((25, 1)) < 0.2)] = np.nan
    std = (
        np.where(random.random(y.shape) < 0.3, np.nan, random.uniform(0.1, 3, y.shape))
        if kind == "std"
        else None
    )
    x, P, likelihood = condition(model, y, u, std)
    smoothed, filtered = farstate.smooth(model, y, u, std=std), farstate.filter(model, y, u, std=std)
    tolerance = {"rtol": 1e-8, "atol": 1e-8 * (1 if kind != "wide" else 100) * max(P.max(), 1)}
    assert_allclose(smoothed.x, x, **tolerance)
    assert_allclose(smoothed.P, P, **tolerance)
    assert_allclose(filtered.x[-1], x[-1], **tolerance)
    assert model.no_prior or filtered.log_likelihood == smoothed.log_likelihood == pytest.approx(
        likelihood, rel=1e-7
    )

    late = BufferedEstimator(model, 30)
    late.estimate(24)
    for k in random.permutation(25):
        late.receive(k, y[k], std=None if std is None else std[k])
        late.command(24 - k, u[24 - k])
        late.estimate(24)
    assert_allclose(late.estimate(24).x, x[-1], **tolerance)
    assert_allclose(late.estimate(24).P, P[-1], **tolerance)


def test_the_nile_with_no_prior(real_data):
    y = np.loadtxt(real_data / "known/nile.csv", delimiter=",", skiprows=1)[:, 1]
    model = Model(A=1, C=1, Q=1469.1, R=15099, P0="unknown")
    filtered, smoothed = farstate.filter(model, y), farstate.smooth(model, y)
    assert [*filtered.x[:2, 0], *filtered.P[:2, 0, 0]] == pytest.approx(
        [1120, 1140.927840, 15099, 7899.736379], abs=1e-6
    )
    assert smoothed.x[[0, 29, 69], 0] == pytest.approx([1111.668319, 919.489869, 806.925669], abs=1e-6)
    assert smoothed.P[[0, 29, 69], 0, 0] == pytest.approx([4032.157942, 2326.756895, 2326.756884], abs=1e-6)


def test_a_state_is_waiting_until_readings_determine_it():
    model = Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=0, R=1, P0="unknown")
    track = farstate.filter(model, [np.nan, 21.3, np.nan, 25.3])
    assert [*track.status] == ["waiting"] * 3 + ["ok"]
    assert (track.x[1, 0], track.std[1, 0]) == pytest.approx((21.3, 1)) and track.std[1, 1] > 1e4
    assert track.x[3] == pytest.approx([25.3, 2])
    assert farstate.smooth(model, [np.nan, 21.3, np.nan, 25.3]).x[0] == pytest.approx([19.3, 2])

    hidden = farstate.smooth(Model(A=np.eye(2), C=[1, 0], Q=1, R=1, P0="unknown"), [1.0, 1.0])
    assert (
        [*hidden.status] == ["waiting"] * 2
        and hidden.x[:, 0] == pytest.approx(1)
        and (hidden.std[:, 1] > 1e4).all()
    )


def test_a_first_reading_that_contradicts_the_prior_is_warned_of(caplog):
    farstate.filter(Model(A=1, C=1, Q=1, R=1), [1.3])
    assert not caplog.text
    assert farstate.filter(Model(A=1, C=1, Q=1, R=1), [21.3]).x[0, 0] == pytest.approx(10.65)
    assert 'P0 = "unknown"' in caplog.text


def test_a_system_with_feedthrough_follows_python_controls_response():
    system, u = control.ss([[-1, 1], [0, -2]], [[0], [1]], [[1, 0]], [[0.7]]), np.sin(np.arange(40))
    response = control.forced_response(control.c2d(system, 0.1), U=u, return_x=True)
    track = farstate.filter(Model.from_system(system, dt=0.1, Q=1, R=1), response.outputs, u)
    assert_allclose(track.x, response.states.T, atol=1e-12)


def test_a_continuous_drift_is_sampled_exactly():
    falling = Model(A=[[0, 1], [0, 0]], C=[1, 0], Q=0, R=1, drift=[0, -10], continuous=True, dt=0.5)
    assert falling.drift == pytest.approx([-1.25, -5])


def test_one_bad_component_does_not_weaken_the_others_or_make_them_let_go():
    model, y = Model(A=1, C=[[1]] * 4, Q=1e-3, R=0.01, P0=1), np.zeros((60, 4))
    y[20:, 3] = 50
    damped, without = (
        farstate.filter(model, y, damp_outliers=True),
        farstate.filter(model, np.where(y, np.nan, y)),
    )
    assert np.abs(damped.x).max() < 1e-3 and damped.std == pytest.approx(without.std, rel=1e-3)


def test_damping_follows_a_real_jump_in_position_and_speed():
    model = Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=[0, 1e-6], R=0.01)
    truth = np.append(np.zeros(100), 30 + 2 * np.arange(30))
    track = farstate.filter(model, truth + np.random.default_rng(0).normal(0, 0.1, 130), damp_outliers=True)
    assert np.abs(track.x[113:, 0] - truth[113:]).max() < 0.5
