"""What the estimator node tells of itself. docs/commands.md has the meaning of each key."""

from typing import TypedDict

from runtime.core import Counts, NodeReport


class PacketCounts(TypedDict):
    kind: str
    max_delay: int
    nis: float | None
    used: int
    rejected: Counts
    infinite_values: int


class HealthReport(TypedDict):
    recent_nis: float | None
    faults: dict[str, str]


class EstimatorCounts(PacketCounts, HealthReport): ...


class ClockReport(TypedDict):
    offset: float
    drift_ppm: float
    round_trip: float | None


class Hearing(TypedDict):
    """Of one sensor."""

    heard: int | None
    age: int | None
    mean_age: float | None
    peak_age: float | None
    clock: ClockReport | None


class EstimatorReport(NodeReport):
    steps: int
    sent: Counts
    estimators: dict[str, EstimatorCounts]
    probe_replies: int
    sensors: dict[str, Hearing]
    fates: dict[str, Counts]
    controller: Counts | None
