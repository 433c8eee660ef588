"""Dates and times of day, as people and programs spell them."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from datetime import date, tzinfo
from typing import Literal, get_args

import numpy as np

from runtime.clocks.steps import SECOND
from runtime.tables.zones import in_utc

DateOrder = Literal["day-first", "month-first", "year-first"]

_DAY = 86_400 * SECOND
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[ t_]|(?<=[0-9]{4}):|(?<=[0-9])[-/])"
    r"([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?(?:[.,]([0-9]{1,12}))? ?([ap]m)?"
    r" ?([a-z]{1,5})? ?(?:([-+])([0-9]{2}):?([0-9]{2})?)?"
    r"(?: ?\(?[a-z]{3,5}\)?|\[[a-z_/]+\])?( [0-9]{4})?$"
)
_ZONES = {
    name: hours
    for hours, names in {
        0: "z utc gmt wet", 1: "cet mez bst west", 2: "cest mesz eet sast", 3: "eest msk", 8: "awst hkt sgt",
        9: "jst kst", 9.5: "acst", 10: "aest", 10.5: "acdt", 11: "aedt", 12: "nzst",
        13: "nzdt", -3: "adt", -4: "edt ast",
        -5: "est cdt", -6: "cst mdt", -7: "mst pdt", -8: "pst akdt", -9: "akst", -10: "hst",
    }.items()
    for name in names.split()
}  # fmt: skip
_ISO = re.compile(
    r"(?:(?:19|20)[0-9]{2}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]{1,9})?Z?\n)*+"
)
_COMPACT = re.compile(r"^([0-9]{4})-?([0-9]{2})-?([0-9]{2})[-t_]?([0-9]{2})-?([0-9]{2})-?([0-9]{2})")
_NUMERIC = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{1,4})")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
LOOKS_LIKE = re.compile(
    r"(?![0-9]+\.[0-9]+[eE]-[0-9]+$)"  # a number
    r"[0-9]+[-/.][0-9A-Za-z]+[-/.][0-9]|.*[0-9]:[0-9]|[0-9]{8}[Tt_]|"
    r"(19|20)[0-9]{12}([.,][0-9]+)?$|.*[A-Za-z]{3}.* [0-9]"
)


class BadDate(Exception):
    def __init__(self, row: int, expected: str) -> None:
        self.row, self.expected = row, expected


def read_dates(cells: Sequence[str], order: DateOrder | None, zone: tzinfo | None = None) -> list[int]:
    """Nanoseconds since 1970, or since the first midnight if there are only times of day.

    `zone` is that of dates which give none.
    """
    if not zone and _ISO.fullmatch("\n".join([*cells, ""])):  # a short cut for the commonest form
        with contextlib.suppress(ValueError):
            return [*np.array([cell.rstrip("Z") for cell in cells], "datetime64[ns]").view(np.int64).tolist()]
    zones: dict[str, int] = {}  # the first row of each
    parts = [_split(row, cell, zones) for row, cell in enumerate(cells)]
    if len(zones) > 1 and not zones.keys() <= _ZONES.keys() and not zones.keys() <= {"", "z", "utc", "gmt"}:
        raise BadDate(
            max(zones.values()), "a date in the same zone as the others, or with an offset such as +01:00"
        )
    if not any(day for day, _ in parts):
        return _across_midnight([clock for _, clock in parts])
    days: dict[str, int] = {}  # the first row of each
    for row, (day, _) in enumerate(parts):
        days.setdefault(day, row)
    readings, faults = [], []
    for each in (order,) if order else get_args(DateOrder):
        try:
            readings.append(
                {day: _days_since_1970(row, day, each, stated=bool(order)) for day, row in days.items()}
            )
        except BadDate as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: fault.row)
    if any(len({other[day] - readings[0][day] for day in days}) > 1 for other in readings):
        orders = '"day-first", "month-first" or "year-first"'
        raise BadDate(0, f"dates that can be read only one way; set date_order = {orders}")
    times = [readings[0][day] * _DAY + clock for day, clock in parts]
    if zone and "" in zones and len(zones) > 1:
        raise BadDate(max(zones.values()), "dates that all give a zone, or all leave it to time_zone")
    return in_utc(times, zone) if zone and not zones.keys() & _ZONES.keys() else times


def read_date(cell: str, order: DateOrder | None) -> tuple[int, bool, bool]:
    """One on its own: its nanoseconds, and whether it has a day and a known zone."""
    zones: dict[str, int] = {}
    day, clock = _split(0, cell, zones)
    days = (
        {_days_since_1970(0, day, each, stated=bool(order)) for each in ([order] if order else _fitting(day))}
        if day
        else {0}
    )
    if len(days) != 1:
        raise BadDate(0, "a date that can be read only one way")
    return days.pop() * _DAY + clock, bool(day), bool(zones.keys() & _ZONES.keys())


def _fitting(day: str) -> Iterator[str]:
    for order in get_args(DateOrder):
        with contextlib.suppress(BadDate):
            _days_since_1970(0, day, order, stated=False)
            yield order


def _split(row: int, cell: str, zones: dict[str, int]) -> tuple[str, int]:
    """The date's text, and the nanoseconds from its midnight in UTC."""
    text = _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", _WEEKDAY.sub("", " ".join(cell[:100].lower().split())))
    if not (clock := _CLOCK.search(text)):
        if not text:
            raise BadDate(row, "a time")
        return text, 0
    hour, minute, second, fraction, half, name, sign, zone_hours, zone_minutes, year = clock.groups("")
    day = text[: clock.start()].rstrip(", ") + year
    if not second and (fraction or not (day or half)):
        raise BadDate(row, "hours, minutes and seconds; a spreadsheet may have dropped some in saving")
    hours = int(hour) % 12 + (12 if half == "pm" else 0) if half else int(hour)
    if int(hour) > (12 if half else 24 if day else 99) or int(minute) > 59 or int(second or 0) > 60:
        raise BadDate(row, "a time of day")
    zone = (int(zone_hours or 0) * 60 + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    zone = zone if sign else round(60 * _ZONES.get(name, 0))
    zones.setdefault("utc" if sign else name, row)
    seconds = (hours * 60 + int(minute) - zone) * 60 + int(second or 0)
    return day, seconds * SECOND + int(fraction[:9].ljust(9, "0"))


def _days_since_1970(row: int, text: str, order: str, *, stated: bool) -> int:
    words = re.findall(r"[a-z]+|[0-9]{1,9}", re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", text))
    names, numbers = [word for word in words if word.isalpha()], [word for word in words if word.isdecimal()]
    try:
        if numeric := _NUMERIC.fullmatch(text):
            first, mark, second, third = numeric.groups()
            if len(first) == 4 or (order == "year-first" and len(third) < 4 and (stated or mark != ".")):
                year, month, day = first, second, third
            elif order == "month-first" and (stated or mark != "."):
                year, month, day = third, first, second
            else:
                year, month, day = third, second, first
            if len(year) not in (2, 4):
                raise ValueError
        else:
            (name,), (day, year) = names, sorted(numbers, key=lambda number: len(number) == 4)
            month = str(_MONTHS.index(name[:3]) + 1)
        full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 69 else 1900)
        return (date(full_year, int(month), int(day)) - date(1970, 1, 1)).days
    except ValueError:
        raise BadDate(row, "a date such as 2024-12-01 07:26:04.769, 01/12/2024 or 1 Dec 2024") from None


def _across_midnight(clocks: list[int]) -> list[int]:
    """A long step against the way that most rows go is into another day."""
    steps = [after - before for before, after in itertools.pairwise(clocks)]
    if max(clocks) >= _DAY:  # hours that have elapsed
        return clocks
    way = -1 if sum(1 if step % _DAY < _DAY / 2 else -1 for step in steps if step) < 0 else 1
    days = itertools.accumulate((way if way * step < -_DAY / 12 else 0 for step in steps), initial=0)
    return [clock + day * _DAY for clock, day in zip(clocks, days, strict=True)]
