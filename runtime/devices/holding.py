"""`report = "change"`: a device that is silent still reads what it last said."""

import math

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array

Flags = NDArray[np.bool_]


LATE_CHANGE = (
    "a change came late, and the silence before it had been taken to mean the old value, so estimates will "
    "lag; set sensor.latency to the longest that a change may take"
)


class Holding:
    """One device's values, each of which holds for up to `most` steps.

    Silence is believed only after the `latency`, in steps, within which a change might still come.
    """

    __slots__ = ("_believed", "_most", "_steps", "_values", "_wait")

    def __init__(self, width: int, most: int, latency: float) -> None:
        self._most, self._steps, self._values = most, np.full(width, -np.inf), np.full(width, np.nan)
        self._wait, self._believed = math.ceil(latency + 0.5) if latency else 0, -math.inf

    def note(self, step: int, values: Array, spoken: Flags) -> bool:
        """A value that is `spoken` of and is no reading, such as "unavailable", ends the one before.

        False if later silence has already been believed, wrongly.
        """
        newer = spoken & (step >= self._steps)
        is_in_time = step >= self._believed or not (np.abs(values - self._values)[newer] > 0).any()
        self._steps[newer], self._values[newer] = step, values[newer]
        return is_in_time

    def by(self, present: int) -> tuple[int, Array | None]:
        """The step whose silence can now be believed, and what that says, if anything."""
        step = present - self._wait
        values = np.where((self._steps < step) & (step <= self._steps + self._most), self._values, np.nan)
        if np.isnan(values).all():
            return step, None
        self._believed = step
        return step, values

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
