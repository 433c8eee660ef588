"""Reading the time that a device has put on a reading."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import NamedTuple

from runtime.clocks.steps import SECOND
from runtime.tables.cells import NUMBER
from runtime.tables.dates import BadDate, DateOrder, read_date
from runtime.tables.timestamps import NANOSECONDS, TimeUnit, epoch_unit
from runtime.tables.zones import instants

SLACK = 120 * SECOND  # by which a clock may miss its zone
_DAY = 86_400 * SECOND
_EPOCH, _EPOCH_IN_UTC = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


class Stamp(NamedTuple):
    time: int
    """Nanoseconds since 1970, or since the device started."""
    has_zone: bool
    """False if it is as a clock on some wall showed it."""


@dataclass(frozen=True)
class StampReader:
    unit: TimeUnit | None = None
    order: DateOrder | None = None
    zone: tzinfo | None = None
    """Of dates that give none."""

    def read(self, text: str | None, now: int, ahead: int) -> Stamp | None:
        """A time of day is given the nearest date, for a clock that is so far `ahead` of `now`."""
        if not text or len(text) > 100:
            return None
        if text[4:5] == "-" and text[10:11] in "T ":
            try:  # a short cut for the commonest form
                moment = datetime.fromisoformat(text)
            except ValueError:
                pass
            else:
                has_zone = moment.tzinfo is not None
                time = (moment - (_EPOCH_IN_UTC if has_zone else _EPOCH)) // _MICROSECOND * 1000
                if self.zone and not has_zone:
                    return Stamp(_latest(time, self.zone, now), True)
                return Stamp(time, has_zone)
        if NUMBER.fullmatch(text) and "," not in text:
            value = float(text)
            factor = NANOSECONDS[self.unit or epoch_unit(value)]
            if not abs(value) * factor < 1e21:
                return None
            return Stamp(round(Decimal(text) * factor) if value else 0, True)
        try:
            time, has_day, has_zone = read_date(text, self.order)
        except BadDate:
            return None
        if self.zone and not has_zone:
            time, has_zone = _latest(time if has_day else time + now // _DAY * _DAY, self.zone, now), True
        return Stamp(time if has_day else time + round((now + ahead - time) / _DAY) * _DAY, has_zone)


def _latest(wall: int, zone: tzinfo, now: int) -> int:
    """Of the instants at which a clock in that zone shows this, the latest that has come."""
    either = instants(wall, zone)
    return max(either) if max(either) <= now + SLACK else min(either)
