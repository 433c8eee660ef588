"""The unscented transform, as the straight line that best fits a function at the sigma points.

With the scatter about that line added to the noise, the linear filter's step is the unscented one.
The points are van der Merwe's for alpha = 1, beta = 2 and kappa = 0, whose weights are never negative.
"""

import math
from collections.abc import Callable

import numpy as np

from runtime.arrays import Array, inverse, nearest_turn, square_root
from runtime.model.functions import Dynamics, Measurement


def through_dynamics(dynamics: Dynamics, x: Array, P: Array, u: Array) -> tuple[Array, Array, Array]:
    mean, A, scatter = _fitted(lambda x: dynamics(x, u), x, P)
    return mean, A, dynamics.noise(x, P, u) + scatter


def through_measurement(measurement: Measurement, x: Array, P: Array) -> tuple[Array, Array, Array]:
    return _fitted(measurement, x, P, measurement.turns)


def _fitted(
    function: Callable[[Array], Array], x: Array, P: Array, turns: Array | None = None
) -> tuple[Array, Array, Array]:
    """The mean, the line's slope, and the covariance about the line."""
    try:
        root = np.linalg.cholesky(P)
        undo = np.linalg.inv(root)
    except np.linalg.LinAlgError:
        root = square_root(P)
        undo = root.T @ inverse(P)
    n, centre = len(x), function(x)
    arms = math.sqrt(n) * root.T
    values = np.array([function(point) for point in (*(x + arms), *(x - arms))])
    values = values if turns is None else nearest_turn(values, centre, turns)
    mean, odd = values.mean(axis=0), (values[:n] - values[n:]) / (2 * math.sqrt(n))
    even = (values[:n] + values[n:]) / 2 - mean
    return (
        mean,
        np.ascontiguousarray(odd.T @ undo),
        even.T @ even / n + 2 * np.outer(centre - mean, centre - mean),
    )
