"""[choose]: the cheapest variant that meets the limits."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field, PlainSerializer, ValidatorFunctionWrapHandler, WrapValidator

from farstate.experiments.results import Row, figure_of, sensor_figure
from runtime.settings.section import Settings

_OfARow = Literal[
    "mse",
    "cost",
    "error_p99",
    "age",
    "peak_age",
    "energy",
    "nees",
    "bytes_per_second",
    "packets_per_second",
    "passed",
    "within_bound",
]


def _figure(key: object, check: ValidatorFunctionWrapHandler) -> object:
    return key if isinstance(key, str) and sensor_figure(key) else check(key)


Figure = Annotated[_OfARow, WrapValidator(_figure), PlainSerializer(str)]
"""A figure of a row, or one of a sensor's such as "sensors.tank.energy"."""


class ChooseSettings(Settings):
    minimise: Figure = "bytes_per_second"
    max: dict[Figure, float] = Field(default_factory=dict)
    min: dict[Figure, float] = Field(default_factory=dict)


def choose(rows: Sequence[Row], settings: ChooseSettings) -> Row | None:
    """Of rows that tie, the first wins.

    One that is known to be unstable never does, whatever its runs showed.
    """

    def meets(row: Row) -> bool:
        highs = [(_cautious(row, key, "high"), limit) for key, limit in settings.max.items()]
        lows = [(_cautious(row, key, "low"), limit) for key, limit in settings.min.items()]
        within = all(v is not None and v <= limit for v, limit in highs) and all(
            v is not None and v >= limit for v, limit in lows
        )
        return (
            within
            and False not in (row["stable"], row["loop_stable"])
            and figure_of(row, settings.minimise) is not None
        )

    return min(filter(meets, rows), key=lambda row: figure_of(row, settings.minimise) or 0.0, default=None)


def _cautious(row: Row, key: str, end: str) -> float | None:
    return figure_of(row, f"{key}_{end}" if f"{key}_{end}" in Row.__annotations__ else key)
