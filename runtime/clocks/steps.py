"""Where steps fall on a clock."""

import math
from dataclasses import dataclass

SECOND = 1_000_000_000


def nanoseconds(seconds: float) -> int:
    return round(seconds * SECOND)


@dataclass(frozen=True, slots=True)
class StepGrid:
    """Step k is sampled at origin + k dt. Instants are computed from k, so rounding never builds up."""

    dt: float
    origin: int = 0

    def time_of(self, step: int) -> int:
        return self.origin + nanoseconds(step * self.dt)

    def nearest(self, time: int) -> int:
        return math.floor((time - self.origin) / (self.dt * SECOND) + 0.5)

    def step_at(self, time: int) -> int:
        """The newest step sampled at or before `time`."""
        step = self.nearest(time)
        return step if self.time_of(step) <= time else step - 1


class Punctuality:
    """Counts the things that a node did more than a quarter of a step after they were due."""

    def __init__(self, dt: float) -> None:
        self._tolerance = nanoseconds(dt / 4)
        self._worst = 0
        self.late = 0

    def note(self, due: int, now: int) -> None:
        self.late += now - due > self._tolerance
        self._worst = max(self._worst, now - due)

    @property
    def worst(self) -> float:
        """The greatest lateness, in seconds."""
        return self._worst / SECOND
