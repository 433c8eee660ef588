"""The [[expect]] tables."""

import math
from typing import Any, Self

from pydantic import Field, model_validator

from runtime.errors import InputError
from runtime.settings.section import Duration, Settings
from runtime.units import quantity, seconds

FAULTS = ("delay", "jitter", "loss", "outage")
_MARGINS = [f"margins.{fault}.passes" for fault in FAULTS]


class Expectation(Settings):
    name: str | None = Field(default=None, pattern=r"^[^\x00-\x1f\x7f]{1,200}$")
    min: float | None = None
    max: float | None = None
    value: str | None = None
    signal: str | None = None
    estimator: str | None = None
    start: Duration = Field(default=0.0, alias="from")
    to: Duration | None = None

    @model_validator(mode="before")
    @classmethod
    def _margins_take_units(cls, table: Any) -> Any:
        if not (
            isinstance(table, dict) and table.get("value") in _MARGINS and isinstance(table.get("min"), str)
        ):
            return table
        least = quantity(table["min"], {"%": 0.01}) if "loss" in table["value"] else seconds(table["min"])
        return table if least is None else table | {"min": least}

    @model_validator(mode="after")
    def _is_one_check(self) -> Self:
        if (self.value is None) == (self.signal is None):
            raise InputError('expected either value, as in "control.cost", or signal, as in "truth.angle"')
        if self.min is None and self.max is None:
            raise InputError("expected min, max or both")
        if self.limits[0] > self.limits[1]:
            raise InputError(f"expected min <= max, found {self.min:g} and {self.max:g}")
        if self.value and self.model_fields_set & {"start", "to", "estimator"}:
            raise InputError("from, to and estimator go with a signal; a value is of the whole run")
        if self.is_of_a_margin and (self.value not in _MARGINS or self.max is not None):
            raise InputError(f"a margin takes min, and a value that is one of {', '.join(_MARGINS)}")
        return self

    @property
    def is_of_a_margin(self) -> bool:
        return (self.value or "").startswith("margin")

    @property
    def fault(self) -> str:
        """Of a margin."""
        return (self.value or "").split(".")[1]

    @property
    def limits(self) -> tuple[float, float]:
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    @property
    def wanted(self) -> str:
        """In words."""
        if self.min is None or self.max is None:
            return f"at most {self.max:g}" if self.min is None else f"at least {self.min:g}"
        return f"from {self.min:g} to {self.max:g}"

    @property
    def title(self) -> str:
        return self.name or self.value or self.signal or ""
