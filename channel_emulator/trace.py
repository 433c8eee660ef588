"""Delays measured on a real link, to be replayed."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field, model_validator

from runtime import limits
from runtime.arrays import Array
from runtime.errors import InputError
from runtime.scenario.settings import File, Settings
from runtime.scenario.units import TIME_UNITS
from runtime.tables.reader import Table, read_table
from runtime.tables.timestamps import TimeUnit, unit_in_name


class Trace(Settings):
    """Packet i gets the delay in row i, and is lost if that is blank. After the last row comes the first."""

    path: File
    column: str | None = None
    unit: TimeUnit | None = None
    scale: float = Field(default=1.0, gt=0, le=1e6)

    @model_validator(mode="wrap")
    @classmethod
    def _bare_path(cls, value: Any, handler: Any) -> Any:
        return handler({"path": value} if isinstance(value, str) else value)

    @cached_property
    def delays(self) -> Array:
        """Seconds, with infinity for a lost packet."""
        table = read_table(self.path)
        column = self.column or _delay_column(table)
        values = table.numbers(column)
        unit = self.unit or unit_in_name(column)
        if unit is None:
            raise InputError(
                f'{self.path}: column {column!r} names no unit; give the trace one, as in unit = "ms"'
            )
        for row in np.flatnonzero((values < 0) | ((values > limits.MAGNITUDE) & (values < np.inf)))[:1]:
            raise table.fault(int(row), column, "a delay of 0 or more, or a blank for a lost packet")
        return np.where(np.isnan(values), np.inf, values * TIME_UNITS[unit] * self.scale)


def _delay_column(table: Table) -> str:
    likely = [
        name for name in table.header if any(word in name.lower() for word in ("delay", "latency", "rtt"))
    ]
    for candidates in (table.header, likely):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(
        f"{table.path}: cannot tell which of {', '.join(map(repr, table.header))} holds the delays; "
        "write trace = { path = ..., column = ... }"
    )
