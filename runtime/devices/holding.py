"""`report = "change"`: a device that is silent still reads what it last said."""

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array

Flags = NDArray[np.bool_]


class Holding:
    """One device's values, each of which holds for up to `most` steps."""

    __slots__ = ("_most", "_steps", "_values")

    def __init__(self, width: int, most: int) -> None:
        self._most, self._steps, self._values = most, np.full(width, -np.inf), np.full(width, np.nan)

    def note(self, step: int, values: Array, spoken: Flags) -> None:
        """A value that is `spoken` of and is no reading, such as "unavailable", ends the one before."""
        newer = spoken & (step >= self._steps)
        self._steps[newer], self._values[newer] = step, values[newer]

    def at(self, step: int) -> Array | None:
        """What its silence in this step says, if anything."""
        values = np.where((self._steps < step) & (step <= self._steps + self._most), self._values, np.nan)
        return None if np.isnan(values).all() else values

    def forget(self) -> None:
        """We may have missed a change."""
        self._values[:] = np.nan


def held_from(steps: NDArray[np.int64], is_reading: Flags, length: int, most: int) -> NDArray[np.intp]:
    """The same rule for a whole log, given in order the steps at which one value is spoken of.

    For each step it gives the place of the value that holds there, or -1.
    """
    every = np.arange(length)
    last = np.searchsorted(steps, every, side="right") - 1
    age = every - np.append(steps, 0)[last]
    return np.where((age > 0) & (age <= most) & np.append(is_reading, False)[last], last, -1)
