"""Telling a log of changes from a log of samples."""

import numpy as np
from scipy.special import gammaincc

from farstate.learning import columns
from runtime.arrays import Array

_LONG = 5  # usual intervals
_FEWEST = 20  # readings
SURE, POSSIBLE = 0.002, 0.1  # for the chance below


def chance_of_samples(steps: Array, values: Array) -> float:
    """That a sensor which is sampled, and whose log merely has gaps, would look as much like one of changes.

    Such a log never repeats a value, however coarse they are. And over a long silence it moves no further
    than from one row to the next.
    """
    changes, gaps = np.abs(np.diff(values)), np.diff(steps)
    if (
        len(values) < _FEWEST
        or not changes.all()
        or not (usual := np.quantile(gaps[gaps > 0], 0.25) if gaps.any() else 0)
    ):
        return 1.0
    if not (gaps >= 2 * usual).any():
        return 1.0
    chances = []
    for row in np.flatnonzero(gaps >= _LONG * usual)[:50]:
        apart = min(int(gaps[row] / usual), len(values) // 4)
        chances.append(
            (np.sum(np.abs(values[apart:] - values[:-apart]) <= changes[row]) + 1) / (len(values) - apart + 1)
        )
    quiet = gammaincc(len(chances), -np.log(chances).sum()) if chances else 1.0  # by Fisher's method
    # With any noise, no change at all is at least as common as a change of one step either way.
    grid = columns.resolution(values)
    repeats = np.sum(changes < 1.5 * grid) / 2
    return float(min(quiet, np.exp(-repeats)))
