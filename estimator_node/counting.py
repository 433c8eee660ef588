"""Dating the packets of a sender whose only clock is its count of steps.

No packet arrives before its step is sampled, so each gives a bound on when step 0 was. The earliest bound
stands. It is let slip later at the rate by which a sleeping microcontroller's clock may be slow, so packets
that come close together are dated by their count, and those far apart by their arrival.
"""

from dataclasses import dataclass, field

from runtime.clocks.steps import SECOND, StepGrid
from runtime.wire.compact import READINGS, STEPS
from runtime.wire.messages import SHORT_COUNT, Data, LocalEstimate, Packet, shifted

DRIFT = 0.02
_WITNESSES = 3  # packets in a row, which must all be too late and keep pace, to show a new count
_REPEATS_WITHIN = 60 * SECOND  # a network server may hand an uplink over again for this long
_UNDECLARED_STEPS, _UNDECLARED = 2, SECOND  # the more of these is allowed for, on top of a link's own delay
_AHEAD = 1024  # steps by which a count on our own clock may seem to be early
LOST_COUNT = (
    "the sensor's count of steps has fallen behind its packets' arrivals, so it is dated afresh; it may have "
    "restarted with the same session, skipped steps, or have a clock that is over 2% slow; if it is the link "
    "that is slow, give its delay in [channel.data]"
)


@dataclass
class _Count:
    life: int
    origin: int
    """When its step 0 was, on our clock."""
    heard: int
    newest: int
    overdue: list[tuple[int, int, int]] = field(default_factory=list)
    """The step, arrival and lateness of the first packet of a run that is later than any link explains, and
    of its newest few.
    """


class Counting:
    """The links are declared to delay a packet by up to `delay` nanoseconds.

    With `shared`, the senders began at our own step 0 and on our own clock, which that names. With a
    `latency`, every packet is dated that long before its arrival.
    """

    def __init__(
        self, dt: float, delay: int, shared: tuple[int, int] | None = None, latency: int | None = None
    ) -> None:
        self.by_arrival, self._latency = latency is not None, latency or 0
        self.has_lost_count = False
        self._grid, self._shared = StepGrid(dt), shared
        self._patience = delay + max(self._grid.time_of(_UNDECLARED_STEPS), _UNDECLARED)
        self._counts: dict[int, dict[int, _Count]] = {}  # by sensor and session: the newest two
        self._lives = 0
        self._recent: dict[tuple[int, int, int, bytes], int] = {}  # when each of the last minute's first came

    def dated(self, packet: Packet, arrived: int) -> Packet:
        """With its whole step, and the time of that on our clock."""
        message, now = packet.message, arrived - self._latency
        if not isinstance(message, Data):
            return packet
        if self._shared:
            clock, origin = self._shared
            step = self._whole(packet, self._grid.nearest(now - origin) + _AHEAD - STEPS // 2)
        else:
            count, step = self._follow(packet, now)
            clock, origin = SHORT_COUNT - count.life, count.origin
        sequence = (
            step * READINGS + packet.sequence % READINGS if packet.clock == SHORT_COUNT else packet.sequence
        )
        time, message = origin + self._grid.time_of(step), shifted(message, step - message.step)
        return Packet(packet.sensor, packet.session, sequence, clock, time, message, packet.stream)

    def _whole(self, packet: Packet, near: int) -> int:
        step = packet.message.step
        return near + (step - near + STEPS // 2) % STEPS - STEPS // 2 if packet.clock == SHORT_COUNT else step

    def _follow(self, packet: Packet, now: int) -> tuple[_Count, int]:
        is_repeat = self.by_arrival and self._is_repeat(packet, now)
        count = self._counts.setdefault(packet.sensor, {}).get(packet.session)
        if count is None:
            return self._begin(packet, now)
        step = self._whole(packet, self._grid.nearest(now - count.origin))
        late, slack = now - count.origin - self._grid.time_of(step), round(DRIFT * max(now - count.heard, 0))
        if self.by_arrival:
            if step <= count.newest and not is_repeat and late > SECOND:
                return self._begin(packet, now)
            slack = max(late, 0) if step > count.newest else 0
        elif late < -slack - self._patience:
            return self._begin(packet, now)
        elif late > slack + self._patience:
            if not self._keeps_pace(count, step, now, late):
                return count, step
            self.has_lost_count = True
            return self._begin(packet, now)
        count.overdue.clear()
        if step > count.newest or late < 0:
            count.origin, count.heard = count.origin + min(late, slack), now
            count.newest = max(count.newest, step)
        return count, step

    def _is_repeat(self, packet: Packet, now: int) -> bool:
        """Whether the very same was handed over lately. If not, a count that goes back shows a restart."""
        message, recent = packet.message, self._recent
        while recent and now - next(iter(recent.values())) > _REPEATS_WITHIN:
            del recent[next(iter(recent))]
        assert isinstance(message, Data)
        values = message.x if isinstance(message, LocalEstimate) else message.samples[-1].y
        contents = packet.sensor, packet.session, message.step, values.tobytes()
        is_repeat = contents in recent
        recent.setdefault(contents, now)
        return is_repeat

    def _keeps_pace(self, count: _Count, step: int, now: int, late: int) -> bool:
        """A backlog comes in a rush, and is less late with every packet. A new count keeps pace."""
        run = count.overdue
        if run and late < run[0][2] - (now - run[0][1]) // 2 - self._patience // 4:
            run.clear()
        if not run or step > run[-1][0]:
            run[1:] = run[1:][1 - _WITNESSES :]
            run.append((step, now, late))
        elif step < run[0][0]:
            run[:] = [(step, now, late)]
        return len(run) >= _WITNESSES and now - run[0][1] >= self._patience

    def _begin(self, packet: Packet, now: int) -> tuple[_Count, int]:
        step, counts = self._whole(packet, STEPS // 2), self._counts[packet.sensor]
        self._lives += 1
        counts.pop(packet.session, None)
        counts[packet.session] = count = _Count(self._lives, now - self._grid.time_of(step), now, step)
        if len(counts) > 2:
            del counts[next(iter(counts))]
        return count, step
