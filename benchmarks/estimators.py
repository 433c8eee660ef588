"""The public API beside FilterPy and statsmodels. Each pair must agree on the answer before it is timed."""

from collections.abc import Callable, Iterator

import numpy as np
from filterpy.kalman import KalmanFilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as BatchFilter

import farstate
from benchmarks.result import Result, alternately, microseconds
from runtime.arrays import Array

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


def batch(model: farstate.Model, due: Arrivals, tolerance: float = 0) -> Array:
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
    peer.bind(np.array([y for ((_, y),) in due]))
    peer.initialize_known(model.x0, model.P0)
    return np.asarray(peer.filter().filtered_state[:, -1])


def race(
    model: farstate.Model, due: Arrivals, peer: Callable[[farstate.Model, Arrivals], Array]
) -> list[float]:
    np.testing.assert_allclose(ours(model, due), peer(model, due), rtol=1e-6, atol=1e-9)
    return alternately(
        lambda: microseconds(lambda: ours(model, due), len(due)),
        lambda: microseconds(lambda: peer(model, due), len(due)),
    )


def measure() -> Iterator[Result]:
    small, large = plant(), plant(30, 10)
    for name, model, delays, peer, label, target in (
        ("In-order step", small, (0, 0), in_order, "FilterPy", 10),
        (
            "Every packet 15 steps late",
            small,
            (15, 15),
            predicting_forward,
            "FilterPy predicting forward",
            25,
        ),
        ("Random delays of 0 to 15 steps", small, (0, 15), rewinding, "FilterPy with rewinding", 50),
        ("30 states, 10 outputs", large, (0, 0), batch, "statsmodels' batch filter", 1),
    ):
        mine, theirs = race(model, arrivals(model, *delays), peer)
        yield Result(name, mine, theirs, "us", label, at_least=target)
