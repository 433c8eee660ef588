"""A unit of its own for each state, so that no rank test or threshold depends on the user's units.

A *size* here is such a unit. In those units A is A[i, j] sizes[j] / sizes[i], and none of its entries is much
more than 1. If the user changes the unit of a state, its size changes by just that factor.
"""

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array

_ROUNDING_SQUARED = 1e-28
_SWEEPS = 8
_LEAST, _MOST = 1e-105, 1e105


def in_units(A: Array, sizes: Array) -> Array:
    return np.asarray(A * (sizes / sizes[:, None]))


def exact(sizes: Array) -> Array:
    """The nearest powers of two, by which scaling rounds nothing."""
    return np.asarray(np.exp2(np.rint(np.log2(sizes))))


def groups(tied: NDArray[np.bool_]) -> list[NDArray[np.intp]]:
    """The sets of places that a chain of ties joins."""
    tied = tied | tied.T | np.eye(len(tied), dtype=bool)
    for _ in range(len(tied).bit_length()):
        tied = tied @ tied
    return [np.flatnonzero(tied[first]) for first in np.unique(tied.argmax(axis=1))]


def reach(A: Array, seeds: Array) -> Array:
    """How far each state is moved by the strongest chain of couplings, when each starts at its seed.

    `seeds` may be a stack of rows. The result is 0 for a state that no chain reaches.
    """
    couplings = np.abs(A)
    np.fill_diagonal(couplings, 1)
    found, has_settled = _spread(couplings, seeds)
    if not has_settled:  # some loop of couplings amplifies
        for group in groups(couplings > 0):
            block = np.ix_(group, group)
            couplings[block] /= np.abs(np.linalg.eigvals(couplings[block])).max()
        np.fill_diagonal(couplings, 1)
        found = _spread(couplings, seeds)[0]
    return found


def _spread(couplings: Array, sizes: Array) -> tuple[Array, bool]:
    for _ in range(len(couplings)):
        before, sizes = sizes, np.minimum((couplings * sizes[..., None, :]).max(axis=-1), _MOST)
        if (sizes <= before * (1 + 1e-6)).all():
            return sizes, True
    return sizes, False


def sizes_from(A: Array, seeds: Array) -> Array:
    """Their reach. A state beyond it gets the size at which it would move the others by theirs."""
    sizes = reach(A, seeds)
    for _ in range(len(A)):
        if (known := sizes > 0).all():
            break
        backward = reach(A.T, known / np.where(known, sizes, 1))
        found = np.where(known, sizes, (backward > 0) / np.where(backward > 0, backward, 1))
        if not found[~known].any():  # nothing ties these to the rest, so any size will do for one
            found[known.argmin()] = 1
        sizes = reach(A, found)
    return np.maximum(sizes, _LEAST)


def balanced(A: Array, C: Array) -> tuple[Array, Array, Array]:
    """A and C, and the sizes, for which the outputs show each state that they show at all equally well."""
    diagonal = np.abs(A.diagonal())
    with np.errstate(over="ignore"):
        loops = np.abs(A * A.T)
        # Such a pair is what rounding leaves of an oscillation that is sampled every half turn.
        A = np.where((loops > 0) & (loops < _ROUNDING_SQUARED * np.outer(diagonal, diagonal)), 0, A)
    shown = _column_sizes(reach(A.T, np.abs(C)))
    sizes = exact(1 / sizes_from(A.T, shown))
    return in_units(A, sizes), C * sizes, sizes


def _column_sizes(M: Array) -> Array:
    """The largest entry of each column of M >= 0, once its rows have been brought to a like size."""
    rows, columns = np.nonzero(M)
    if M.any(axis=1).sum() > 1:
        # Least squares on the logarithms leaves no trace of the units, and the sweeps then undo the pull of
        # any tiny entry.
        picks = np.eye(sum(M.shape))
        fit = np.linalg.lstsq(picks[rows] + picks[len(M) + columns], np.log(M[rows, columns]), rcond=None)[0]
        M = M / np.exp(fit[: len(M), None])
        for _ in range(_SWEEPS):
            largest = (M / np.maximum(M.max(axis=0), 1e-300)).max(axis=1, keepdims=True)
            M = M / np.where(largest > 0, largest, 1)
    return np.asarray(M.max(axis=0, initial=0))


def sizes_in_noise(A: Array, C: Array, Q: Array, R: Array) -> Array:
    """For each state, the more of how far a step's noise moves it, and how finely a few readings show it."""
    shaken = reach(A, np.sqrt(np.abs(Q.diagonal())))
    surprise = np.maximum(np.sqrt(np.abs(R.diagonal())), (np.abs(C) * shaken).max(axis=1))
    sight = reach(A.T, (np.abs(C) / np.where(surprise > 0, surprise, np.inf)[:, None]).max(axis=0))
    return sizes_from(A, np.maximum(shaken, (sight > 0) / np.maximum(sight, 1 / _MOST)))
