"""Time zones, for dates that give none. Times and offsets are in nanoseconds."""

import functools
import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from runtime.clocks.steps import SECOND
from runtime.errors import InputError

_QUARTER = 900 * SECOND  # zones and their changes fall on quarter hours
_ODD_HOURS = -9.5, -3.5, -2.5, 3.5, 4.5, 5.5, 5.75, 6.5, 8.75, 9.5, 10.5, 12.75, 13.75
_IN_USE = {round(4 * hours) for hours in (*range(-12, 15), *_ODD_HOURS)}


def zone_named(text: object) -> tzinfo:
    if isinstance(text, str) and (
        found := re.fullmatch(r"(?:UTC)?([-+])(1[0-4]|0?[0-9])(?::?(00|30|45))?", text)
    ):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    try:
        return ZoneInfo(text)  # type: ignore[arg-type]
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            'expected a zone that this host knows, such as "America/Chicago", or an offset such as '
            f'"-05:00"; found {text!r}'
        ) from None


def offset_near(offset: int, slack: int) -> int | None:
    """The offset from UTC, of those in use anywhere, that is within `slack` of this."""
    quarters = round(offset / _QUARTER)
    return quarters * _QUARTER if quarters in _IN_USE and abs(offset - quarters * _QUARTER) < slack else None


def instants(wall: int, zone: tzinfo) -> list[int]:
    """When a clock in that zone shows this time. There are two in the hour that autumn repeats."""
    return [wall - offset for offset in _offsets(wall // _QUARTER, zone)]


def in_utc(walls: Iterable[int], zone: tzinfo) -> list[int]:
    """For the rows of a log. In a repeated hour, each takes the instant that is nearer to the row before."""
    times: list[int] = []
    for wall in walls:
        either = instants(wall, zone)
        times.append(
            min(either, key=lambda time: abs(time - times[-1])) if times and either[1:] else either[0]
        )
    return times


@functools.lru_cache(256)
def _offsets(quarter: int, zone: tzinfo) -> list[int]:
    wall = datetime(1970, 1, 1) + timedelta(minutes=15 * min(max(quarter, 0), 2**27))
    found = (zone.utcoffset(wall.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return [*dict.fromkeys(round(offset.total_seconds()) * SECOND for offset in found)]
