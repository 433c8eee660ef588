"""What `farstate learn --json` prints."""

from typing import Any, Literal, TypedDict

Noise = Literal["white", "outliers", "jumps", "coloured"]
"""What the noise was found to be. Of several kinds, it is the last."""


class Interval(TypedDict):
    name: str
    value: float
    low: float
    high: float | None
    """None if the log sets no limit."""


class Judgement(TypedDict):
    """On the end of the log, with values that were fitted to the rest."""

    steps: int
    steps_ahead: int
    rms: float
    rms_before: float | None
    rms_of_last_reading: float
    score: float
    score_before: float | None
    """The mean log-likelihood of a reading, which also judges the error bars."""
    better_than_before: bool | None
    better_than_last_reading: bool


class TruthJudgement(TypedDict):
    """Likewise, of the estimates against the truth."""

    steps: int
    inside: float
    rms: float


class Check(TypedDict):
    """On a second log."""

    steps: int
    coverage: dict[str, float]
    simulation_rms: float | None
    passes: bool


class Learnt(TypedDict):
    Q: list[list[float]]
    R: list[list[float]]
    log_likelihood: float
    noise: Noise
    further: dict[str, Any]
    """The other keys of [model] that were learnt."""
    model: str | None
    """In words, if it was chosen here."""
    simulation_rms: float | None
    """Of a model that is driven by the inputs alone."""
    gains: list[list[float]] | None
    """With inputs: the steady change of each output, a row each, for a unit change of each input."""
    resting: list[float] | None
    """The outputs at which it settles with every input at 0."""
    time_constants: list[float] | None
    """In seconds, the longest first."""
    intervals: list[Interval]
    check: Check | None
    judgement: Judgement | None
    coverage: dict[str, float]
    truth: TruthJudgement | None
    usable: bool
    notes: list[str]
    toml: str
