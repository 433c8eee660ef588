"""What a fit finds. docs/links.md has the meaning of each key."""

from dataclasses import dataclass
from typing import Generic, TypedDict, TypeVar

Table = dict[str, object]
"""Keys of a scenario."""
Figures = TypeVar("Figures")


class LossFigures(TypedDict):
    sent: int
    lost: int
    loss: float
    bursts: int
    mean_burst: float | None
    longest_burst: int
    fail: float | None
    fail_interval: list[float] | None
    recover: float | None
    recover_interval: list[float] | None
    bursty: bool


class DelayFigures(TypedDict):
    delay_ms: dict[str, float] | None
    delay_autocorrelation: float | None


class LinkFit(LossFigures, DelayFigures):
    duplicates: int
    misfits: list[str]
    notes: list[str]
    channel: Table
    toml: str
    replay_toml: str


@dataclass(frozen=True)
class PartFit(Generic[Figures]):
    """Of a link's losses, or of its delays."""

    figures: Figures
    setting: Table | None
    """For the scenario, if there is anything to imitate."""
    misfit: str | None
    """How the measurements differ from what that setting would give."""
