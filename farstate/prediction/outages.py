"""How quickly long outages get rarer, which is what decides stability, and what no simulation can show.

An outage is a run of steps in which nothing arrives in time. If one that is already long goes on with a
chance of `persistence` a step, a mode that grows by rho a step has a bounded mean square only if persistence
rho^2 < 1.
"""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from channel_emulator.delay import Fixed, Pareto
from channel_emulator.link import HEADER_BYTES
from channel_emulator.profile import profile
from channel_emulator.sampling import sample_delays
from channel_emulator.settings import LinkSettings
from channel_emulator.timing import LinkTiming
from runtime.arrays import Array
from runtime.theory.traffic import Cadence, Habit

_MOST_SCORES = 161  # points on which a correlated delay's normal score is followed
_SIZE_SPREAD = 8  # bytes by which packets differ, as their numbers grow


@dataclass(frozen=True)
class Outages:
    """The persistence lies from `low` to `high`."""

    low: float
    high: float
    obstacle: str | None = None
    """In words, why no more is known."""
    longest: int | None = None
    """Of a trace, in steps."""
    all_end: bool = False
    """Whether outages are known to be short on average, even if their persistence is not. A plant that grows
    only as a power of time needs no more."""


@dataclass(frozen=True)
class Route:
    """A link, and what is sent over it. `retries` are the seconds after a packet at which it is sent
    again.
    """

    settings: LinkSettings
    timing: LinkTiming
    size: int
    habit: Habit
    retries: tuple[float, ...] = ()
    senders: int = 1
    """That share the link. Each is taken to send as much as this one."""

    @property
    def service(self) -> float:
        """Seconds that the link's rate takes over the largest packet."""
        return (
            8 * (self.size + _SIZE_SPREAD + HEADER_BYTES) / self.settings.rate if self.settings.rate else 0.0
        )

    @property
    def longest_delay(self) -> float:
        delay, table = self.settings.delay, self.settings.arrival
        if delay is None:
            return self.timing.typical(len(table) - 1) if table else 0.0
        most = delay.quantile(1 - 1e-9)
        return max(most, 0) if delay.quantile(1 - 1e-15) <= most * (1 + 1e-6) else math.inf

    @property
    def may_queue(self) -> bool:
        """Whether one packet's fate can depend on another's, through `rate` or `limit`."""
        settings, spacing = self.settings, self.timing.dt * self.habit.busiest.every
        copies = self.senders * (1 + len(self.retries)) * (2 if settings.duplicate else 1)
        usual = settings.delay.quantile(1 - 1e-9) if settings.delay else self.longest_delay
        steady = settings.arrival is None and isinstance(settings.delay, Fixed | None) and copies == 1
        full = copies * (usual + self.service) / spacing + copies > settings.limit
        return full or (settings.rate is not None and not (steady and self.service <= spacing))

    @property
    def is_plain(self) -> bool:
        """Whether it is just a loss chain and then an independent delay, as the closed forms take it to
        be.
        """
        settings = self.settings
        if settings.trace or settings.duplicate or settings.slots or self.retries or self.may_queue:
            return False
        least = 8 * (self.size - _SIZE_SPREAD + HEADER_BYTES) / (settings.rate or math.inf)
        quick, slow = (profile(settings, self.timing, wait).on_time for wait in (least, self.service))
        in_spells = (
            settings.delay and settings.delay.correlation and ((slow > 1e-12) & (slow < 1 - 1e-12)).any()
        )
        return np.array_equal(quick, slow) and not in_spells

    def outages(self, steps: int) -> Outages:
        """For a receiver that takes packets up to `steps` late."""
        settings, habit = self.settings, self.habit
        if settings.slots and settings.slots < self.senders * (1 + len(self.retries)):
            alone = replace(self, settings=settings.model_copy(update={"slots": None}))
            return Outages(alone.outages(steps).low, 1.0, "its packets may collide")
        if settings.trace:
            return self._of_trace(steps)
        busiest = habit.busiest if habit.busiest.chance == 1 or not self.retries else Cadence()
        low = self._persistence(busiest, steps, self.service / 2)
        if self.may_queue:
            return self._with_queue(low, steps)
        return Outages(low, self._assured(steps, self.service), self._spells_unknown())

    def _assured(self, steps: int, wait: float) -> float:
        if self._spells_unknown():
            return 1.0
        return min((self._persistence(cadence, steps, wait) for cadence in self.habit.assured), default=1.0)

    def _spells_unknown(self) -> str | None:
        delay = self.settings.delay
        return (
            "its delays are too strongly correlated to follow"
            if delay and delay.correlation > 0.997
            else None
        )

    def _with_queue(self, low: float, steps: int) -> Outages:
        settings, timing, usual = self.settings, self.timing, self.habit.usual
        copies = self.senders * (1 + len(self.retries)) * (2 if settings.duplicate else 1)
        spacing, wait = timing.dt * self.habit.busiest.every, self.longest_delay + copies * self.service
        if (
            copies * self.service <= spacing
            and copies * (wait / spacing + 1) <= settings.limit
            and wait <= timing.latest(steps)
        ):
            return Outages(low, self._assured(steps, wait - self.longest_delay))  # none can be late
        spared = 1 - profile(settings, timing).chain.mean_loss
        each = 8 * (self.size + HEADER_BYTES) / (settings.rate or math.inf)
        if (
            usual
            and each * spared * usual.chance > usual.every * timing.dt
            and each * (settings.limit - 1) > timing.latest(steps)
        ):
            return Outages(
                1.0, 1.0, "more is sent than its rate carries, so everything waits in a full queue"
            )
        drains = copies * self.service < spacing and low < 1 and not isinstance(settings.delay, Pareto)
        return Outages(
            low, 1.0, "its packets queue behind one another", all_end=drains and bool(self.habit.assured)
        )

    def _of_trace(self, steps: int) -> Outages:
        assert self.settings.trace is not None
        alone = self.settings.model_copy(update={"loss": None, "corrupt": 0.0})
        arrived = np.flatnonzero(sample_delays(alone, self.timing, self.size) <= steps)
        if len(arrived) < 2:
            return Outages(1.0, 1.0, "no packet of its trace is in time")
        longest = (int(np.diff(arrived).max()) - 1) * self.habit.busiest.every
        rest = Route(
            self.settings.model_copy(update={"trace": None}), self.timing, self.size, self.habit, self.retries
        ).outages(steps)
        if not longest and not self.settings.rate:
            return Outages(rest.low, rest.high if not self.retries else 1.0, rest.obstacle)
        return Outages(
            rest.low,
            1.0,
            "a trace shows only the outages that it happens to hold",
            longest,
            rest.high < 1 or rest.all_end,
        )

    def _persistence(self, cadence: Cadence, steps: int, wait: float) -> float:
        """In a long outage no acknowledgement comes, so every retry is sent."""
        settings, dt = self.settings, self.timing.dt
        per_step = settings.per == "step"
        lateness = [0.0, *self.retries] if cadence.chance == 1 else [0.0]
        attempts: dict[int, list[Array]] = {}
        lateness = sorted(lateness, key=lambda late: late % (cadence.every * dt))
        moves, failures = self._chain(steps, [wait + late for late in lateness])
        for late, fails in zip(lateness, failures, strict=True):
            attempts.setdefault(int(late / dt + 1e-9) % cadence.every, []).append(fails)
        cycle, before = np.eye(len(moves)), 0
        for offset, each in sorted(attempts.items()):
            if per_step:
                cycle = cycle @ np.linalg.matrix_power(moves, offset - before) * np.prod(each, axis=0)
            for fails in () if per_step else each:
                cycle = cycle * fails @ moves
            before = offset
        resting = np.linalg.matrix_power(moves, cadence.every - before if per_step else 0)
        cycle = (cadence.chance * cycle + (1 - cadence.chance) * np.eye(len(moves))) @ resting
        return float(np.abs(np.linalg.eigvals(cycle)).max() ** (1 / cadence.every))

    def _chain(self, steps: int, waits: list[float]) -> tuple[Array, Array]:
        """Its moves, and for each of `waits` the chance in each state that a packet is of no use."""
        settings = self.settings
        links = [profile(settings, self.timing, wait) for wait in waits]
        in_time = np.array([link.on_time[min(steps, len(link.on_time) - 1)] for link in links])
        chain, copied = links[0].chain.recurrent(), settings.duplicate
        open_to_chance = in_time[(in_time > 1e-12) & (in_time < 1 - 1e-12)]
        if (
            settings.delay
            and settings.delay.correlation
            and len(open_to_chance)
            and not self._spells_unknown()
        ):
            moves, timely = _spells(settings.delay.correlation, open_to_chance.max(), in_time)
            lost = chain.loss * (1 - copied + copied * chain.loss)  # a copy has the same delay
            return np.asarray(np.kron(chain.transition, moves)), 1 - np.kron(1 - lost, timely)
        fails = 1 - np.outer(in_time, 1 - chain.loss)
        return chain.transition, fails * (1 - copied + copied * fails)


def _spells(correlation: float, best: float, in_time: Array) -> tuple[Array, Array]:
    """The delay's normal score as a chain, and the share of each state in which each packet is in time.

    One border between states lies exactly where the packet with the `best` chance becomes late.
    """
    edge, *edges = map(NormalDist().inv_cdf, np.clip([best, *in_time], 1e-300, 1 - 1e-16))
    width = (max(edge, 0) + 9) / _MOST_SCORES
    scores = edge + (np.arange(_MOST_SCORES) - int((edge + 4.5) / width) + 0.5) * width
    moves = np.exp(-((scores - correlation * scores[:, None]) ** 2) / (2 * (1 - correlation**2)))
    timely = np.clip((np.array(edges)[:, None] - scores) / width + 0.5, 0, 1)
    timely[in_time >= 1 - 1e-12] = 1
    return moves / moves.sum(axis=1, keepdims=True), timely.round(9)


def evidence(outages: Outages, radius: float) -> str:
    """Why a mode that grows by `radius` a step is not held, or is not known to be."""
    if outages.low * radius**2 >= 1:
        if outages.low >= 1:
            return outages.obstacle or "no packet arrives in time"
        return (
            f"a long outage goes on with a chance of {outages.low:.3g} a step, and the error's square "
            f"grows by {radius**2:.3g}, so the rare long ones make its mean unbounded"
        )
    if outages.longest:
        growth = (
            f"{radius**outages.longest:.3g}" if outages.longest * math.log(radius) < 600 else "over 1e260"
        )
        longest = f"its longest, of {outages.longest:,} steps"
        return f"{outages.obstacle}, and {longest}, lets the error grow {growth} times"
    cause = outages.obstacle or "the sensor may stay silent"
    return f"the tail of the link's outages is not known, since {cause}"
