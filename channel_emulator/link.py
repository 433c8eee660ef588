"""One direction of an impaired link."""

import heapq
import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from channel_emulator.delay import Spells
from channel_emulator.loss import Bernoulli, ChainWalk
from channel_emulator.settings import LinkSettings
from channel_emulator.timing import LinkTiming
from runtime import limits
from runtime.clocks.steps import SECOND, StepGrid, nanoseconds
from runtime.core import Counts, Datagram
from runtime.errors import InputError
from runtime.randomness import stream, uniforms

HEADER_BYTES = 28  # IPv4 and UDP
_COUNTED = ("sent", "dropped", "delivered", "bytes", "duplicated", "corrupted", "queue_full")


class _Luck(NamedTuple):
    loss: Callable[[], float]
    corrupt: Callable[[], float]
    delay: Callable[[], float]


class Link:
    """Applies, in netem's order: duplicate, loss, corrupt, limit, delay, rate.

    Every impairment has its own random stream, and draws from it for every packet whatever that packet's
    fate; duplicates have streams of their own. So changing one setting changes nothing else about packet i.
    """

    def __init__(
        self,
        name: str,
        settings: LinkSettings,
        seed: int,
        timing: LinkTiming | None,
        origin: int | None = None,
        header: int = HEADER_BYTES,
    ) -> None:
        if timing is None and (settings.per == "step" or settings.arrival is not None):
            raise InputError(f"channel.{name}: arrival and per = 'step' need a model's dt")
        self._duplicate, self._corrupt = settings.duplicate, settings.corrupt
        self._limit, self._rate = settings.limit, settings.rate
        self._dt = timing.dt if timing and settings.per == "step" else None
        self._origin, self._header = origin, header
        self._delay = _delay_rule(
            settings, timing, lambda size: int(stream(seed, name, "trace").integers(size))
        )
        loss = settings.loss or Bernoulli(p=0.0)
        chain = loss.chain(per_step=self._dt is not None)
        self._walk = ChainWalk(chain, loss.first_state(chain), stream(seed, name, "fades"))
        self._duplicates = uniforms(stream(seed, name, "duplicate"))
        self._original, self._copy = (
            _Luck(*(uniforms(stream(seed, name, impairment, copy)) for impairment in _Luck._fields))
            for copy in ("original", "copy")
        )
        self._spells = None
        if settings.delay and settings.delay.correlation:
            self._spells = Spells(settings.delay.correlation, uniforms(stream(seed, name, "spells")))
        self.forced_loss: float | None = None
        self.forced_delay: float | None = None
        """Each takes the place of the settings' own. The random streams run on, so it can be undone."""
        self._queue: list[tuple[int, int, Datagram]] = []
        self._admitted = 0
        self._busy_until: int | None = None
        self.counts = dict.fromkeys(_COUNTED, 0)

    def accept(self, datagram: Datagram, now: int) -> int | None:
        """Returns `next_release`."""
        counts = self.counts
        index = counts["sent"]
        counts["sent"] += 1
        counts["bytes"] += len(datagram.payload)
        position = index if self._dt is None else self._step_at(now, self._dt)
        chance_of_loss = self._walk.loss_at(position)
        self._impair(datagram, position, chance_of_loss, self._original, now)
        if self._duplicates() < self._duplicate:
            counts["duplicated"] += 1
            self._impair(datagram, position, chance_of_loss, self._copy, now)
        return self._queue[0][0] if self._queue else None

    def next_release(self) -> int | None:
        return self._queue[0][0] if self._queue else None

    def release(self, now: float) -> list[tuple[int, Datagram]]:
        """The datagrams due by `now`, each with the time at which it was due."""
        released = []
        while self._queue and self._queue[0][0] <= now:
            due, _, datagram = heapq.heappop(self._queue)
            released.append((due, datagram))
        self.counts["delivered"] += len(released)
        return released

    def report(self) -> Counts:
        """sent + duplicated = dropped + delivered + whatever is still queued."""
        return dict(self.counts)

    def _step_at(self, now: int, dt: float) -> int:
        if self._origin is None:  # take the first packet to mark a step, with room for jitter either side
            self._origin = now - nanoseconds(dt / 2)
        return StepGrid(dt, self._origin).step_at(now)

    def _impair(
        self, datagram: Datagram, position: int, chance_of_loss: float, luck: _Luck, now: int
    ) -> None:
        loss, corruption, share = luck
        corrupt, place = corruption() < self._corrupt, corruption()
        delay = self._delay(position, self._spells.share_at(position) if self._spells else share() or 0.5)
        if self.forced_loss is not None:
            chance_of_loss, delay = self.forced_loss, 0.0 if delay == math.inf else delay
        if self.forced_delay is not None and delay != math.inf:
            delay = self.forced_delay
        if loss() < chance_of_loss or delay == math.inf:
            self.counts["dropped"] += 1
            return
        if len(self._queue) >= self._limit:
            self.counts["dropped"] += 1
            self.counts["queue_full"] += 1
            return
        if corrupt and datagram.payload:
            self.counts["corrupted"] += 1
            datagram = replace(datagram, payload=_flip_bit(datagram.payload, place))

        due = now + round(min(delay, limits.LONGEST_DURATION) * SECOND) if delay > 0 else now
        if self._rate is not None:
            start = due if self._busy_until is None else max(due, self._busy_until)
            due = self._busy_until = start + nanoseconds(
                8 * (len(datagram.payload) + self._header) / self._rate
            )
        self._admitted += 1
        heapq.heappush(self._queue, (due, self._admitted, datagram))


def _delay_rule(
    settings: LinkSettings, timing: LinkTiming | None, below: Callable[[int], int]
) -> Callable[[int, float], float]:
    """From a packet's position and a uniform number to its delay in seconds; infinity means lost."""
    if (distribution := settings.delay) is not None:
        return lambda position, share: distribution.quantile(share)
    if settings.trace is not None:
        delays = settings.trace.delays.tolist()
        first = below(len(delays)) if settings.trace.start == "random" else 0
        return lambda position, share: delays[(first + position) % len(delays)]
    if (table := settings.arrival) is not None and timing is not None:
        choices = [*map(timing.typical, range(len(table))), math.inf]
        return lambda position, share: choices[bisect_right(table, share)]
    return lambda position, share: 0.0


def _flip_bit(payload: bytes, place: float) -> bytes:
    byte, bit = divmod(int(place * 8 * len(payload)), 8)
    damaged = bytearray(payload)
    damaged[byte] ^= 1 << bit
    return bytes(damaged)
