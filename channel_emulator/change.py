"""A user's change to the links, while they run."""

from dataclasses import dataclass

from pydantic import Field

from runtime.core import Event
from runtime.settings.section import Probability, Settings


class Change(Settings):
    """It replaces any earlier change. What is None is as the scenario has it."""

    loss: Probability | None = None
    delay: float | None = Field(default=None, ge=0, le=60)
    """These two are for data: independent loss, and a fixed delay in seconds."""
    cut: bool = False
    """Every link loses everything."""


@dataclass(frozen=True)
class Changed(Event):
    time: float
    """Seconds from step 0."""
    change: Change
