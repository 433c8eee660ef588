"""What `farstate compare` gives, and what each run gives to it. docs/compare.md explains each key."""

from typing import Any, Literal, NamedTuple, NotRequired, TypedDict, cast

Score = Literal["mse", "cost"]


class SensorResult(TypedDict):
    mean_age: float | None
    peak_age: float | None
    packets: float | None
    bytes: float | None
    energy: float | None


class EstimatorResult(TypedDict):
    mse: float | None
    mean_trace: float | None
    nees: float | None
    age: float
    peak_age: float
    sensors: dict[str, SensorResult]
    errors: list[tuple[int, int]]
    """A histogram: each bin, and its count."""
    within_bound: NotRequired[float]
    rms_by_state: NotRequired[dict[str, float | None]]


class RunResult(TypedDict):
    packets_per_second: float
    bytes_per_second: float
    late_ticks: int
    cost: float | None
    passed: bool | None
    metrics: dict[str, float | None]
    energy: float | None
    estimators: dict[str, EstimatorResult]
    course: NotRequired[list[float | None]]
    """Figures that would differ in another run: of its inputs, its expectations and its errors."""


class Failure(NamedTuple):
    cause: str


Outcome = RunResult | Failure


class Interval(TypedDict):
    mean: float | None
    low: float | None
    high: float | None


class Label(TypedDict):
    variant: str
    estimator: str


class Row(Label):
    sweep: dict[str, Any]
    mse: float | None
    mse_low: float | None
    mse_high: float | None
    baseline: Label | None
    difference: float | None
    difference_low: float | None
    difference_high: float | None
    rms_by_state: dict[str, float | None]
    error_p99: float | None
    predicted_mse: float | None
    predicted_is_bound: bool
    predicted_mse_error: float | None
    method: str | None
    stable: bool | None
    assumes: list[str]
    mean_trace: float | None
    nees: float | None
    age: float | None
    peak_age: float | None
    energy: float | None
    sensors: dict[str, SensorResult]
    packets_per_second: float | None
    bytes_per_second: float | None
    late_ticks: int | None
    cost: float | None
    cost_low: float | None
    cost_high: float | None
    predicted_cost: float | None
    predicted_cost_error: float | None
    loop_stable: bool | None
    passed: float | None
    passed_low: float | None
    passed_high: float | None
    metrics: dict[str, Interval]
    failed_runs: int
    failure: str | None
    notes: list[str]
    within_bound: NotRequired[float | None]
    within_bound_low: NotRequired[float | None]
    within_bound_high: NotRequired[float | None]
    predicted_within_low: NotRequired[float]
    predicted_within_high: NotRequired[float]


class Choosing(TypedDict):
    minimise: str
    max: dict[str, float]
    min: dict[str, float]


class Comparison(TypedDict):
    title: str
    version: str
    runs: int
    reused_runs: int
    warm_up: int
    seed: int
    live: bool
    score: Score
    notes: list[str]
    links: list[str]
    results: list[Row]
    choose: Choosing | None
    choice: Row | None


def sensor_figure(key: str) -> tuple[str, str] | None:
    """The sensor and the figure of a key such as "sensors.tank.energy"."""
    name, _, figure = key.removeprefix("sensors.").rpartition(".")
    return (name, figure) if key.startswith("sensors.") and figure in SensorResult.__annotations__ else None


def figure_of(row: Row, key: str) -> float | None:
    """For a table or a plot that treats several of a row's numbers alike."""
    if of_a_sensor := sensor_figure(key):
        return (
            cast(dict[str, dict[str, float | None]], row["sensors"])
            .get(of_a_sensor[0], {})
            .get(of_a_sensor[1])
        )
    value = row.get(key)
    assert key in Row.__annotations__ and (value is None or isinstance(value, int | float))
    return value
