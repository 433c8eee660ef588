"""The error of rounding a reading to a multiple of d, as white noise plus a first-order process.

It lasts while the value stays within one step of d. If the unrounded reading changes with a variance v
between two samples, their errors have the covariance

    c(v) = d^2 / (2 pi^2) * sum over k of exp(-2 pi^2 k^2 v / d^2) / k^2

The lasting part matches c one step apart, and where c has fallen from there by a factor of e.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.arrays import Array

_HARMONICS = np.arange(1.0, 201.0) ** 2
_SLIGHT = 0.01  # a lasting part below this share of the whole gets no state
LAGS = 2.0 ** np.arange(20)


class Rounding(NamedTuple):
    white: float
    lasting: float
    """These two are variances."""
    steps: float
    """The time constant of the lasting part."""


def rounding(d: float, changes: Array, *, is_driven: bool) -> Rounding:
    """`changes` are the variances of the unrounded reading's change over each of LAGS.

    A value that `is_driven`, by an input or a rate, may move much faster than its noise says. Its error is
    then white, so the white part gets the whole variance as well.
    """
    whole = d * d / 12
    decays = np.exp(-2 * np.pi**2 * np.minimum(changes / (d * d), 1e3)[:, None] * _HARMONICS)
    c = d * d / (2 * np.pi**2) * (decays / _HARMONICS).sum(axis=1)
    if c[0] < _SLIGHT * whole:
        return Rounding(whole, 0.0, 0.0)
    fallen = np.maximum.accumulate(np.log(c[0] / np.maximum(c, 1e-300 * c[0] + 5e-324)))
    steps = float(np.interp(1.0, fallen, LAGS)) - 1
    lasting = min(float(c[0] * np.exp(min(1 / steps, 10))), whole)
    return Rounding(whole if is_driven else whole - lasting, lasting, steps)


def spreads(A: Array, C: Array, Q: Array) -> Iterator[Array]:
    """For each of LAGS, the variance that the plant's noise gives each output over so many steps."""
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in LAGS:
            yield np.nan_to_num(((C @ Q) * C).sum(axis=1), nan=1e300, posinf=1e300)
            A, Q = A @ A, A @ Q @ A.T + Q
