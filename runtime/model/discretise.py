"""Exact sampling of a continuous plant, and many steps of a discrete one at once."""

import math

import numpy as np

from runtime.arrays import Array, symmetric
from runtime.balancing import exact, in_units, sizes_from

_BADLY_SCALED = 64


def repeat(A: Array, Q: Array, steps: int) -> tuple[Array, Array]:
    """The transition matrix and the noise covariance of `steps` steps together, by repeated doubling."""
    transition, noise = np.eye(len(A)), np.zeros_like(Q)
    with np.errstate(over="ignore", invalid="ignore"):
        while steps:
            if steps & 1:
                transition, noise = A @ transition, A @ noise @ A.T + Q
            A, Q = A @ A, A @ Q @ A.T + Q
            steps >>= 1
        return transition, symmetric(noise)


def discretise(A: Array, B: Array, Q: Array, dt: float) -> tuple[Array, Array, Array]:
    """Sample dx = (A x + B u) dt + dw, where w has intensity Q and u is held between samples.

    Van Loan's method needs exp(-A t), which overflows for a fast stable pole. So it is applied to a short
    part of the step, and the parts are then joined.
    """
    n, inputs = B.shape
    size = max(float(np.linalg.norm(A, order)) for order in (1, np.inf))
    if size * dt > _BADLY_SCALED:  # each halving loses a bit of the slow modes, and the units call for none
        even = in_units(A, exact(sizes_from(A * dt, np.ones(n))))
        size = min(size, max(float(np.linalg.norm(even, order)) for order in (1, np.inf)))
    halvings = math.ceil(math.log2(max(1.0, size * dt)))
    short = dt / 2**halvings
    blocks = _exponential(np.block([[-A, Q], [np.zeros((n, n)), A.T]]) * short)
    part = blocks[n:, n:].T
    transition, noise = repeat(part, part @ blocks[:n, n:], 2**halvings)
    held = _exponential(np.block([[A, B], [np.zeros((inputs, n + inputs))]]) * short)
    with np.errstate(over="ignore", invalid="ignore"):
        held = np.linalg.matrix_power(held, 2**halvings)
    return transition, held[:n, n:].copy(), noise


def _exponential(M: Array) -> Array:
    """By its series, for a block triangular M whose diagonal blocks have norm at most 1 in some units.

    SciPy's would do, but loading it adds half as much again to a sensor node's memory.
    """
    total = identity = np.eye(len(M))
    for order in range(24, 0, -1):
        total = identity + M @ total / order
    return total
