"""Where steps fall on a clock."""

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

from runtime.core import Timing

SECOND = 1_000_000_000


def nanoseconds(seconds: float) -> int:
    return round(seconds * SECOND)


@dataclass(slots=True)
class StepGrid:
    """Step k is sampled at origin + k dt. Instants are computed from k, so rounding never builds up."""

    dt: float
    origin: int = 0

    def time_of(self, step: int) -> int:
        return self.origin + round(step * self.dt * SECOND)

    def nearest(self, time: int) -> int:
        return math.floor((time - self.origin) / (self.dt * SECOND) + 0.5)

    def step_at(self, time: int) -> int:
        """The newest step sampled at or before `time`."""
        step = self.nearest(time)
        return step if self.time_of(step) <= time else step - 1


class EpochGrid:
    """Step k is k dt after the Unix epoch. Such counts are too large for floats to keep their nanoseconds."""

    def __init__(self, dt: float) -> None:
        self._times, self._per = (Fraction(repr(dt)) * SECOND).as_integer_ratio()

    def time_of(self, step: int) -> int:
        return step * self._times // self._per

    def nearest(self, time: int) -> int:
        return (2 * time * self._per + self._times) // (2 * self._times)

    def step_at(self, time: int) -> int:
        return time * self._per // self._times


class Punctuality:
    """How late a node does things. It counts those more than a quarter of a step late."""

    def __init__(self, dt: float) -> None:
        self._tolerance = nanoseconds(dt / 4)
        self._worst = 0
        self._late = 0
        self._counts: defaultdict[int, int] = defaultdict(int)  # by lateness, cut to its first six bits

    def note(self, due: int, now: int) -> None:
        if not (lateness := now - due):
            self._counts[0] += 1
            return
        if lateness > self._tolerance:
            self._late += 1
        if lateness > self._worst:
            self._worst = lateness
        shift = (lateness >> 6).bit_length()
        self._counts[lateness >> shift << shift] += 1

    def report(self) -> Timing:
        half, median = sum(self._counts.values()) / 2, 0
        for median in sorted(self._counts):
            if (half := half - self._counts[median]) <= 0:
                break
        return {
            "late": self._late,
            "median_lateness": median / SECOND,
            "worst_lateness": self._worst / SECOND,
        }
