"""Q and R as functions of a few free numbers, which keep their zeros and their rank."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from runtime.arrays import Array

_LARGEST_BLOCK = 4  # whose correlations are fitted too


@dataclass(frozen=True)
class Entry:
    matrix: int
    """0 for Q, and 1 for R."""
    rows: tuple[int, ...]
    """The variances that it scales by its exponential; or the two whose correlation it sets."""
    is_correlation: bool = False


class Shape:
    """With all its numbers at 0, it gives the matrices that it was made from.

    If `tied`, variances that were equal stay so.
    """

    def __init__(self, Q: Array, R: Array, *, tied: bool = False) -> None:
        self._given, self.entries = (Q, R), list[Entry]()
        for which, given in enumerate(self._given):
            labels, used = connected_components(given != 0)[1], given.diagonal() > 0
            groups: dict[float, list[int]] = {}
            for label in np.unique(labels[used]):
                rows = np.flatnonzero(labels == label).tolist()
                block = _correlations(given[np.ix_(rows, rows)])
                if np.linalg.eigvalsh(block)[0] < 1e-9:
                    self.entries.append(Entry(which, tuple(rows)))
                    continue
                for row in rows:
                    groups.setdefault(given[row, row] if tied else row, []).append(row)
                if block.all() and len(rows) <= _LARGEST_BLOCK and not tied:
                    self.entries += [Entry(which, (i, j), True) for i in rows for j in rows if j < i]
            self.entries += [Entry(which, tuple(rows)) for rows in groups.values()]

    def matrices(self, numbers: Array) -> tuple[Array, Array]:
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
        return found[0], found[1]

    def scaling(self, Q: float, R: float) -> Array:
        """The numbers that multiply each matrix by these."""
        return np.array(
            [0 if entry.is_correlation else np.log((Q, R)[entry.matrix]) for entry in self.entries]
        )


def _correlations(covariance: Array) -> Array:
    deviations = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
    return np.asarray(covariance / np.outer(deviations, deviations))
