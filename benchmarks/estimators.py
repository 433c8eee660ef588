"""The public API beside FilterPy, statsmodels and fast-kalman.

Each pair must agree on the answer before it is timed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import kalman
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as BatchFilter

import farstate
from benchmarks.result import Result, alternately, microseconds
from runtime.arrays import Array
from runtime.estimation.estimator import Estimator
from runtime.wire.messages import Data, LocalEstimate, Sample, Samples

STEPS = 3000
Arrivals = list[list[tuple[int, Array]]]
"""For each step, the (step sampled, reading) pairs that come in it."""


def plant(states: int = 4, outputs: int = 2) -> farstate.Model:
    random = np.random.default_rng(1)
    A, G = random.normal(size=(2, states, states))
    A *= 0.99 / np.abs(np.linalg.eigvals(A)).max()
    return farstate.Model(A=A, C=random.normal(size=(outputs, states)), Q=G @ G.T / states, R=1.0)


def arrivals(model: farstate.Model, least: int, most: int, steps: int = STEPS) -> Arrivals:
    random = np.random.default_rng(2)
    due: Arrivals = [[] for _ in range(steps + most)]
    for step, y in enumerate(random.normal(size=(steps, len(model.C)))):
        due[step + random.integers(least, most + 1)].append((step, y))
    return due[:steps]


def ours(model: farstate.Model, due: Arrivals, max_delay: int = 15) -> Array:
    estimator = farstate.BufferedEstimator(model, max_delay)
    for step, packets in enumerate(due):
        for sampled, y in packets:
            estimator.receive(sampled, y)
        estimate = estimator.estimate(step)
    return estimate.x


def filterpy(model: farstate.Model) -> KalmanFilter:
    peer = KalmanFilter(dim_x=len(model.A), dim_z=len(model.C))
    peer.F, peer.H, peer.Q, peer.R, peer.x = model.A, model.C, model.Q, model.R, model.x0.copy()
    return peer


def in_order(model: farstate.Model, due: Arrivals) -> Array:
    peer = filterpy(model)
    for step, ((_, y),) in enumerate(due):
        if step:
            peer.predict()
        peer.update(y)
    return np.asarray(peer.x)


def predicting_forward(model: farstate.Model, due: Arrivals) -> Array:
    """Filter in the past, and predict from there to the present."""
    peer = filterpy(model)
    for step, packets in enumerate(due):
        for sampled, y in packets:
            if sampled:
                peer.predict()
            peer.update(y)
            past = peer.x, peer.P
            for _ in range(step - sampled):
                peer.predict()
            present, (peer.x, peer.P) = peer.x, past
    return np.asarray(present)


def rewinding(model: farstate.Model, due: Arrivals) -> Array:
    """Go back once a step, to the checkpoint before the oldest new reading."""
    peer, readings = filterpy(model), {}
    checkpoints = {-1: (peer.x, peer.P)}
    for step, packets in enumerate(due):
        readings.update(packets)
        first = min((sampled for sampled, _ in packets), default=step)
        peer.x, peer.P = checkpoints[first - 1]
        for again in range(first, step + 1):
            if again:
                peer.predict()
            if again in readings:
                peer.update(readings[again])
            checkpoints[again] = peer.x, peer.P
    return np.asarray(peer.x)


def batch(model: farstate.Model, due: Arrivals | Array, tolerance: float = 0) -> Array:
    """With a tolerance of 0 it updates the covariance at every step, as it must if readings get lost."""
    n, m = len(model.A), len(model.C)
    peer = BatchFilter(
        m,
        n,
        design=model.C,
        obs_cov=model.R,
        transition=model.A,
        selection=np.eye(n),
        state_cov=model.Q,
        tolerance=tolerance,
    )
    peer.bind(due if isinstance(due, np.ndarray) else np.array([y for ((_, y),) in due]))
    peer.initialize_known(model.x0, model.P0)
    return np.asarray(peer.filter().filtered_state[:, -1])


def fast_kalman(model: farstate.Model) -> Any:
    """It predicts before each update, so it starts one step earlier."""
    undo = np.linalg.inv(model.A)
    start = {"x": undo @ model.x0, "P": undo @ (model.P0 - model.Q) @ undo.T}
    matrices = {"F": model.A, "Q": model.Q, "H": model.C, "R": model.R} | start
    return kalman.LinearKalmanFilter(
        *model.C.T.shape, **{name: each.ravel().tolist() for name, each in matrices.items()}
    )


def fast_steps(model: farstate.Model, due: Arrivals) -> Array:
    peer = fast_kalman(model)
    for ((_, y),) in due:
        peer.update(y)
        x, _ = peer.x, peer.P
    return np.asarray(x)


def on_arrays(model: farstate.Model) -> Iterator[Result]:
    due = arrivals(model, 0, 0, 30_000)
    y = np.array([y for ((_, y),) in due])

    def many() -> Array:
        (peer := fast_kalman(model)).update_many(y)
        return np.asarray(peer.x)

    for peer, label, target in (
        (lambda: batch(model, y), "statsmodels", 4),
        (many, "fast-kalman's `update_many`", 1),
    ):
        yield timed(
            "`farstate.filter` on arrays",
            lambda: farstate.filter(model, y).x[-1],
            peer,
            len(y),
            label,
            target,
        )


def extended() -> Result:
    def move(x: Array, u: object = None) -> Array:
        return np.array([x[0] + 0.1 * x[1], x[1] - 0.3 * math.sin(x[0])])

    def move_slope(x: Array, u: object = None) -> Array:
        return np.array([[1, 0.1], [-0.3 * math.cos(x[0]), 1]])

    def see(x: Array) -> Array:
        return np.array([math.sin(x[0]), x[1]])

    def see_slope(x: Array) -> Array:
        return np.array([[math.cos(x[0]), 0], [0, 1]])

    model = farstate.Model(
        dynamics=move,
        dynamics_jacobian=move_slope,
        measurement=see,
        measurement_jacobian=see_slope,
        x0=[0, 0],
        Q=0.01,
        R=[1, 1],
    )
    due = arrivals(model, 0, 0)

    def theirs() -> Array:
        peer = ExtendedKalmanFilter(2, 2)
        peer.x, peer.Q, peer.predict_x = np.zeros(2), model.Q, lambda u: setattr(peer, "x", move(peer.x))
        for step, ((_, y),) in enumerate(due):
            if step:
                peer.F = move_slope(peer.x)
                peer.predict()
            peer.update(y, see_slope, see)
        return np.asarray(peer.x)

    return timed(
        "An extended step, with the same functions", lambda: ours(model, due), theirs, len(due), "FilterPy", 2
    )


def other_kinds(model: farstate.Model) -> Iterator[Result]:
    """With a fifth of the packets lost, and each given what it takes."""
    y, came = (
        np.random.default_rng(3).normal(size=(STEPS, len(model.C))),
        np.random.default_rng(4).random(STEPS) > 0.2,
    )
    samples = [Sample(step, 0, row) for step, row in enumerate(y)]
    single = [Samples((sample,)) for sample in samples]
    windows = [Samples(tuple(samples[max(step - 1, 0) : step + 1])) for step in range(STEPS)]
    estimates = [LocalEstimate(step, x, None) for step, x in enumerate(farstate.filter(model, y).x)]

    def cost(estimator: Estimator, messages: Sequence[Data]) -> float:
        def run() -> None:
            for step, arrives in enumerate(came.tolist()):
                if arrives:
                    estimator.deliver(messages[step])
                estimator.estimate(step)

        return microseconds(run, STEPS)

    for make, messages, usual in (
        (lambda: farstate.StationaryEstimator(model, 0.8), single, single),
        (lambda: farstate.BoundedEstimator(model, 2), windows, windows),
        (lambda: farstate.SmartEstimator(model), estimates, single),
    ):
        mine, theirs = alternately(
            lambda make=make, messages=messages: cost(make(), messages),
            lambda usual=usual: cost(farstate.BufferedEstimator(model, window=2), usual),
        )
        yield Result(f"A step of `{make().kind}`", mine, theirs, "us", "`buffered`", at_most=3)

    keys = {"A": model.A, "C": model.C, "Q": model.Q, "R": 4 * np.eye(len(model.C))}  # so no reading is far
    further = {"jumps": {"rate": 0.01, "variance": 100}, "outliers": {"chance": 0.01, "variance": 1e4}}
    mine, theirs = alternately(
        lambda: cost(farstate.BufferedEstimator(farstate.Model(**keys, **further)), single),
        lambda: cost(farstate.BufferedEstimator(farstate.Model(**keys)), single),
    )
    yield Result(
        "A step with `jumps` and `outliers`, none of them far", mine, theirs, "us", "without", at_most=1.5
    )


def timed(
    name: str, mine: Callable[[], Array], peer: Callable[[], Array], steps: int, label: str, target: float
) -> Result:
    np.testing.assert_allclose(mine(), peer(), rtol=1e-6, atol=1e-9)
    first, second = alternately(lambda: microseconds(mine, steps), lambda: microseconds(peer, steps))
    return Result(name, first, second, "us", label, at_least=target)


def measure() -> Iterator[Result]:
    small, large = plant(), plant(30, 10)
    for name, model, delays, peer, label, target in (
        ("In-order step", small, (0, 0), in_order, "FilterPy", 10),
        ("In-order step", small, (0, 0), fast_steps, "fast-kalman reading x and P", 2),
        (
            "Every packet 15 steps late",
            small,
            (15, 15),
            predicting_forward,
            "FilterPy predicting forward",
            25,
        ),
        ("Random delays of 0 to 15 steps", small, (0, 15), rewinding, "FilterPy with rewinding", 35),
        ("30 states, 10 outputs", large, (0, 0), batch, "statsmodels' batch filter", 1),
    ):
        due = arrivals(model, *delays)
        yield timed(name, partial(ours, model, due), partial(peer, model, due), len(due), label, target)
    yield from on_arrays(small)
    yield extended()
    yield from other_kinds(small)
