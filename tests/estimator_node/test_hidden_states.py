"""`wander` and `resolution`, which the estimators follow as states of their own."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import farstate
from farstate import InputError, Model
from runtime.model.rounding import LAGS, rounding
from tests.rigs import signals
from tests.rigs.fleet import ROOMS, Fleet
from tests.rigs.plants import RAMP, draw_delays, feed, simulate
from tests.rigs.virtual import Run

pytestmark = pytest.mark.usefixtures("both_kernels")
WANDERING = """
steps = 6000
[model]
dt = 0.1
A = [[0.95, 0.1], [0, 0.9]]
B = [0, 1]
C = [1, 0]
Q = [0.01, 0.02]
R = 0.05
wander = { variance = 0.3, time = "0.6s" }
[channel.data]
loss = { kind = "bernoulli", p = 0.2 }
"""


def by_hand(random):
    """A model with wander, and the same with that written out as further states."""
    n, m, dt = random.integers(1, 4), random.integers(1, 3), random.uniform(0.1, 2)
    A, C = random.normal(size=(n, n)), random.normal(size=(m, n))
    A *= random.uniform(0.5, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    variance, time, Q = random.uniform(0.1, 3, m), dt * random.uniform(1, 20, m), random.uniform(0.1, 1, n)
    poles = np.exp(-dt / time)
    return Model(A=A, C=C, Q=Q, R=0.3, dt=dt, wander={"variance": variance, "time": time}), Model(
        A=block_diag(A, np.diag(poles)),
        C=np.hstack([C, np.eye(m)]),
        Q=[*Q, *(variance * (1 - poles**2))],
        R=0.3,
        P0=[*np.ones(n), *variance],
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "make",
    [
        farstate.KalmanEstimator,
        farstate.BufferedEstimator,
        lambda model: farstate.StaticGainEstimator(model, RAMP),
        lambda model: farstate.StationaryEstimator(model, 0.7),
    ],
)
def test_an_estimator_gives_the_users_part_of_the_model_written_out(make, seed):
    random = np.random.default_rng(seed)
    short, long = by_hand(random)
    n, y, delays = len(short.A), simulate(long, 40, random)[1], draw_delays(RAMP, 40, random)
    for found, wanted in zip(feed(make(short), y, delays), feed(make(long), y, delays), strict=True):
        assert found.x == pytest.approx(wanted.x[:n]) and pytest.approx(wanted.P[:n, :n]) == found.P


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("call", [farstate.filter, farstate.smooth])
def test_so_do_the_filter_and_the_smoother_of_arrays(call, seed):
    random = np.random.default_rng(seed)
    short, long = by_hand(random)
    n, y = len(short.A), simulate(long, 60, random)[1]
    y[random.random(y.shape) < 0.3] = np.nan
    found, wanted = call(short, y), call(long, y)
    assert found.x == pytest.approx(wanted.x[:, :n]) and pytest.approx(wanted.P[:, :n, :n]) == found.P
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood)


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_a_model_with_functions_gets_them_too(method):
    keys = {"Q": 0.1, "R": 0.2, "x0": [1], "outputs": ["y"], "wander": {"variance": 1, "time": 4}}
    y = np.random.default_rng(0).normal(size=30)
    found = farstate.smooth(
        Model(dynamics=lambda x, u: 0.9 * x, measurement=lambda x: 2 * x, **keys), y, method=method
    )
    wanted = farstate.smooth(Model(A=0.9, C=2, **keys), y)
    assert found.x == pytest.approx(wanted.x, abs=1e-6) and pytest.approx(wanted.P, abs=1e-6) == found.P


@pytest.mark.parametrize(
    "rest",
    [
        '[[estimator]]\n[[estimator]]\nkind = "static-gain"\n[[estimator]]\nkind = "stationary"',
        '[sensor]\nsend = "estimate"\n[[estimator]]\nkind = "smart"',
        '[sensor]\nwindow = 3\n[[estimator]]\nkind = "bounded"',
        '[control]\nkind = "lqr"',
    ],
)
@pytest.mark.one_kernel
def test_the_simulated_plant_has_that_noise_and_the_run_is_as_predicted(rest):
    run = Run(WANDERING + rest, simulate=True)
    assert run.warnings == []
    for name, found in run.estimators.items():
        assert found["nees"] == pytest.approx(1, abs=0.15)
        assert found["mse"] == pytest.approx(found["predicted_mse"], rel=0.15)
        assert run.estimates[name][-1].P.shape == (2, 2)


@pytest.mark.parametrize("deviation", [0.03, 0.1])
@pytest.mark.one_kernel
def test_the_error_of_rounding_lasts_as_long_as_a_simulation_shows(deviation):
    x = np.cumsum(np.random.default_rng(0).normal(0, deviation, 10**6))
    error, found = np.round(x) - x, rounding(1.0, deviation**2 * LAGS, is_driven=False)
    assert found.white + found.lasting == pytest.approx(error.var(), rel=0.03)
    for lag in (1, round(found.steps) + 1):
        covariance = np.mean(error[lag:] * error[:-lag])
        assert found.lasting * np.exp(-lag / found.steps) == pytest.approx(covariance, rel=0.1)


@pytest.mark.parametrize("call", [farstate.filter, farstate.smooth])
@pytest.mark.one_kernel
def test_the_band_of_coarse_readings_holds_the_truth_and_a_white_one_does_not(call):
    x, y = signals.rounded(np.random.default_rng(0), 8000)
    keys = {"A": 1, "C": 1, "Q": 0.025**2, "P0": "unknown"}
    ratio, inside, _ = signals.quality(call(Model(**keys, R=1e-4, resolution=0.5), y), x, y)
    assert ratio < 0.8 and inside > 0.92
    assert signals.quality(call(Model(**keys, R=0.25 / 12), y), x, y)[1] < 0.75


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"wander": 0.3}, "wander: expected a table with variance and time"),
        ({"wander": {"variance": 1}}, "wander: time: missing"),
        ({"wander": {"variance": 1, "time": 0}}, "belongs in R"),
        ({"wander": {"variance": [1, 2], "time": 1}}, "variance"),
        ({"resolution": -1}, "resolution: expected 0 or more"),
        ({"jumps": {"rate": 2, "variance": 1}}, "belongs in Q"),
        ({"jumps": {"rates": 0.1, "variance": 1}}, "unknown key 'rates'"),
        ({"outliers": {"chance": 0.9, "variance": 1}}, "at most 0.5"),
    ],
)
@pytest.mark.one_kernel
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        Model(A=1, C=1, Q=1, R=1, **keys)


def test_a_stream_resumes_with_what_it_knew_of_its_sensors_error(tmp_path):
    text = ROOMS.replace("R = 0.02", "R = 0.02, wander = { variance = 0.5, time = 100 }")
    steady, y = Fleet(text), np.random.default_rng(0).normal(20, 1, 30).tolist()
    for step in range(1, 20):
        steady.send(10 * step, {"y": y[step]})
    steady.until(200)
    resumed = Fleet(text, start=200, saved=steady.saved_and_loaded(tmp_path))
    for fleet in (steady, resumed):
        fleet.send(220, {"y": 23})
        fleet.until(230)
    found, wanted = resumed.rows["a"][22], steady.rows["a"][22]
    assert (found.x, found.std) == (pytest.approx(wanted.x), pytest.approx(wanted.std))


@pytest.mark.one_kernel
@pytest.mark.parametrize(
    "keys", ["C = [[1], [1], [1]], Q = 1e-3", "C = 1, Q = 1e-6, jumps = { rate = 0.01, variance = 4 }"]
)
def test_the_band_of_rounded_readings_holds_with_twin_sensors_and_with_jumps(keys):
    run = Run(f"steps = 8000\nmodel = {{ A = 1, R = 1e-4, resolution = 1, {keys} }}")
    z = [abs(each.x - x) / each.std for each, x in zip(run.estimates["buffered"], run.states, strict=True)]
    assert np.mean(np.array(z) < 1.96) > 0.9
