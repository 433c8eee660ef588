"""The summary of a run, as `--json` gives it. docs/commands.md has the meaning of each key."""

from typing import NotRequired, TypedDict

from channel_emulator.core import ChangeReport
from estimator_node.report import EstimatorCounts, Hearing
from runtime.core import Counts, Timing
from sensor_node.sources.source import SourceReport


class StateScore(TypedDict):
    rms: float | None
    claimed_rms: float | None
    inside: float | None
    """None for a state that the model takes to be known exactly, which the NEES leaves out too."""


class ScoreReport(TypedDict):
    mse: float | None
    mse_error: float | None
    rms: float | None
    claimed_mse: float | None
    mean_trace: float | None
    nees: float | None
    nees_error: float | None
    scored_steps: int
    stale_steps: int
    status: str
    by_state: dict[str, StateScore]
    target_mse: NotRequired[float | None]


class Expected(TypedDict):
    stable: bool | None
    predicted_mse: float | None
    predicted_is_bound: bool
    predicted_mse_error: float | None
    method: str | None
    bound_mse: float | None
    predicted_by_state: dict[str, float] | None
    assumes: list[str]


class ScoredCounts(ScoreReport, EstimatorCounts): ...


class EstimatorSummary(ScoredCounts, Expected): ...


class ControlScore(TypedDict):
    cost: float | None
    cost_error: float | None
    tracking_rms: float | None
    tracking_by_name: dict[str, float]
    has_set_points: bool
    applied: float | None
    saturated: float | None


class ControlSummary(ControlScore):
    predicted_cost: float | None
    predicted_cost_error: float | None
    stable: bool | None


class SensorSummary(Hearing):
    source: SourceReport
    packets: int | None
    bytes: int | None
    energy: float | None


class LinkSummary(TypedDict, total=False):
    """A link has the counts of the nodes that took part, and its transport may add others."""

    sent: int
    dropped: int
    delivered: int
    bytes: int
    duplicated: int
    corrupted: int
    queue_full: int
    collided: int
    retransmitted: int
    kernel_dropped: int
    send_failed: int
    queue_dropped: int
    unsent: int
    used: int
    rejected: Counts


class Outcome(TypedDict):
    """Of one [[expect]]."""

    name: str
    holds: bool
    found: float | None
    """The value that was furthest outside the limits, or nearest to one. None if there was none."""
    time: float | None
    wanted: str


class EventSummary(TypedDict):
    start: float
    end: float | None
    links: list[str] | None
    cut: bool
    fault: str | None
    """In words, if it is of a sensor or an actuator."""


class Summary(TypedDict):
    steps: int
    late_ticks: int
    dt: float
    seed: int
    timing: dict[str, Timing]
    sensors: dict[str, SensorSummary]
    controller: Counts | None
    links: dict[str, LinkSummary]
    probe_replies: int
    changes: list[ChangeReport]
    states: list[str]
    scored_states: list[str]
    estimators: dict[str, EstimatorSummary]
    control: ControlSummary | None
    runaway: str | None
    warnings: list[str]
    events: list[EventSummary]
    expectations: list[Outcome]


def numbers_of(link: LinkSummary) -> Counts:
    """All but `rejected`."""
    return {key: count for key, count in link.items() if isinstance(count, int)}
