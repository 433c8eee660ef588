"""Dates and times of day, as people and programs spell them."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Literal

from runtime.clocks.steps import SECOND

DateOrder = Literal["day-first", "month-first"]

_DAY = 86_400 * SECOND
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[ t_]|(?<=[0-9]{4}):)([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?(?:[.,]([0-9]{1,12}))? ?([ap]m)?"
    r" ?(?:z|utc|gmt)? ?(?:([-+])([0-9]{2}):?([0-9]{2})?)?( [0-9]{4})?$"
)
_COMPACT = re.compile(r"^([0-9]{4})([0-9]{2})([0-9]{2})[t_]([0-9]{2})([0-9]{2})([0-9]{2})")
_NUMERIC = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{1,4})")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
LOOKS_LIKE = re.compile(
    r"[0-9]+[-/.][0-9A-Za-z]+[-/.][0-9]|.*[0-9]:[0-9]|[0-9]{8}[Tt_]|.*[A-Za-z]{3}.* [0-9]"
)


class BadDate(Exception):
    def __init__(self, row: int, expected: str) -> None:
        self.row, self.expected = row, expected


def read_dates(cells: Sequence[str], order: DateOrder | None) -> list[int]:
    """Nanoseconds since 1970, or since the first midnight if there are only times of day."""
    parts = [_split(row, cell) for row, cell in enumerate(cells)]
    if not any(day for day, _ in parts):
        return _across_midnight([clock for _, clock in parts])
    days = {day: row for row, (day, _) in reversed(list(enumerate(parts)))}
    readings, faults = [], []
    for each in (order,) if order else ("day-first", "month-first"):
        try:
            readings.append(
                {day: _days_since_1970(row, day, each, stated=bool(order)) for day, row in days.items()}
            )
        except BadDate as fault:
            faults.append(fault)
    if not readings:
        raise max(faults, key=lambda fault: fault.row)
    if (
        len({first - second for first, second in zip(*(readings[i].values() for i in (0, -1)), strict=True)})
        > 1
    ):
        raise BadDate(
            0,
            'day and month to be told apart; set date_order = "day-first" or "month-first"',
        )
    return [readings[0][day] * _DAY + clock for day, clock in parts]


def _split(row: int, cell: str) -> tuple[str, int]:
    """The date's text, and the nanoseconds from its midnight in UTC."""
    text = _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", _WEEKDAY.sub("", " ".join(cell[:100].lower().split())))
    if not (clock := _CLOCK.search(text)):
        if not text:
            raise BadDate(row, "a time")
        return text, 0
    hour, minute, second, fraction, half, sign, zone_hours, zone_minutes, year = clock.groups("")
    day = text[: clock.start()].rstrip(", ") + year
    if not second and (fraction or not (day or half)):
        raise BadDate(row, "hours, minutes and seconds; a spreadsheet may have dropped some in saving")
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    if int(hour) > (12 if half else 24 if day else 99) or int(minute) > 59 or int(second or 0) > 60:
        raise BadDate(row, "a time of day")
    zone = (int(zone_hours or 0) * 60 + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    return day, ((hours * 60 + int(minute) - zone) * 60 + int(second or 0)) * SECOND + int(
        fraction[:9].ljust(9, "0")
    )


def _days_since_1970(row: int, text: str, order: str, *, stated: bool) -> int:
    words = re.findall(r"[a-z]+|[0-9]{1,9}", re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", text))
    names, numbers = [word for word in words if word.isalpha()], [word for word in words if word.isdecimal()]
    try:
        if numeric := _NUMERIC.fullmatch(text):
            first, mark, second, third = numeric.groups()
            day_first = order == "day-first" or (mark == "." and not stated)
            year, month, day = (
                (first, second, third)
                if len(first) == 4
                else (third, second, first)
                if day_first
                else (third, first, second)
            )
            if len(year) < 4 and mark == "-" and not stated:  # 24-12-01 may have its year at either end
                raise ValueError
        else:
            (name,), (day, year) = names, sorted(numbers, key=lambda number: len(number) == 4)
            month = str(_MONTHS.index(name[:3]) + 1)
        full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 69 else 1900)
        return (date(full_year, int(month), int(day)) - date(1970, 1, 1)).days
    except ValueError:
        raise BadDate(row, "a date such as 2024-12-01 07:26:04.769, 01/12/2024 or 1 Dec 2024") from None


def _across_midnight(clocks: list[int]) -> list[int]:
    times = clocks[:1]
    for clock in clocks[1:]:
        times.append(clock - round((clock - times[-1]) / _DAY) * _DAY)
    return times
