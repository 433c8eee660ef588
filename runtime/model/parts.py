"""The parts of a model that have nothing to do with each other, and so can be estimated apart."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from runtime.model.model import Model


class Part(NamedTuple):
    states: NDArray[np.intp]
    outputs: NDArray[np.intp]


def unrelated_parts(model: Model) -> list[Part]:
    """A model with functions is one part. So are all that inputs reach, since those are lost together."""
    m, n = model.C.shape
    driven = model.B.any(axis=1)
    tied = np.eye(n + m, dtype=bool) | (model.noise[: n + m, : n + m] != 0) | (not model.is_linear)
    tied[:n, :n] |= (model.A != 0) | (model.P0 != 0) | np.outer(driven, driven)
    tied[n:, :n] |= model.C != 0
    if model.jumps:
        tied[:n, :n] |= model.jumps.covariance != 0
    tied |= tied.T
    for _ in range((n + m).bit_length()):
        tied = tied @ tied
    groups = (np.flatnonzero(tied[first]) for first in np.unique(tied.argmax(axis=1)))
    return [Part(group[group < n], group[group >= n] - n) for group in groups]
