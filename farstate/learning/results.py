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
    intervals: list[Interval]
    judgement: Judgement | None
    coverage: dict[str, float]
    truth: TruthJudgement | None
    usable: bool
    notes: list[str]
    toml: str
