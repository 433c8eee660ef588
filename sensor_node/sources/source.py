"""What the sensor node needs of a source of readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from runtime.arrays import Array
from runtime.core import Counts
from runtime.tables.log import LogReport

SourceReport = LogReport | Counts | None
"""Of a log; of a live source; or of a simulation, which has nothing to tell."""


@dataclass(slots=True)
class Observation:
    readings: Sequence[Array]
    """Each as long as the model's outputs, with NaN for what was not measured."""
    truth: Array | None = None
    """The states and then the targets, with NaN for those not known."""
    u: Array | None = None
    """The input from this step to the next, if the source records that itself."""


class Source(Protocol):
    def observe(self, step: int) -> Observation:
        """Called once for each step, in order."""

    def drive(self, u: Array) -> None:
        """The input that acted since the step last observed."""

    def report(self) -> SourceReport: ...
