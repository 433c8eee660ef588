"""One direction of an impaired link."""

import heapq
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from channel_emulator.contention import Contention
from channel_emulator.delay import Spells
from channel_emulator.loss import Bernoulli, ChainWalk
from channel_emulator.settings import Added, LinkSettings
from channel_emulator.timing import LinkTiming
from runtime import limits
from runtime.arrays import Array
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
    added: Callable[[], float]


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
        self._name, self._seed, self._timing = name, seed, timing
        self._origin, self._header = origin, header
        self._duplicates = uniforms(stream(seed, name, "duplicate"))
        self._original, self._copy = (
            _Luck(*(uniforms(stream(seed, name, impairment, copy)) for impairment in _Luck._fields))
            for copy in ("original", "copy")
        )
        self._walks: dict[tuple[int, str], ChainWalk] = {}
        self._all_spells: dict[tuple[float, str], Spells] = {}
        self._rules: dict[int, tuple[LinkSettings, Callable[[int, float], float]]] = {}
        self.configure(settings)
        self.forced_loss: float | None = None
        self.forced_delay: float | None = None
        """Each takes the place of the settings' own. The random streams run on, so it can be undone."""
        self._queue: list[tuple[int, int, Datagram]] = []
        self._admitted = 0
        self._busy_until: int | None = None
        self._sent = 0
        self._counts: defaultdict[str, Counts] = defaultdict(lambda: dict.fromkeys(_COUNTED, 0))
        self.overflowed = False
        self._contention: Contention | None = None
        if settings.shared and timing:
            luck = uniforms(stream(seed, name, "contention"))
            self._contention = Contention(settings.slots, nanoseconds(min(timing.slack, timing.dt) / 2), luck)

    def configure(self, settings: LinkSettings, cut: bool = False, added: Sequence[Added] = ()) -> None:
        """On going back to earlier settings, packets meet the fates that they would have met all along."""
        name, seed, timing, per = self._name, self._seed, self._timing, settings.per
        if timing is None and (per == "step" or settings.arrival is not None):
            raise InputError(f"channel.{name}: arrival and per = 'step' need a model's dt")
        self._duplicate, self._corrupt, self._cut = settings.duplicate, settings.corrupt, cut
        self._added = added
        self._limit, self._rate = settings.limit, settings.rate
        self._dt = timing.dt if timing and per == "step" else None
        if id(settings) not in self._rules:  # a trace is read now, and not in the middle of a run
            rule = _delay_rule(settings, timing, lambda size: int(stream(seed, name, "trace").integers(size)))
            self._rules[id(settings)] = settings, rule
        self._delay = self._rules[id(settings)][1]
        if (key := (id(settings.loss), per)) not in self._walks:
            loss = settings.loss or Bernoulli(p=0.0)
            chain = loss.chain(per_step=self._dt is not None)
            again = [str(len(self._walks))] if self._walks else []  # each later chain has its own stream
            self._walks[key] = ChainWalk(chain, loss.first_state(chain), stream(seed, name, "fades", *again))
        self._walk, self._spells = self._walks[key], None
        if settings.delay and (correlation := settings.delay.correlation):
            if (correlation, per) not in self._all_spells:
                self._all_spells[correlation, per] = Spells(
                    correlation, uniforms(stream(seed, name, "spells"))
                )
            self._spells = self._all_spells[correlation, per]

    def accept(self, datagram: Datagram, now: int) -> int | None:
        """Returns `next_release`."""
        counts, index = self._counts[datagram.link], self._sent
        self._sent += 1
        counts["sent"] += 1
        counts["bytes"] += len(datagram.payload)
        position = index if self._dt is None else self._step_at(now, self._dt)
        chance_of_loss = self._walk.loss_at(position)
        if (
            self._contention
            and self._timing
            and self._contention.collides(self._step_at(now, self._timing.dt), now)
        ):
            counts["collided"], chance_of_loss = counts.get("collided", 0) + 1, math.inf
        self._impair(datagram, position, chance_of_loss, self._original, now)
        if self._duplicates() < self._duplicate:
            counts["duplicated"] += 1
            self._impair(datagram, position, chance_of_loss, self._copy, now)
        return self._queue[0][0] if self._queue else None

    def transits(self, steps: Sequence[int]) -> Array:
        """The nanoseconds for which `accept` would hold a packet of each step; infinite if it is lost.

        It is many times as quick, but only for a link that never changes, and neither duplicates nor queues.
        """
        count, luck = len(steps), self._original
        positions = range(self._sent, self._sent + count) if self._dt is None else steps
        self._sent += count
        chances = self._walk.losses_at(positions)
        lost = np.fromiter(iter(luck.loss, None), float, count) < chances
        if self._corrupt:
            lost |= np.fromiter(iter(luck.corrupt, None), float, 2 * count)[::2] < self._corrupt
        usual = [luck.delay() or 0.5 for _ in positions]
        shares = map(self._spells.share_at, positions) if self._spells else usual
        delays = np.fromiter(map(self._delay, positions, shares), float, count)
        held = np.rint(np.clip(delays, 0, limits.LONGEST_DURATION) * SECOND)
        return np.where(lost | np.isinf(delays), np.inf, held)

    def next_release(self) -> int | None:
        return self._queue[0][0] if self._queue else None

    def release(self, now: float) -> list[tuple[int, Datagram]]:
        """The datagrams due by `now`, each with the time at which it was due."""
        released = []
        while self._queue and self._queue[0][0] <= now:
            due, number, datagram = heapq.heappop(self._queue)
            if self._contention:
                if (outcome := self._contention.leave(number, datagram)) is None:
                    counts = self._counts[datagram.link]
                    counts["dropped"] += 1
                    counts["collided"] = counts.get("collided", 0) + 1
                    continue
                datagram = outcome
            released.append((due, datagram))
            self._counts[datagram.link]["delivered"] += 1
        return released

    def report(self, lane: str | None = None) -> Counts:
        """sent + duplicated = dropped + delivered + whatever is still queued.

        A shared link has several lanes.
        """
        return dict(self._counts[lane or self._name])

    def _step_at(self, now: int, dt: float) -> int:
        if self._origin is None:  # take the first packet to mark a step, with room for jitter either side
            self._origin = now - nanoseconds(dt / 2)
        return StepGrid(dt, self._origin).step_at(now)

    def _impair(
        self, datagram: Datagram, position: int, chance_of_loss: float, luck: _Luck, now: int
    ) -> None:
        loss, corruption, share, _ = luck
        corrupt, place, usual = corruption() < self._corrupt, corruption(), share() or 0.5
        delay = self._delay(position, self._spells.share_at(position) if self._spells else usual)
        if self.forced_loss is not None and chance_of_loss != math.inf:
            chance_of_loss, delay = self.forced_loss, 0.0 if delay == math.inf else delay
        if self.forced_delay is not None and delay != math.inf:
            delay = self.forced_delay
        for added in self._added:
            is_lost, jitter = luck.added() < added.loss, luck.added() * added.jitter
            delay = math.inf if is_lost else max(delay, 0) + added.delay + jitter
        if loss() < chance_of_loss or delay == math.inf or self._cut:
            self._counts[datagram.link]["dropped"] += 1
            return
        if len(self._queue) >= self._limit:
            loser = self._contention.loser(datagram) if self._contention else datagram
            self._counts[loser.link]["dropped"] += 1
            self._counts[loser.link]["queue_full"] += 1
            self.overflowed = True
            return
        if corrupt and datagram.payload:
            self._counts[datagram.link]["corrupted"] += 1
            datagram = replace(datagram, payload=_flip_bit(datagram.payload, place))

        due = now + round(min(delay, limits.LONGEST_DURATION) * SECOND) if delay > 0 else now
        if self._rate is not None:
            start = due if self._busy_until is None else max(due, self._busy_until)
            due = self._busy_until = start + nanoseconds(
                8 * (len(datagram.payload) + self._header) / self._rate
            )
        self._admitted += 1
        if self._contention:
            self._contention.queue(self._admitted, datagram)
            due = max(due, self._contention.closes)
        heapq.heappush(self._queue, (due, self._admitted, datagram))


def _delay_rule(
    settings: LinkSettings, timing: LinkTiming | None, below: Callable[[int], int]
) -> Callable[[int, float], float]:
    """From a packet's position and a uniform number to its delay in seconds; infinity means lost."""
    if (distribution := settings.delay) is not None:
        quantile = distribution.quantile  # finding a method of a pydantic model is slow
        return lambda position, share: quantile(share)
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
