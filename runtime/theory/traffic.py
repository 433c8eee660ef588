"""What reaches an estimator: the sensor's habit of sending, seen through the link."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from runtime.arrays import Array
from runtime.theory.link import Fates, LinkProfile
from runtime.theory.structure import spectral_radius


@dataclass(frozen=True)
class Cadence:
    """At every `every`-th step, send with probability `chance`."""

    every: int = 1
    chance: float = 1.0


@dataclass(frozen=True)
class Habit:
    """What is known of a trigger beforehand."""

    usual: Cadence | None = field(default_factory=Cadence)
    """None if it depends on the data."""
    busiest: Cadence = field(default_factory=Cadence)
    assured: tuple[Cadence, ...] = (Cadence(),)
    """While the estimator is far off, it sends at least as often as each of these."""
    silence: int = 1
    """A gap between packets, in steps, that is seldom exceeded."""


@dataclass(frozen=True, eq=False)
class Traffic:
    link: LinkProfile = field(default_factory=LinkProfile)
    habit: Habit = field(default_factory=Habit)
    window: int = 1

    @property
    def cadence(self) -> Cadence:
        return self.habit.usual or self.habit.busiest

    @property
    def plain(self) -> bool:
        """Whether every step has one packet, with one sample."""
        return self.window == 1 and self.habit.usual == Cadence()

    @property
    def hidden_states(self) -> int:
        links = len(self.link.chain.recurrent().loss)
        return links if self.plain else self.cadence.every * links * (self.window + 1)

    def fates(self, age: int) -> Fates:
        """Of the samples, looking back from the present to a step whose packet has had `age` steps to arrive.

        Unless the traffic is plain, the hidden state is the steps since a chance to send, the link's state,
        and how many samples, this and older, the packets from here to the present have brought.
        """
        link = self.link.within(age).fates()
        if self.plain:
            return link
        every, chance, W = self.cadence.every, self.cadence.chance, self.window
        used_up, refilled = np.eye(W + 1, k=-1), np.zeros((W + 1, W + 1))
        used_up[0, 0] = refilled[:, W] = 1
        resting = _kron(link.backward if self.link.per_step else np.eye(len(link.loss)), used_up)
        sending = _kron(link.backward * link.loss, used_up) + _kron(link.backward * (1 - link.loss), refilled)
        earlier, may_send = np.roll(np.eye(every), -1, axis=1), np.arange(every) == 0
        backward = _kron(earlier, resting) + _kron(earlier * may_send, chance * (sending - resting))
        return Fates(np.tile(np.arange(W + 1) == 0, every * len(link.loss)).astype(float), backward)

    def present_states(self) -> Array:
        """The law of the hidden state at the step after the newest, of which nothing has come."""
        shares, every = self.link.chain.recurrent().stationary, self.cadence.every
        return (
            shares if self.plain else np.tile(np.kron(shares, np.arange(self.window + 1) == 0), every) / every
        )

    def samples(self, max_delay: int) -> LinkProfile:
        """The link as one sample meets it, for an estimator that takes packets up to `max_delay` late.

        Its chances in different packets are taken as independent.
        """
        every, chance = self.cadence.every, self.cadence.chance
        ages = range(max_delay + self.window)
        missed = 1 - chance * np.array([self.link.arrival(min(age, max_delay)) for age in ages])
        unknown = np.ones((min(every, self.window), len(ages)))  # by the wait for the first packet
        for wait in range(self.window):
            unknown[wait % every, wait:] *= missed[: len(ages) - wait]
        return LinkProfile.from_arrival(np.minimum((1 - unknown).sum(axis=0) / every, 1))

    def outage(self, max_delay: int) -> Iterator[float]:
        """P(age > a | age >= a) for a = 0, 1, ..., where age is that of the newest packet taken.

        It is a ratio because the chance itself underflows while it still matters to an unstable plant.
        """
        every, shares = self.cadence.every, self.link.chain.recurrent().stationary
        silent = np.ones((every, len(shares)))  # by phase and by state of the link, at the oldest step
        for age in itertools.count():
            if age <= min(max_delay, len(self.link.on_time) - 1):
                sending, resting = self._moves(self.cadence, min(age, max_delay))
            later = np.roll(silent, -1, axis=0)
            silent = later @ resting.T
            silent[0] = sending @ later[0]
            ratio = float(silent.mean(axis=0) @ shares)
            yield ratio
            silent /= ratio or 1.0

    def outage_chance(self, steps: int, max_delay: int) -> float:
        """e(k): the chance that nothing of the last k steps has been taken."""
        return float(np.prod(list(itertools.islice(self.outage(max_delay), steps))))

    def persistence(self, cadence: Cadence, max_delay: int) -> float:
        """The chance, per step, that a long outage goes on."""
        sending, resting = self._moves(cadence, max_delay)
        cycle = sending @ np.linalg.matrix_power(resting, cadence.every - 1)
        return float(spectral_radius(cycle) ** (1 / cadence.every))

    def _moves(self, cadence: Cadence, age: int) -> tuple[Array, Array]:
        """The chain's moves in which nothing is delivered: in a step that may send, and in any other."""
        chain = self.link.within(age).recurrent()
        resting = chain.transition if self.link.per_step else np.eye(len(chain.loss))
        sending = cadence.chance * chain.loss[:, None] * chain.transition + (1 - cadence.chance) * resting
        return sending, resting


def all_at_once(each: Sequence[Traffic]) -> Traffic:
    """The steps in which every one of several sensors, on independent links, is heard."""
    ages = range(max(len(traffic.link.on_time) for traffic in each))
    link = LinkProfile.from_arrival(
        np.prod([[traffic.link.arrival(age) for age in ages] for traffic in each], axis=0)
    )
    every = min(math.lcm(*(traffic.cadence.every for traffic in each)), 100_000)
    cadence = Cadence(every, math.prod(traffic.cadence.chance for traffic in each))
    fixed = all(traffic.habit.usual for traffic in each)
    silence = min(traffic.habit.silence for traffic in each)
    habit = Habit(cadence, cadence, (cadence,), silence) if fixed else Habit(None, cadence, (), silence)
    return Traffic(link, habit)


def _kron(outer: Array, inner: Array) -> Array:
    """Of two square matrices. For small ones, numpy's takes ten times as long."""
    return (outer[:, None, :, None] * inner[:, None]).reshape(len(outer) * len(inner), -1)
