"""What `farstate learn --json` prints."""

from typing import Literal, TypedDict

Noise = Literal["white", "outliers", "coloured"]
"""What the noise was found to be, which decides how it was fitted."""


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


class Learnt(TypedDict):
    Q: list[list[float]]
    R: list[list[float]]
    log_likelihood: float
    noise: Noise
    model: str | None
    """In words, if it was chosen here."""
    simulation_rms: float | None
    """Of a model that is driven by the inputs alone."""
    intervals: list[Interval]
    judgement: Judgement | None
    notes: list[str]
    toml: str
