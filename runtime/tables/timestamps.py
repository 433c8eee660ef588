"""Time columns, read exactly: a float cannot hold epoch nanoseconds."""

from decimal import Decimal
from typing import Literal

from runtime.tables.dates import LOOKS_LIKE, BadDate, DateOrder, read_dates
from runtime.tables.table import Table

TimeUnit = Literal["s", "ms", "us", "ns", "min", "h"]

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1, "min": 60 * 10**9, "h": 3600 * 10**9}


def timestamps(table: Table, name: str, unit: TimeUnit | None, order: DateOrder | None = None) -> list[int]:
    """A time column in nanoseconds. Without `unit`, the column's name or else its magnitude decides."""
    cells = table.cells(name)
    if LOOKS_LIKE.match(cells[len(cells) // 2][:100]):
        try:
            return read_dates(cells, order)
        except BadDate as bad:
            raise table.fault(bad.row, name, bad.expected) from None

    values = []
    for row, text in enumerate(table.numerals(name)):
        if text is None or not abs(float(text)) < 1e20:
            raise table.fault(row, name, "a time")
        values.append(Decimal(text) if float(text) else Decimal(0))
    factor = _NANOSECONDS[unit or table.time_unit(name) or _epoch_unit(sorted(values)[len(values) // 2])]
    return [round(value * factor) for value in values]


def _epoch_unit(typical: Decimal) -> str:
    """Each unit covers the years 1973 to 5138. Anything smaller is seconds, from whatever origin."""
    return next((unit for unit, least in (("ns", 1e17), ("us", 1e14), ("ms", 1e11)) if typical >= least), "s")
