import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose

import farstate
from farstate import BufferedEstimator, InputError, KalmanEstimator, Model, RunError
from tests.rigs.plants import draw_delays, feed, random_model

pytestmark = pytest.mark.usefixtures("both_kernels")
METHODS = pytest.mark.parametrize("method", ["extended", "unscented"])


def swing(x, u=()):
    return np.array([x[0] + 0.1 * x[1], x[1] - 0.3 * np.sin(x[0])])


def swing_slope(x, u=()):
    return np.array([[1, 0.1], [-0.3 * np.cos(x[0]), 1]])


def see(x):
    return np.array([np.sin(x[0]), x[1] + 0.2 * x[1] ** 2])


def see_slope(x):
    return np.diag([np.cos(x[0]), 1 + 0.4 * x[1]])


PENDULUM = {
    "dynamics": swing,
    "measurement": see,
    "x0": [0.8, 0],
    "P0": 0.1,
    "Q": 1e-3,
    "R": 0.01,
    "outputs": ["a", "b"],
}


def readings(steps=60):
    random, x, found = np.random.default_rng(0), np.array([1.0, 0]), []
    for _ in range(steps):
        found.append(see(x) + random.normal(0, 0.1, 2))
        x = swing(x)
    return np.array(found)


@METHODS
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_model_written_as_functions_gives_what_its_matrices_do(method, continuous, seed):
    random = np.random.default_rng(seed)
    plain = random_model(random)
    common = {name: getattr(plain, name) for name in ("Q", "R", "x0", "P0", "inputs", "outputs")} | {
        "dt": 0.1,
        "continuous": continuous,
    }
    linear = Model(A=plain.A, B=plain.B, C=plain.C, **common)
    curved = Model(
        dynamics=lambda x, u: plain.A @ x + plain.B @ u, measurement=lambda x: plain.C @ x, **common
    )
    y, u, delays = (
        random.normal(size=(20, len(plain.C))),
        random.normal(size=(20, 2)),
        draw_delays([0.3, 0.5, 0.8], 20, random),
    )
    pair = [BufferedEstimator(model, 3, method=method, applied_probability=0.8) for model in (linear, curved)]
    for estimator in pair:
        for k in range(20):
            estimator.command(k, u[k])
            k % 2 and estimator.acknowledge(k, k % 3 > 0)
    for ours, theirs in zip(*(feed(estimator, y, delays) for estimator in pair), strict=True):
        assert_allclose([ours.x, *ours.P], [theirs.x, *theirs.P], atol=1e-7)
    assert_allclose(
        farstate.smooth(curved, y, u, method=method).x, farstate.smooth(linear, y, u).x, atol=1e-7
    )


@pytest.mark.parametrize(
    "slopes", [{}, {"dynamics_jacobian": swing_slope, "measurement_jacobian": see_slope}]
)
def test_extended_equals_filterpy(slopes):
    model, peer = Model(**PENDULUM, **slopes), ExtendedKalmanFilter(2, 2)
    peer.x, peer.P, peer.Q, peer.R = model.x0, model.P0, model.Q, model.R
    peer.predict_x = lambda u: setattr(peer, "x", swing(peer.x))
    track = farstate.filter(model, readings())
    for y, x, P in zip(readings(), track.x, track.P, strict=True):
        peer.update(y, see_slope, see)
        assert_allclose([x, *P], [peer.x, *peer.P], atol=1e-8)
        peer.F = swing_slope(peer.x)
        peer.predict()


def test_unscented_equals_filterpy_with_points_drawn_afresh_for_each_update():
    """FilterPy 1.4.5 keeps the predicted points, which leaves Q out of the gain even for a linear model."""
    model, points = Model(**PENDULUM), MerweScaledSigmaPoints(2, 1, 2, 0)
    peer = UnscentedKalmanFilter(2, 2, 1, see, swing, points)
    peer.x, peer.P, peer.Q, peer.R = model.x0, model.P0, model.Q, model.R
    track = farstate.filter(model, readings(), method="unscented")
    for y, x, P in zip(readings(), track.x, track.P, strict=True):
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(y)
        assert_allclose([x, *P], [peer.x, *peer.P], atol=1e-10)
        peer.predict()


@METHODS
def test_any_order_of_arrival_ends_in_the_same_estimate(method):
    y, late = readings(30), BufferedEstimator(Model(**PENDULUM), 40, method=method, damp_outliers=True)
    y[7, 0] = 9
    late.estimate(29)
    for place in np.random.default_rng(1).permutation(60):
        late.receive(int(place // 2), np.where(np.arange(2) == place % 2, y[place // 2], np.nan))
        late.estimate(29)
    assert_allclose(
        late.estimate(29).x,
        farstate.filter(Model(**PENDULUM), y, method=method, damp_outliers=True).x[-1],
        atol=1e-12,
    )


@METHODS
def test_a_bearing_is_followed_across_its_wrap(method):
    def bearing(x):
        return [np.arctan2(x[1], x[0]), np.hypot(*x)]

    model = Model(
        A=np.eye(2),
        measurement=bearing,
        x0=[-5, 0],
        Q=0.01,
        R=1e-4,
        P0=0.1,
        outputs=["bearing", "range"],
        angles={"bearing": "rad"},
    )
    path = np.column_stack([np.full(21, -5), np.linspace(-0.5, 0.5, 21)])
    assert np.abs(farstate.filter(model, [*map(bearing, path)], method=method).x - path).max() < 0.05


@METHODS
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: 1 / 0, "failed with ZeroDivisionError"),
        (lambda: np.nan, "gave NaN"),
        (lambda: [1, 2], r"gave shape \(2,\)"),
    ],
)
def test_a_function_that_goes_wrong_gives_one_clear_message(method, fault, message):
    model = Model(A=1, measurement=lambda x: x if x[0] < 5 else fault(), outputs=["y"], Q=1, R=1)
    with pytest.raises(RunError, match=rf"^measurement {message}.* at x = \["):
        farstate.filter(model, np.arange(20.0), method=method)
    with pytest.raises(InputError, match="x0"):
        Model(A=1, measurement=lambda x: fault(), outputs=["y"], Q=1, R=1)


def test_other_estimators_refuse_by_name():
    for build in (
        lambda model: farstate.NackEstimator(model, fail=0.1, recover=0.5),
        lambda model: farstate.StaticGainEstimator(model, [0.9]),
    ):
        with pytest.raises(InputError, match="cannot handle dynamics"):
            build(Model(**PENDULUM))
    with pytest.raises(InputError, match="method"):
        KalmanEstimator(Model(**PENDULUM), method="particle")
