"""What `farstate design` gives. docs/design.md has the meaning of each key."""

from typing import Literal, TypedDict

Matrix = list[list[float]]
Method = Literal["formula", "simulation"]
Axis = Literal["max_delay", "window"]
"""What a curve runs along."""


class Prediction(TypedDict):
    stable: bool | None
    predicted_mse: float | None
    predicted_is_bound: bool
    predicted_prior_trace: float | None


class Verdict(Prediction):
    kind: str
    max_delay: int
    predicted_mse_error: float | None
    method: Method | None
    bound_mse: float | None
    predicted_by_state: dict[str, float] | None
    advice: str
    assumes: list[str]


class WindowDetails(TypedDict, total=False):
    bound_trace: float | None


class Point(Prediction, WindowDetails, total=False):
    """On a curve against one of these two."""

    max_delay: int
    window: int
    predicted_mse_error: float | None
    """Of one that was simulated."""


class Curves(TypedDict, total=False):
    min_max_delay: int | None
    error_by_max_delay: list[Point]
    error_by_window: list[Point]


class BoundForProbability(TypedDict):
    probability: float
    bound_trace: float | None
    bound: Matrix | None


class ProbabilityForBound(TypedDict):
    bound_trace: float
    k_min: int | None
    k_max: int | None
    low: float
    high: float


class LinkForBoth(TypedDict):
    max_loss: float | None
    fail: float
    min_recover: float | None


class NackBounds(TypedDict):
    lower: float | None
    with_ack: float | None
    upper: float | None
    upper_holds: bool


class Details(TypedDict, total=False):
    """What only some kinds of estimator have."""

    gains: list[Matrix] | dict[str, Matrix] | None
    gains_by_history: list[Matrix] | None
    min_window: int
    bound_trace: float
    bound: Matrix
    bound_for_probability: BoundForProbability
    probability_for_bound: ProbabilityForBound
    link_for_both: LinkForBoth
    nack_bounds: NackBounds
    predicted_target_mse: float
    error_by_compensation: dict[str, float | None]
    zero_or_hold: Literal["zero", "hold", "depends"]


class EstimatorDesign(Verdict, Curves, Details): ...


class ControlVerdict(TypedDict):
    gain: Matrix
    horizon: int
    loss: float
    late: float
    predicted_cost: float | None
    predicted_cost_error: float | None
    method: Method | None
    assumes: list[str]
    warnings: list[str]
    stable: bool | None
    advice: str


class ModelFacts(TypedDict):
    spectral_radius: float
    observable: bool
    detectable: bool
    hidden: str | None
    min_window: int | None
    non_degenerate: bool


class LinkFacts(TypedDict):
    loss: float
    fail: float
    recover: float
    bursty: bool
    on_time: float
    delay_steps: dict[str, int]
    queue_full: dict[str, float]


class Moment(TypedDict):
    order: int
    arrival: float
    poisson_rate: float


class Critical(TypedDict):
    static_gain: float | None
    smart: float | None
    markov_recover: float | None
    poisson_rate: float | None
    moments: list[Moment]


class Sending(TypedDict):
    packets_per_second: float | None
    packets_per_second_error: float | None
    packet_bytes: int
    power: float | None


class Design(TypedDict):
    stable: bool | None
    model: ModelFacts
    link: LinkFacts
    sensors: dict[str, Sending]
    ideal_prior_trace: float | None
    ideal_mse: float | None
    least_mse: float | None
    critical: Critical
    control: ControlVerdict | None
    estimators: dict[str, EstimatorDesign]


def curve(entry: Curves, along: Axis) -> list[Point]:
    return entry.get("error_by_max_delay", []) if along == "max_delay" else entry.get("error_by_window", [])
