"""When a device's readings were taken, on this host's calendar.

Arrival is always known, and the device's own time is used only as far as arrivals bear it out. A date that is
not in the future stands, since a clock that is behind looks just like a message that is late, and old data
must not pass for fresh. Any other time tells only how far apart readings are, and is counted back from the
promptest of the recent arrivals. Whatever is assumed or in doubt is said.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from runtime.clocks.steps import SECOND
from runtime.devices.lags import WITNESSES, Lags, Pace
from runtime.devices.stamps import SLACK, Stamp, StampReader
from runtime.tables.zones import offset_near

_CALENDAR = 10**9 * SECOND  # September 2001. An earlier time is from a clock that has not been set
_JUST_NOW = 10 * SECOND
UNDATED = (
    "readings that the broker kept have no time that shows when they were taken, so they are dated at the "
    "start of the outage"
)


class Dated(NamedTuple):
    time: int
    mark: int | None
    """A second copy of the reading would have the same. None if its time does not tell it from others."""


@dataclass(frozen=True)
class Dating:
    """What all devices of one [sensor] have in common. Times are in nanoseconds."""

    stamps: StampReader
    dt: int
    reach: int
    """A reading that is older than this is of no use."""
    latency: int = 0
    local_zone: int = 0
    """This host's offset from UTC."""


class OwnClock:
    __slots__ = (
        "_ahead",
        "_dating",
        "_is_set",
        "_lags",
        "_late",
        "_pace",
        "_restart",
        "_zone",
        "assumed",
        "peers",
    )

    def __init__(self, dating: Dating, zone: int = 0, ahead: int = 0) -> None:
        """`zone` and `ahead` are as they were found before a restart."""
        self.assumed: str | None = None
        """In words, while its times are not taken as they stand, or are in doubt."""
        self.peers: Sequence[OwnClock] = ()
        """Those of other sensors that read the same clock."""
        self._dating, self._pace, self._ahead = dating, Pace(), ahead
        self._zone = zone * SECOND if zone and not dating.stamps.zone else None
        self._lags: Lags | None = None
        self._is_set, self._restart = False, 0
        self._late = 0  # reports in a row

    @property
    def zone(self) -> int:
        """Seconds from UTC of the zone that its times are taken to be in."""
        return (self._zone or 0) // SECOND

    @property
    def ahead(self) -> int:
        """Nanoseconds by which its dates are known to be in the future."""
        return max(-self._correction(), 0) if self._is_set or self._lags is None else 0

    @property
    def subject(self) -> str:
        """Of what is `assumed`, without its figures."""
        return "".join(filter(str.isalpha, self.assumed or ""))[:20]

    def date(self, texts: Sequence[str | None], now: int) -> list[Dated]:
        """For each reading of a message that has just been sent."""
        stamps, arrival = self._read(texts, now), Dated(now - self._dating.latency, None)
        if known := [stamp for stamp in stamps if stamp]:
            self._follow(max(known), now)
        if len(known) < len(stamps):
            self.assumed = "some readings have no time that can be read, so they are timed as they arrive"
        dated = [self._dated(stamp) if stamp else arrival for stamp in stamps]
        is_coarse = len(stamps) == 1 and known and self._dating.dt < SECOND and not known[0].time % SECOND
        # A time in whole seconds says less than its arrival does.
        return [arrival] if is_coarse and arrival.time - dated[0].time < 1.2 * SECOND else dated

    def date_retained(self, texts: Sequence[str | None], now: int) -> list[Dated | None]:
        """For a message of any age, whose arrival shows nothing. None where its time does not either."""
        found = list[Dated | None]()
        for stamp in self._read(texts, now):
            dated = self._dated(stamp) if stamp and stamp.time > _CALENDAR else None
            if dated and dated.time > now + self._dating.dt // 2:
                dated = None
            if stamp and not stamp.has_zone and self._zone is None:
                is_new = dated and now - dated.time < _JUST_NOW
                self.assumed = "its retained time has no zone, so " + (
                    "it is taken as UTC" if is_new else "its age is unknown and it is left out"
                )
                self.assumed += "; set time_zone"
                dated = dated if is_new else None
            found.append(dated)
        return found

    def date_held(self, texts: Sequence[str | None], now: int, since: int) -> list[Dated]:
        """For a message that was sent at some time `since` an outage began."""
        found, dating = [], self._dating
        for stamp in self._read(texts, now):
            dated = self._dated(stamp) if stamp and (stamp.time > _CALENDAR or self._lags) else None
            is_too_old = stamp and dated and stamp.time < _CALENDAR and dated.time < since - dating.reach
            if not dated or is_too_old or dated.time > now + dating.dt // 2:
                dated, self.assumed = Dated(since, None), UNDATED
            found.append(dated)
        return found

    def _read(self, texts: Sequence[str | None], now: int) -> list[Stamp | None]:
        ahead = (self._zone or 0) - self._correction()
        return [self._dating.stamps.read(text, now, ahead) for text in texts]

    def _in_utc(self, stamp: Stamp) -> int:
        return stamp.time if stamp.has_zone or stamp.time < _CALENDAR else stamp.time - (self._zone or 0)

    def _dated(self, stamp: Stamp) -> Dated:
        correction = self._correction()
        return Dated(self._in_utc(stamp) + correction, stamp.time + (self._restart if correction else 0))

    def _is_counted_back(self) -> bool:
        return self._lags is not None and (not self._is_set or self._lags.least < -self._dating.dt // 2)

    def _correction(self) -> int:
        if self._lags is None:
            return -self._ahead
        if not self._is_counted_back():
            return 0
        least = own = self._lags.least - self._dating.latency
        for peer in self.peers:
            if peer._lags and peer._lags.heard >= self._restart:
                theirs = peer._lags.least - peer._dating.latency
                least = min(least, theirs) if own - theirs <= self._dating.reach else least
        return least

    def _follow(self, stamp: Stamp, now: int) -> None:
        is_witnessed, is_set = self._pace.is_witnessed(stamp.time, now), stamp.time > _CALENDAR
        was_in = self._zone or 0
        if is_set and not stamp.has_zone:
            self._find_zone(stamp.time - now, is_witnessed)
        time, has_moved = self._in_utc(stamp), (self._zone or 0) != was_in
        delay = now - time - self._dating.latency - (0 if time % SECOND else SECOND)
        if self._lags is None:
            self._lags = Lags(time, now)
            self._late = WITNESSES if delay > 2 * self._dating.dt else 0  # nothing speaks for this clock yet
        elif has_moved or is_set != self._is_set or self._has_changed(self._lags, time, now, is_witnessed):
            self._lags, self._restart = Lags(time, now), now
        self._is_set, is_further_part = is_set, 0 < now - self._lags.heard < self._dating.dt // 2
        self._lags.note(time, now)
        if delay <= self._dating.dt:
            self._late = 0
        elif not is_further_part:
            self._late += 1
        self.assumed = self._in_words(self._lags, delay, has_moved or bool(self._zone))

    def _find_zone(self, ahead: int, is_witnessed: bool) -> None:
        """A zone further west makes old data look fresh, so that needs witnesses unless it is likely."""
        zone, present = offset_near(ahead, SLACK), self._zone or 0
        is_first = self._zone is None or self._lags is None
        is_likely = zone == 0 or (is_first and zone == self._dating.local_zone)
        if zone is not None and (zone > present or is_witnessed or is_likely):
            self._zone = zone

    def _has_changed(self, lags: Lags, time: int, now: int, is_witnessed: bool) -> bool:
        """Whether a clock that is counted back has restarted, stood still, or been set."""
        if not self._is_counted_back():
            return False
        grace, lag = self._dating.dt // 2, now - time
        timely = SLACK if lag - lags.least > self._dating.reach else 2 * SECOND + grace
        is_right = -grace <= lag < timely < lag - lags.least
        is_steadily_off = is_witnessed and lag - lags.least > self._dating.reach
        return is_right or is_steadily_off or not lags.has_run(time, now, grace)

    def _in_words(self, lags: Lags, delay: int, is_in_a_zone: bool) -> str | None:
        if not self._is_set:
            unit = (
                "" if self._dating.stamps.unit else " (a number is taken as seconds unless time_unit is set)"
            )
            return (
                f"its times are since boot, or from a clock that is not set{unit}, so they are counted back "
                "from their arrival"
            )
        if lags.least < -self._dating.dt:
            return (
                f"its clock is {_seconds(-lags.least)} ahead of this host's, so its times are counted back "
                "from their arrival"
            )
        if self._late >= WITNESSES and delay <= self._dating.reach:  # beyond that, they are refused aloud
            return (
                f"its readings come {_seconds(delay)} or more after their own times. That is taken as delay; "
                "if its clock is behind instead, set the clock, or remove sensor.time"
            )
        if is_in_a_zone:
            return f"its times have no zone, and are taken to be UTC{self.zone / 3600:+g}"
        return None


def _seconds(nanoseconds: int) -> str:
    return f"{nanoseconds / SECOND:{',.0f' if nanoseconds > 10 * SECOND else '.2g'}} s"
