"""The parts of a model that have nothing to do with each other, and so can be estimated apart."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from runtime.balancing import groups
from runtime.model.model import Model


class Part(NamedTuple):
    states: NDArray[np.intp]
    outputs: NDArray[np.intp]


def unrelated_parts(
    model: Model, *, inputs_tie: bool = True, together: Iterable[Sequence[int]] = ()
) -> list[Part]:
    """A model with functions is one part. If `inputs_tie`, so is all that the inputs reach.

    Each of `together` has outputs that belong to one part.
    """
    m, n = model.C.shape
    driven = model.B.any(axis=1) & inputs_tie
    tied = (model.noise[: n + m, : n + m] != 0) | (not model.is_linear)
    tied[:n, :n] |= (model.A != 0) | (model.P0 != 0) | np.outer(driven, driven)
    tied[n:, :n] |= model.C != 0
    for outputs in together:
        tied[n + outputs[0], n + np.array(outputs)] = True
    if model.jumps:
        tied[:n, :n] |= model.jumps.covariance != 0
    return [Part(group[group < n], group[group >= n] - n) for group in groups(tied)]
