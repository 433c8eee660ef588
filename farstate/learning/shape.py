"""Covariances as functions of a few free numbers, which keep their zeros and their rank."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from runtime.arrays import Array

_LARGEST_BLOCK = 4  # whose correlations are fitted too


@dataclass(frozen=True)
class Entry:
    matrix: int
    """Its place among those that the shape was made from."""
    rows: tuple[int, ...]
    """The variances that it scales by its exponential; or the two whose correlation it sets."""
    is_correlation: bool = False


class Shape:
    """With all its numbers at 0, it gives the matrices that it was made from."""

    def __init__(self, *matrices: Array) -> None:
        self._given, self.entries = matrices, list[Entry]()
        for which, given in enumerate(self._given):
            labels, used = connected_components(given != 0)[1], given.diagonal() > 0
            for label in np.unique(labels[used]):
                rows = np.flatnonzero(labels == label).tolist()
                block = _correlations(given[np.ix_(rows, rows)])
                if np.linalg.eigvalsh(block)[0] < 1e-9:
                    self.entries.append(Entry(which, tuple(rows)))
                    continue
                self.entries += [Entry(which, (row,)) for row in rows]
                if block.all() and len(rows) <= _LARGEST_BLOCK:
                    self.entries += [Entry(which, (i, j), True) for i in rows for j in rows if j < i]

    def matrices(self, numbers: Array) -> list[Array]:
        found = []
        for which, given in enumerate(self._given):
            variances, shear = given.diagonal().copy(), np.eye(len(given))
            for entry, number in zip(self.entries, numbers, strict=True):
                if entry.matrix == which and entry.is_correlation:
                    shear[entry.rows] = np.sinh(number / 2)
                elif entry.matrix == which:
                    variances[[*entry.rows]] *= np.exp(number)
            found.append(
                _correlations(shear @ _correlations(given) @ shear.T)
                * np.sqrt(np.outer(variances, variances))
            )
        return found


def _correlations(covariance: Array) -> Array:
    deviations = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
    return np.asarray(covariance / np.outer(deviations, deviations))
