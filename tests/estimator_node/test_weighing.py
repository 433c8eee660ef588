"""Far readings: nothing happened, the state jumped, or the reading is wild."""

import itertools

import numpy as np
import pytest

import farstate
from farstate import Model
from tests.rigs import signals
from tests.rigs.fleet import ROOMS, Fleet
from tests.rigs.kernels import assert_numpy_gives
from tests.rigs.plants import draw_delays, feed
from tests.rigs.virtual import Run

pytestmark = pytest.mark.usefixtures("both_kernels")
LEVEL = {"A": 1, "C": 1, "Q": 1e-4, "R": 1, "P0": "unknown"}
JUMPS, OUTLIERS = {"rate": 0.015, "variance": 80**2}, {"chance": 0.025, "variance": 70**2}
ANCHORS = np.array([[0, 0], [30, 0], [0, 20], [30, 20.0]])


def enumerated(y, chance):
    """The mean and the variance of a level, over every history of jumps and wild readings."""
    found = []
    for history in itertools.product(itertools.product((0, 1), repeat=2), repeat=len(y) - 1):
        x, P, weight = y[0] / 2, 0.5, 1.0
        for value, (jumped, wild) in zip(y[1:], history, strict=True):
            P += LEVEL["Q"] + jumped * JUMPS["variance"]
            S = P + 1 + wild * OUTLIERS["variance"]
            weight *= (1 - chance, chance)[jumped] * (1 - OUTLIERS["chance"], OUTLIERS["chance"])[wild]
            weight *= np.exp(-((value - x) ** 2) / S / 2) / S**0.5
            x, P = x + P / S * (value - x), P - P * P / S
        found.append((weight, x, P))
    weights, means, variances = np.array(found).T
    mean = np.average(means, weights=weights)
    return mean, np.average(variances + (means - mean) ** 2, weights=weights)


@pytest.mark.parametrize("end", [[60], [60, 61], [60, 0.5], [60, 61, 59], [-25, 0, 1], [60, -40]])
def test_the_estimate_is_near_that_of_every_history_weighed(end):
    model, y = Model(**LEVEL | {"P0": 1}, jumps=JUMPS, outliers=OUTLIERS), [0.3, -0.5, 0.2, *end]
    track, (mean, variance) = farstate.filter(model, y), enumerated(y, model.jumps.chance)
    assert abs(track.x[-1, 0] - mean) < 0.3 * variance**0.5
    assert track.std[-1, 0] == pytest.approx(variance**0.5, rel=0.3)


@pytest.mark.parametrize("keys", [{"jumps": JUMPS, "outliers": OUTLIERS}, {}])
def test_after_a_far_reading_the_band_covers_both_until_the_next_ones_settle_it(keys):
    for later in (0, 50):
        y = [0] * 30 + [50] + [later] * 15
        track = farstate.filter(Model(**LEVEL, **keys), y, damp_outliers=not keys)
        assert (np.abs(track.x[30, 0] - [0, 50]) < 1.96 * track.std[30, 0]).all()
        assert (np.abs(track.x[31:, 0] - later) < 1.96 * track.std[31:, 0]).all() and track.std[-1, 0] < 1


def test_readings_that_are_not_far_are_filtered_as_ever():
    y = np.random.default_rng(0).uniform(-1.5, 1.5, 200)
    weighed, plain = (farstate.filter(Model(**LEVEL, outliers=each), y) for each in (OUTLIERS, None))
    assert (weighed.x == plain.x).all() and (weighed.P == plain.P).all()


@pytest.mark.parametrize(
    ("signal", "keys", "most"),
    [
        (signals.scale, {"jumps": JUMPS}, 0.33),
        (signals.spiky, {"Q": 0.04, "outliers": OUTLIERS}, 0.05),
        (signals.spiky_scale, {"jumps": JUMPS, "outliers": OUTLIERS}, 0.75),
        (
            signals.turning,
            {
                "A": [[1, 1], [0, 1]],
                "C": [1, 0],
                "Q": [0, 1e-6],
                "jumps": {"rate": 0.008, "variance": [0, 9]},
            },
            0.45,
        ),
    ],
)
@pytest.mark.one_kernel
def test_the_band_holds_the_truth_and_the_smoother_is_the_better(signal, keys, most):
    x, y = signal(np.random.default_rng(1), 4000)
    filtered, smoothed = (
        signals.quality(call(Model(**LEVEL | keys), y), x, y) for call in (farstate.filter, farstate.smooth)
    )
    assert smoothed[0] < 0.8 * filtered[0] and filtered[0] < most
    assert min(filtered[1], smoothed[1]) > 0.9 and max(filtered[2], smoothed[2]) < 0.01


@pytest.mark.parametrize("keys", [{"jumps": JUMPS}, {}])
def test_the_smoother_puts_a_jump_where_it_happened(keys):
    x = np.repeat([0.0, 40, -10], 60)
    y = x + np.random.default_rng(2).normal(size=180)
    track = farstate.smooth(Model(**LEVEL, **keys), y, damp_outliers=not keys)
    assert np.abs(track.x[:, 0] - x).max() < 0.6 and track.std.max() < 0.3


def test_a_jump_within_a_gap_may_have_been_anywhere_in_it():
    y = np.concatenate([np.zeros(50), np.full(20, np.nan), np.full(50, 60)])
    track = farstate.smooth(Model(**LEVEL, jumps=JUMPS), y)
    assert (np.abs(track.x[60, 0] - [0, 60]) < 1.96 * track.std[60, 0]).all() and track.std[72, 0] < 0.3


def drawn(seed):
    """Two coupled states and an unrelated third, with all that can make a reading far."""
    random = np.random.default_rng(seed)
    A, C = np.diag([1, 0.9, 1.0]), np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1.0]])
    A[0, 1] = random.uniform(0, 1)
    keys = {"A": A, "C": C, "Q": random.uniform(0.001, 0.1, 3), "R": random.uniform(0.3, 2, 3)}
    keys |= {"jumps": JUMPS} if seed % 2 else {"wander": {"variance": 0.5, "time": 4}}
    keys |= {"outliers": OUTLIERS} if seed % 3 else {}
    y = np.column_stack([signals.spiky_scale(random, 120)[1] for _ in range(2)])[:, [0, 0, 1]]
    y[:, 1] += random.normal(size=120)
    y[random.random(y.shape) < 0.15] = np.nan
    return keys, y, {"damp_outliers": seed % 3 == 0}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.one_kernel
def test_late_readings_count_as_if_they_had_been_on_time_with_either_kernel(seed):
    keys, y, options = drawn(seed)
    delays = [*draw_delays(np.linspace(0.3, 1, 8), 110, np.random.default_rng(seed)), *[0] * 10]

    def estimates():
        return feed(farstate.BufferedEstimator(Model(**keys), **options), y, delays)

    late, track = estimates(), farstate.filter(Model(**keys), y, **options)
    assert late[-1].x == pytest.approx(track.x[-1]) and pytest.approx(track.P[-1]) == late[-1].P
    assert_numpy_gives(late, estimates)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("call", [farstate.filter, farstate.smooth])
@pytest.mark.one_kernel
def test_neither_the_unit_nor_an_unrelated_sensor_changes_anything(call, seed):
    keys, y, options = drawn(seed)
    unit, track = 10.0 ** (3 * seed - 7), call(Model(**keys), y, **options)
    scaled = keys | {"Q": keys["Q"] * unit**2, "R": keys["R"] * unit**2, "P0": unit**2}
    for key in scaled.keys() & {"jumps", "outliers", "wander"}:
        scaled[key] = scaled[key] | {"variance": scaled[key]["variance"] * unit**2}
    y[:, 2] = y[::-1, 2]
    other = call(Model(**scaled), y * unit, **options)
    assert other.x[:, :2] / unit == pytest.approx(track.x[:, :2], rel=1e-5, abs=1e-5)
    assert other.std[:, :2] / unit == pytest.approx(track.std[:, :2], rel=1e-5)


def ranging(**keys):
    def ranges(x):
        return np.linalg.norm(ANCHORS - x, axis=1)

    x = np.repeat([[4.0, 3], [22, 16]], 40, axis=0)
    y = np.array([*map(ranges, x)]) + np.random.default_rng(0).normal(0, 0.1, (80, 4))
    return Model(A=np.eye(2), measurement=ranges, outputs=[*"abcd"], Q=1e-4, R=0.01, x0=x[0], **keys), x, y


@pytest.mark.parametrize("in_turn", [False, True])
@pytest.mark.parametrize("keys", [{}, {"jumps": {"rate": 0.01, "variance": 100}}])
def test_a_tag_that_is_carried_away_is_found_again(keys, in_turn):
    model, x, y = ranging(**keys)
    if in_turn:
        y[np.arange(80)[:, None] % 4 != np.arange(4)] = np.nan
    track = farstate.filter(model, y, damp_outliers=not keys)
    assert track.x[-1] == pytest.approx(x[-1], abs=0.25) and track.std[-1].max() < 0.2


def test_one_stuck_anchor_does_not_overrule_three_good_ones():
    model, x, y = ranging()
    y = np.tile(y[:40], (3, 1))
    y[30:, 1] = 5
    assert np.abs(farstate.filter(model, y, damp_outliers=True).x[10:] - x[0]).max() < 0.3


def test_the_nis_is_that_before_damping():
    found = []
    for damps in (False, True):
        estimator = farstate.KalmanEstimator(Model(A=1, C=1, Q=1, R=1), damp_outliers=damps)
        estimator.receive(0, 4.0)
        estimator.estimate(0), estimator.estimate(1)
        found.append(estimator.nis)
    assert found == pytest.approx([8, 8])


@pytest.mark.parametrize(
    "rest",
    [
        "",
        'sensor = [{ outputs = ["y0"] }, { outputs = ["y1"] }]',
        'sensor.send = "estimate"\nestimator.kind = "smart"',
    ],
)
@pytest.mark.one_kernel
def test_a_simulated_plant_that_jumps_is_followed_over_a_bad_link(rest):
    run = Run(f"""
    steps = 5000
    channel.data.loss = {{ kind = "bernoulli", p = 0.2 }}
    channel.data.delay = {{ kind = "uniform", min = 0, max = 3 }}
    {rest}
    [model]
    A = 0.99
    C = [[1], [1]]
    Q = 0.01
    R = 1
    jumps = {{ rate = 0.01, variance = 400 }}
    outliers = {{ chance = 0.02, variance = 2500 }}
    """)
    (estimates,) = run.estimates.values()
    z = np.array([abs(each.x - x) / each.std for each, x in zip(estimates, run.states, strict=True)])
    assert np.ptp(run.states) > 30 and np.mean(z < 1.96) > 0.93 and run.warnings == []


def test_each_stream_of_a_fleet_weighs_its_own_readings():
    fleet = Fleet(ROOMS.replace("R = 0.02", "R = 0.02, jumps = { rate = 1e-3, variance = 25 }"))
    for step in range(1, 30):
        fleet.send(10 * step, {"y": 20 + 6 * (step > 20)}, "a")
        fleet.send(10 * step, {"y": 20}, "b")
    fleet.until(300)
    assert {name: rows[max(rows)].x[0] for name, rows in fleet.rows.items()} == pytest.approx(
        {"a": 26, "b": 20}, abs=0.02
    )


def split_at_every_step(y, A, jump, chance):
    """The positions from a mixture that allows for a jump at each reading, however near that is."""
    weights, x, P, found = np.ones(1), np.zeros((1, 2)), np.eye(2)[None], []
    for value in y:
        x, P = np.tile(x @ A.T, (2, 1)), np.concatenate([A @ P @ A.T, A @ P @ A.T + jump])
        S, misses = P[:, 0, 0] + 1, value - x[:, 0]
        weights = np.outer([1 - chance, chance], weights).ravel() * np.exp(-(misses**2) / S / 2) / S**0.5
        K, best = P[:, 0] / S[:, None], np.argsort(-weights)[:6]
        x, P = (x + K * misses[:, None])[best], (P - K[:, :, None] * P[:, None, 0])[best]
        weights = weights[best] / weights[best].sum()
        found.append(weights @ x[:, 0])
    return np.array(found)


@pytest.mark.one_kernel
def test_gentle_jumps_of_a_rate_are_followed_nearly_as_well_as_by_splitting_at_every_step():
    random, A = np.random.default_rng(0), np.array([[1.0, 1], [0, 1]])
    x = np.cumsum(signals.jumping(random, 6000, 0.005, 1.5))
    y, jumps = x + random.normal(size=len(x)), {"rate": 0.005, "variance": np.full((2, 2), 1.5**2)}
    ours = farstate.filter(Model(A=A, C=[1, 0], Q=0, R=1, jumps=jumps), y).x[:, 0]
    assert np.std(ours - x) < 1.12 * np.std(split_at_every_step(y, A, jumps["variance"], 0.005) - x)
