"""Time columns, read exactly: a float cannot hold epoch nanoseconds."""

import re
from collections.abc import Sequence
from datetime import tzinfo
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array
from runtime.tables.dates import LOOKS_LIKE, BadDate, DateOrder, read_dates
from runtime.tables.table import Table
from runtime.tables.table import TimeUnit as TimeUnit

Times = NDArray[Any]
"""Whole nanoseconds. Those too large for 64 bits are Python's own integers."""

NANOSECONDS = {
    "s": 10**9,
    "ms": 10**6,
    "us": 10**3,
    "ns": 1,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
    "d": 86_400 * 10**9,
}
_NAMES_A_TIME = re.compile(
    r"((.*[^a-z])?(time|(time)?stamp|date(time)?|epoch|ts)|t|millis|micros|secs?|seconds|ms|x_value)"
    r"([ _]?[(\[]?([mnuµ]?s|sec|seconds|min|h|utc)[)\]]?)?"
)
_EXACT_AS_FLOATS = 2**50


def holds_dates(table: Table, name: str) -> bool:
    return bool(LOOKS_LIKE.match(table.cells(name)[len(table) // 2][:100]))


def time_column(table: Table) -> str | None:
    """The first that is named like one, or else that holds dates. One that hardly changes comes last."""
    once = [name for name in table.header if table.header.count(name) == 1]
    named = [
        name for name in once if _NAMES_A_TIME.fullmatch(name.lower()) and name not in ("_start", "_stop")
    ]
    found = named or [name for name in once if holds_dates(table, name)]
    changes = [len({*table.cells(name)[:1000]}) for name in found] if len(found) > 1 else [1] * len(found)
    return next((name for name, count in zip(found, changes, strict=True) if 2 * count > max(changes)), None)


def timestamps(
    table: Table, name: str, unit: TimeUnit | None, order: DateOrder | None = None, zone: tzinfo | None = None
) -> Times:
    """Without `unit`, the column's name or else its magnitude decides."""
    if holds_dates(table, name):
        try:
            return _as_times(read_dates(table.cells(name), order, zone))
        except BadDate as bad:
            raise table.fault(bad.row, name, bad.expected) from None
    values = table.numbers(name)
    if not (is_time := np.abs(values) < 1e20).all():
        raise table.fault(int(is_time.argmin()), name, "a time")
    factor = NANOSECONDS[unit or table.time_unit(name) or epoch_unit(float(np.median(values)))]
    if np.abs(values).max() * factor < _EXACT_AS_FLOATS:
        return np.rint(values * factor).astype(np.int64)
    pairs = zip(table.numerals(name), values.tolist(), strict=True)
    return _as_times([round(Decimal(text) * factor) if value else 0 for text, value in pairs])


def epoch_unit(typical: float) -> TimeUnit:
    """Each unit covers the years 1973 to 5138. Anything smaller is seconds, from whatever origin."""
    return "ns" if typical >= 1e17 else "us" if typical >= 1e14 else "ms" if typical >= 1e11 else "s"


def usual_interval(values: Array | Times) -> float:
    """Between neighbours that differ. 0 if none do."""
    intervals = np.diff(np.unique(values))
    return float(np.sort(intervals)[(len(intervals) - 1) // 2]) if len(intervals) else 0.0


def are_serial_dates(values: Array, dt: float) -> bool:
    """Whether they are a spreadsheet's days, from 1954 to 2119. As seconds they would crowd into one step."""
    interval = usual_interval(values)
    return bool(
        values.min() > 20_000
        and values.max() < 80_000
        and 0 < interval < dt / 100
        and interval * 86_400 > dt / 100
    )


def _as_times(values: Sequence[int]) -> Times:
    return np.array(values, np.int64 if max(-min(values), max(values)) < 2**62 else object)
