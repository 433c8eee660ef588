"""What arrivals show of a device's clock.

A message's lag is its arrival minus its stamp, which is its delay minus the clock's error. No delay is
negative, so the least of the recent lags is the best that is known of that error.
"""

from runtime.clocks.steps import SECOND

WITNESSES = 3  # messages
_SPELL, _DAY = 10 * SECOND, 86_400 * SECOND


class Lags:
    """Those of one life of a clock, which begins with the message that it is made with.

    The least is of the last two spells, each of some messages and some seconds, so it follows a drift.
    """

    __slots__ = ("_count", "_earlier", "_first", "_later", "_spell", "began", "heard", "newest")

    def __init__(self, stamp: int, now: int) -> None:
        self._first = self.newest = stamp
        self.began = self.heard = self._spell = now
        self._earlier = self._later = now - stamp
        self._count = 0

    @property
    def least(self) -> int:
        return min(self._earlier, self._later)

    def note(self, stamp: int, now: int) -> None:
        if self._count >= WITNESSES and now - self._spell > _SPELL:
            self._earlier, self._later, self._spell, self._count = self._later, now - stamp, now, 0
        self._later, self._count = min(self._later, now - stamp), self._count + 1
        self.newest, self.heard = max(self.newest, stamp), now

    def has_run(self, stamp: int, now: int, grace: int) -> bool:
        """Whether the clock has gone on since its life began, so that a greater lag is a delay.

        One that restarts or stands still makes less than half the way that ours does. So does one whose
        messages were held up for long, but then it has been seen to run, and has had no time to restart.
        """
        if now - self.began <= max(2 * (stamp - self._first), grace):
            return True
        uptime = stamp % _DAY  # if it has restarted, from whichever date it starts at
        return (
            self.newest > self._first + grace
            and stamp >= self._first
            and uptime > 2 * (now - self.heard) + grace
        )


class Pace:
    """How many reports in a row have kept pace with our clock. A backlog comes faster, so it never does."""

    __slots__ = ("_heard", "_stamp", "_steady")

    def __init__(self) -> None:
        self._stamp = self._heard = self._steady = 0

    def is_witnessed(self, stamp: int, now: int) -> bool:
        """Call for each message."""
        moved, passed = stamp - self._stamp, now - self._heard
        rounding = 0 if stamp % SECOND else min(passed // 2, SECOND)
        keeps_pace = moved > 0 and abs(moved - passed) < passed / 10 + SECOND // 10 + rounding
        if not keeps_pace and self._steady and (not moved or passed < SECOND):
            return False  # it is another part of one report, which counts neither way
        self._steady, self._stamp, self._heard = self._steady + 1 if keeps_pace else 1, stamp, now
        return self._steady >= WITNESSES
