"""What `farstate margin --json` prints. docs/bench.md explains each key."""

from typing import NotRequired, TypedDict

from farstate.scoring.results import Outcome


class Level(TypedDict):
    level: float
    runs: int
    passed: int


class Margin(TypedDict):
    """Levels are in seconds, or for loss a share."""

    passes: float | None
    """None if the scenario fails as it is."""
    fails: float | None
    at: NotRequired[float | None]
    seed: int | None
    failure: str | None
    """These two are of a run that failed at `fails`."""
    tried: list[Level]


class Margins(TypedDict):
    scenario: str
    links: list[str]
    runs: int
    seed: int
    total_runs: int
    failing_seeds: list[int]
    """Those that fail with no fault added. If they are few, the margins are of the others."""
    least_share: float
    """Of runs that pass at `passes`, with 95% confidence."""
    margins: dict[str, Margin]
    expectations: list[Outcome]
    """Those that require a margin."""
    passed: bool
