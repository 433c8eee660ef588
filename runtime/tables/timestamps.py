"""Time columns, read exactly: a float cannot hold epoch nanoseconds."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Literal

from runtime.tables.reader import Table

TimeUnit = Literal["s", "ms", "us", "ns"]

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DATE = re.compile(r"[0-9]+[-/.][0-9A-Za-z]+[-/.][0-9]|.*[0-9]:[0-9]")
_UNIT_IN_NAME = re.compile(r"[(\[_ ](s|ms|us|ns)[)\]]?$")


def unit_in_name(name: str) -> str | None:
    """The unit that ends a column name such as "delay (ms)" or "time_us"."""
    match = _UNIT_IN_NAME.search(name.lower().replace("µ", "u"))
    return match[1] if match else None


def timestamps(table: Table, name: str, unit: TimeUnit | None) -> list[int]:
    """A time column in nanoseconds. Without `unit`, the column's name or else its magnitude decides."""
    cells = table.cells(name)
    if _DATE.match(cells[0]):
        return [_date(table, name, row, cell) for row, cell in enumerate(cells)]

    values = []
    for row, text in enumerate(table.numerals(name)):
        if text is None or not abs(float(text)) < 1e20:
            raise table.fault(row, name, "a time")
        values.append(Decimal(text) if float(text) else Decimal(0))
    factor = _NANOSECONDS[unit or unit_in_name(name) or _epoch_unit(sorted(values)[len(values) // 2])]
    return [round(value * factor) for value in values]


def _epoch_unit(typical: Decimal) -> str:
    """Each unit covers the years 1973 to 5138. Anything smaller is seconds, from whatever origin."""
    return next((unit for unit, least in (("ns", 1e17), ("us", 1e14), ("ms", 1e11)) if typical >= least), "s")


def _date(table: Table, name: str, row: int, cell: str) -> int:
    try:
        moment = datetime.fromisoformat(cell.replace("/", "-").removesuffix(" UTC"))
    except ValueError:
        raise table.fault(row, name, "a date with the year first, such as 2024-12-01 07:26:04.769") from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000
