"""Several smart sensors, against brute force, published values and Monte Carlo."""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

import farstate
from estimator_node.estimators.fused import FusedEstimator
from estimator_node.estimators.settings import Speaker
from estimator_node.estimators.smart import SmartEstimator
from runtime.theory.views import view_through
from runtime.wire.messages import LocalEstimate, Sample, Samples

TWO = {"A": 0.98, "Q": 0.1, "C": [[1], [1]], "R": [1, 2], "outputs": ["a", "b"]}
CART = {
    "A": [[1, 0.1, 0], [0, 0.95, 0.1], [0, 0, 0.9]],
    "Q": [0.001, 0.01, 0.02],
    "C": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "R": [0.5, 0.2, 0.3],
    "outputs": ["a", "b", "c"],
}


def smart(name, **keys):
    return {"name": name, "outputs": [name], "send": "estimate", **keys}


@pytest.mark.parametrize(("every", "mse"), [(1, 0.205756), (4, 0.315657)])
def test_two_sensors_of_one_state_reach_the_reference_values(every, mse):
    sensors = [
        smart(name, trigger={"every": every, "phase": phase % every})
        for name, phase in zip("ab", (0, 2), strict=True)
    ]
    track = farstate.run({"steps": 300, "model": TWO, "sensor": sensors}, virtual=True, predict=False)
    assert track.estimates["smart"].P[-40:].mean() == pytest.approx(mse, abs=1e-6)


def test_their_newest_readings_alone_do_worse_by_the_reference_values():
    plain = [{"outputs": [name]} for name in "ab"]
    in_turn = [each | {"trigger": {"every": 4, "phase": 2 * place}} for place, each in enumerate(plain)]
    for sensors, link, mse in ((in_turn, {}, 0.438673), (plain, {"netem": "loss 70%"}, 0.439)):
        found = farstate.design({"model": TWO, "sensor": sensors, "channel": {"data": link}})
        assert found["estimators"]["buffered"]["predicted_mse"] == pytest.approx(
            mse, rel=0.03 if link else 1e-3
        )


def test_design_gives_the_reference_value_under_loss():
    scenario = {"model": TWO, "sensor": [smart("a"), smart("b")], "channel": {"data": {"netem": "loss 70%"}}}
    found = farstate.design(scenario)["estimators"]["smart"]
    assert found["stable"] and found["predicted_mse"] == pytest.approx(0.349, rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_it_is_the_conditional_mean_of_whatever_has_arrived(seed):
    """Every packet is a linear function of all the noises, so the joint Gaussian can be conditioned whole."""
    rng, past, steps, units = np.random.default_rng(seed), 150, 30, 10.0 ** np.array([seed, 0, -seed])
    A, Q = np.triu(rng.uniform(-0.85, 0.85, (3, 3))), np.diag(rng.uniform(0.1, 1, 3))
    C, R = np.array([[1, 0.5, 0], [0, 1, 0.7], [0, 0, 1]]), np.diag(rng.uniform(0.1, 1, 3))
    model = farstate.Model(
        A=A * units[:, None] / units, C=C / units, Q=Q * np.outer(units, units), R=R, P0=units**2
    )
    speakers = [Speaker("a", [0], True), Speaker("b", [1], True), Speaker("c", [2], False)]
    estimator = FusedEstimator(model, speakers, 10, 1, SmartEstimator)
    noises = np.eye(6 * (past + steps)).reshape(-1, 6, 6 * (past + steps))
    drawn, x, own = rng.normal(size=noises.shape[2]), 0 * noises[0, :3], [0 * noises[0, :3]] * 2
    gains = []
    for row in range(2):
        P = solve_discrete_are(A.T, C[row, :, None], Q, R[row, row])
        gains.append(P @ C[row] / (C[row] @ P @ C[row] + R[row, row]))
    under_way, known = [], []
    for step, noise in enumerate(noises):
        x = A @ x + np.sqrt(Q) @ noise[:3]
        y = C @ x + np.sqrt(R) @ noise[3:]
        own = [A @ each + np.outer(gains[row], y[row] - C[row] @ A @ each) for row, each in enumerate(own)]
        for place in np.flatnonzero(rng.random(3) < 0.6 * (step >= past)).tolist():
            rows = y[2:] if place == 2 else view_through(model, [place]).T * units @ own[place]
            message = LocalEstimate(step, rows @ drawn, None, place)
            if place == 2:
                message = Samples((Sample(step, 0, np.append([np.nan] * 2, rows @ drawn)),))
            under_way.append(
                (step + rng.integers(4), message, rows / np.abs(rows).max(axis=1, keepdims=True))
            )
        for _, message, rows in (each for each in under_way if each[0] == step):
            assert estimator.deliver(message) == "used"
            known.append(rows)
        estimate = estimator.estimate(step)
    told = np.vstack(known)
    explained = x @ np.linalg.pinv(told, 1e-9) @ told
    assert estimate.x / units == pytest.approx(explained @ drawn, abs=2e-3)
    assert estimate.P / np.outer(units, units) == pytest.approx((x - explained) @ (x - explained).T, abs=1e-4)


@pytest.mark.parametrize("P0", [0, 0.1, 100])
def test_the_band_holds_from_the_first_step_under_bursts_delay_and_a_gap_in_the_readings(P0):
    scenario = {
        "steps": 70,
        "model": CART | {"P0": P0, "x0": [5, 0, 0], "drift": [0, 0.1, 0], "offset": [1, 2, 3]},
        "sensor": [smart("a"), smart("b"), {"outputs": ["c"], "window": 2}],
        "channel": {"data": {"netem": "loss gemodel 10% 30% delay 1s 1s"}},
        "event": {"at": 35, "duration": 10, "output": "a", "missing": True},
    }
    runs = [farstate.run(scenario, virtual=True, predict=False, seed=seed) for seed in range(25)]
    tracks = [run.estimates["smart"] for run in runs]
    squares = np.array(
        [((run.truth - track.x)[1:] / track.std[1:]) ** 2 for run, track in zip(runs, tracks, strict=True)]
    )
    quarters = [each.mean() for each in np.array_split(squares, 4, axis=1)]
    assert max(quarters) < 1.35 and quarters[-1] > 0.7  # it is cautious until the sensors' filters settle


def test_unrelated_plants_are_each_estimated_as_if_alone_and_packets_do_not_grow():
    def run(count):
        A = block_diag(*[[[1, 0.1], [0, 1]]] * count)
        names = [f"s{index}" for index in range(count)]
        model = {"A": A.tolist(), "C": np.eye(2 * count)[::2].tolist(), "Q": 0.1, "R": 1, "outputs": names}
        sensors = [smart(name, trigger={"every": 3}) for name in names]
        return farstate.run({"steps": 8, "model": model, "sensor": sensors}, virtual=True, predict=False)

    one, many = run(1), run(32)
    assert many.estimates["smart"].P[:, -2:, -2:] == pytest.approx(one.estimates["smart"].P)
    assert many.summary["sensors"]["s31"]["bytes"] == pytest.approx(
        one.summary["sensors"]["s0"]["bytes"], abs=9
    )


def test_an_estimator_of_your_own_gets_each_sensors_estimates():
    class Newest:
        def __init__(self, model):
            self.x, self.P = np.zeros(2), np.ones(2)

        def receive_estimate(self, step, x, P, sensor):
            self.x["ab".index(sensor)], self.P["ab".index(sensor)] = x.item(), P.item()

        def estimate(self, step):
            return self.x, self.P

    farstate.register_estimator("newest", Newest)
    model = TWO | {"A": [[0.9, 0], [0, 0.5]], "C": [[1, 0], [0, 1]]}
    scenario = {"steps": 99, "model": model, "sensor": [smart("a"), smart("b")]}
    run = farstate.run(
        scenario | {"estimator": [{"kind": "smart"}, {"kind": "newest"}]}, virtual=True, predict=False
    )
    assert run.estimates["newest"].x == pytest.approx(run.estimates["smart"].x)
    assert pytest.approx(run.estimates["smart"].P) == run.estimates["newest"].P


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"R": [[1, 0.5], [0.5, 2]]}, "R ties its noise"),
        ({"A": 1, "Q": 0}, "never settles"),
        ({"Cz": [1]}, "a target"),
    ],
)
def test_what_cannot_be_fused_is_refused_by_name(change, words):
    with pytest.raises(farstate.InputError, match=words):
        farstate.run({"steps": 2, "model": TWO | change, "sensor": [smart("a"), smart("b")]}, virtual=True)


def test_one_sensors_silence_does_not_narrow_the_band_just_after_another_has_spoken():
    bursts = {"data": {"netem": "loss gemodel 1% 3%"}}
    sensors = [smart("a", trigger={"kind": "threshold", "level": 25}), smart("b", channel=bursts)]
    model = TWO | {"A": 1, "Q": 1, "R": 0.1}
    run = farstate.run({"steps": 2000, "model": model, "sensor": sensors}, virtual=True, predict=False)
    track = run.estimates["smart"]
    assert track.std.min() > 0.2  # a filter with every reading of both has 0.218
    assert 0.92 < (np.abs(track.x - run.truth) < 1.96 * track.std).mean() < 0.98
