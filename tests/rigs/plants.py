"""Plants for tests, and a simulator that shares no code with the product's."""

import numpy as np

from farstate import Model
from runtime.model.presets import PRESETS

RAMP = [min(0.05 * h, 0.75) for h in range(16)]
"""P(delay <= h) of the link that the reference values are for."""


def preset(name, **changes):
    return Model(**PRESETS[name] | changes)


def random_model(random, *, correlated=False, targets=False):
    n, m = random.integers(1, 5), random.integers(1, 4)
    A = random.normal(size=(n, n))
    A *= random.uniform(0.3, 1.2) / np.abs(np.linalg.eigvals(A)).max()
    G, H = random.normal(size=(n, n + m)), random.normal(size=(m, n + m)) + 2 * np.eye(m, n + m, n)
    if not correlated:
        G[:, n:], H[:, :n] = 0, 0
    spread = random.normal(size=(n, n))
    target = {"Cz": random.normal(size=(2, n)), "Dz": random.normal(size=(2, n + m))} if targets else {}
    B, C, x0 = random.normal(size=(n, 2)), random.normal(size=(m, n)), random.normal(size=n)
    return Model(A=A, B=B, C=C, G=G, H=H, x0=x0, P0=spread @ spread.T, **target)


def simulate(model, steps, random, drives=None):
    """States, readings and targets, a row for each step. `drives` holds v B u."""
    n, m = len(model.A), len(model.C)
    noise = random.multivariate_normal(np.zeros(len(model.noise)), model.noise, steps)
    x = np.empty((steps, n))
    x[0] = random.multivariate_normal(model.x0, model.P0)
    for k in range(steps - 1):
        x[k + 1] = model.A @ x[k] + noise[k, :n] + (0 if drives is None else drives[k])
    return x, x @ model.C.T + noise[:, n : n + m], x @ model.Cz.T + noise[:, n + m :]


def draw_delays(arrival, steps, random):
    """A delay for each packet, or None for a lost one."""
    delays = np.searchsorted(arrival, random.random(steps), side="right")
    return [int(delay) if delay < len(arrival) else None for delay in delays]


def feed(estimator, readings, delays):
    """The estimate of every step, when reading k arrives delays[k] steps late."""
    due = {}
    for k, delay in enumerate(delays):
        if delay is not None:
            due.setdefault(k + delay, []).append(k)
    estimates = []
    for step in range(len(readings)):
        for k in due.get(step, ()):
            estimator.receive(k, readings[k])
        estimates.append(estimator.estimate(step))
    return estimates


def _errors(estimates, states):
    return np.array([estimate.x - x for estimate, x in zip(estimates, states, strict=True)])


def squared_errors(estimates, states):
    return (_errors(estimates, states) ** 2).sum(axis=1)


def nees(estimates, states):
    errors = _errors(estimates, states)
    weighted = np.linalg.solve([estimate.P for estimate in estimates], errors[:, :, None])[:, :, 0]
    return (errors * weighted).mean(axis=1)


def assert_mean(series, expected, batches=20):
    """The mean is within four standard errors of `expected`, and the series is long enough to tell."""
    means = np.array([batch.mean() for batch in np.array_split(np.asarray(series, dtype=float), batches)])
    error = means.std(ddof=1) / np.sqrt(batches)
    assert error < 0.08 * abs(expected), f"too few samples: a standard error of {error:g}"
    assert abs(means.mean() - expected) <= 4 * error, f"{means.mean():g} +- {error:g}, expected {expected:g}"
