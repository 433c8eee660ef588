"""The times that a device puts on its readings, as times on this host's calendar."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal

from runtime.arrays import Array
from runtime.clocks.steps import SECOND
from runtime.tables.cells import NUMBER
from runtime.tables.dates import BadDate, DateOrder, read_date
from runtime.tables.timestamps import NANOSECONDS, TimeUnit, epoch_unit
from runtime.tables.zones import instants, offset_near

_CALENDAR = 10**9 * SECOND  # September 2001. An earlier time is from a clock that has not been set
_DAY = 86_400 * SECOND
_SLACK = 120 * SECOND  # by which a clock may miss its zone
_WORTH_TELLING = 2 * SECOND
_DRIFT = 2e-4
_WITNESSES = 3
_REMEMBERED = 200  # readings, by which a second copy is known
_EPOCHS = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)  # without a zone, and with one
_MICROSECOND = timedelta(microseconds=1)


class OwnClock:
    """One device's. A reading cannot come from the future, so whatever says so shows the clock to be wrong.

    Readings more than `reach` nanoseconds old are of no use. `local_zone` is this host's offset from UTC.
    If `stated` gives the zone of dates that have none, no zone is guessed.
    """

    __slots__ = (
        "_grace",
        "_heard",
        "_local_zone",
        "_newest",
        "_offset",
        "_order",
        "_reach",
        "_stated",
        "_steady",
        "_unit",
        "_witness",
        "_witnessed",
        "assumed",
    )

    def __init__(
        self,
        dt: int,
        reach: int,
        unit: TimeUnit | None,
        order: DateOrder | None,
        local_zone: int = 0,
        stated: tzinfo | None = None,
    ) -> None:
        self.assumed: str | None = None
        """In words, if its times are not taken as they stand."""
        self._grace, self._reach, self._unit, self._order = dt // 2, reach, unit, order
        self._local_zone, self._stated = local_zone, stated
        self._offset = self._heard = self._steady = self._witness = self._witnessed = 0
        self._newest: int | None = None

    @property
    def zone(self) -> int:
        """Seconds from UTC of the zone that its times are taken to be in."""
        return 0 if self._stated else (offset_near(-self._offset, _SLACK) or 0) // SECOND

    def expect(self, zone: int) -> None:
        """It was in this `zone` before a restart, so no witnesses are needed if it still is."""
        if not self._stated:
            self._local_zone, self._offset = zone * SECOND, -zone * SECOND

    def place(
        self, texts: Sequence[str | None], now: int, retained: bool = False
    ) -> list[tuple[int, int | None] | None]:
        """For each reading of one message: its time, and the time that it gave, if that tells it from others.

        None for one that was kept by a broker, and whose age cannot be known.
        """
        given = [self._parse(text, now) for text in texts]
        if len(given) == 1 and not retained and (lone := given[0]):
            self._follow(time := lone[0], lone[1], now)
            if self._grace < SECOND // 2 and not time % SECOND and now - time - self._offset < 1.2 * SECOND:
                return [(now, None)]  # a time in whole seconds says less than its arrival does
            return [(time + self._offset, time)]
        if retained:
            return [
                (each[0] + self._offset, each[0])
                if each and _CALENDAR < each[0] <= now - self._offset + self._grace
                else None
                for each in given
            ]
        if None in given:
            self.assumed = "some readings have no time that can be read, so they are timed as they arrive"
        if not (known := [each for each in given if each]):
            return [(now, None)] * len(given)
        self._follow(*max(known), now)
        return [(each[0] + self._offset, each[0]) if each else (now, None) for each in given]

    def _follow(self, time: int, has_zone: bool, now: int) -> None:
        before, passed = self._newest, now - self._heard
        self._newest, self._heard, is_witnessed = time, now, self._is_witnessed(time, now)
        needed, lag = now - time, now - time - self._offset
        if time < _CALENDAR:
            restarted = before is None or (time < before / 2 and time < passed + 10 * SECOND)
            self._offset += (
                lag if restarted or not 0 <= lag <= self._reach else min(lag, round(_DRIFT * passed))
            )
            unit = "" if self._unit else " (a number is taken as seconds unless time_unit is set)"
            self.assumed = (
                f"its times are since boot, or from a clock that is not "
                f"set{unit}, so they are counted back from their arrival"
            )
            return
        is_new = before is None or before < _CALENDAR
        is_timely = -min(self._grace, _SLACK) <= needed < _SLACK
        if is_timely and not self._offset:  # the usual case
            return
        is_right = is_timely and abs(lag) > max(needed, _WORTH_TELLING + self._grace)
        if self._offset and (is_new or is_right):
            self._offset, lag, self.assumed = 0, needed, None  # it has been set
        zone = None if has_zone else offset_near(-needed, _SLACK)
        is_believed = lag < 0 or is_witnessed or (is_new and zone == self._local_zone)
        if zone is not None and is_believed and abs(zone + self._offset) > _SLACK:
            self._offset, lag = -zone, needed + zone
            self.assumed = f"its times have no zone, and are taken to be UTC{zone / 3600 / SECOND:+g}"
        if lag < -self._grace or (self._offset < 0 and lag > self._reach and is_witnessed and needed < 0):
            self._offset = needed
            if abs(lag) > _WORTH_TELLING:
                side = "ahead of" if needed < 0 else "behind"
                self.assumed = (
                    f"its clock is {abs(needed) / SECOND:,.0f} s {side} this host's, "
                    "so its times are counted back from their arrival"
                )

    def _is_witnessed(self, time: int, now: int) -> bool:
        """Whether this message and some before it have kept pace with our clock, as a backlog would not."""
        moved, passed = time - self._witness, now - self._witnessed
        rounding = 0 if time % SECOND else min(passed // 2, SECOND)
        keeps_pace = moved > 0 and abs(moved - passed) < passed / 10 + SECOND // 10 + rounding
        if not keeps_pace and self._steady and (not moved or passed < SECOND):
            return False  # it is another part of one report, which counts neither way
        self._steady, self._witness, self._witnessed = self._steady + 1 if keeps_pace else 1, time, now
        return self._steady >= _WITNESSES

    def _parse(self, text: str | None, now: int) -> tuple[int, bool] | None:
        """Nanoseconds, and whether no zone is left open."""
        if not text or len(text) > 100:
            return None
        if text[4:5] == "-" and text[10:11] in "T ":
            try:  # a short cut for the commonest form
                moment = datetime.fromisoformat(text)
            except ValueError:
                pass
            else:
                has_zone = moment.tzinfo is not None
                time = (moment - _EPOCHS[has_zone]) // _MICROSECOND * 1000
                if self._stated and not has_zone:
                    return _latest(time, self._stated, now), True
                return time, has_zone
        if NUMBER.fullmatch(text) and "," not in text:
            value = float(text)
            factor = NANOSECONDS[self._unit or epoch_unit(value)]
            return (
                (round(Decimal(text) * factor) if value else 0, True) if abs(value) * factor < 1e21 else None
            )
        try:
            time, has_day, has_zone = read_date(text, self._order)
        except BadDate:
            return None
        if self._stated and not has_zone:
            time, has_zone = _latest(time if has_day else time + now // _DAY * _DAY, self._stated, now), True
        return time if has_day else time + round((now - self._offset - time) / _DAY) * _DAY, has_zone


def _latest(wall: int, zone: tzinfo, now: int) -> int:
    """Of the instants at which a clock in that zone shows this, the latest that has come."""
    either = instants(wall, zone)
    return max(either) if max(either) <= now + _SLACK else min(either)


class Device:
    __slots__ = ("_seen", "clock")

    def __init__(self, clock: OwnClock) -> None:
        self.clock, self._seen = clock, bytearray()  # eight bytes for each reading

    def is_repeat(self, given: int, y: Array) -> bool:
        """A broker sends a retained message again on each connection, and any message again at QoS 1."""
        if (mark := hash((given, y.tobytes())).to_bytes(8, signed=True)) in self._seen:
            return True
        self._seen += mark
        if len(self._seen) > 8 * _REMEMBERED:
            self._seen = self._seen[8:]
        return False
