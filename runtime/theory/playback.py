"""Which plan an actuator plays, as a Markov chain.

A plan's age is the number of steps since it was made. The actuator plays the youngest that it has.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array
from runtime.theory.link import LossChain

_MOST_STATES = 16  # neighbouring ages share one beyond this
_RARE = 2e-4  # share of the steps
_HELD_APART = 16  # steps past a plan's end for which it matters which plan is being held
_UNSEEN_RECOVERY = 0.1  # the chance a step of leaving a state that the link never showed
_CUT_RECOVERY = 1e-3


@dataclass(frozen=True, eq=False)
class Playback:
    """Its states are those of `ages`, the last of which stands for all older ones too, and then a cut."""

    ages: NDArray[np.intp]
    transition: Array
    law: Array
    """The long-run share of each state."""
    arrival: Array
    """For each age below the horizon, the chance that a plan has arrived by then."""

    @classmethod
    def of_single_inputs(cls, chain: LossChain) -> "Playback":
        fail, recover = chain.fail_and_recover()
        law = np.array([1 - chain.mean_loss, chain.mean_loss])
        moves = np.array([[1 - fail, fail], [recover, 1 - recover]])
        return cls._with_cut(np.arange(2), moves, law, law[:1])

    @classmethod
    def of_delays(cls, delays: Array, horizon: int, holds: bool) -> "Playback":
        """From the delay in steps of each plan in a long series, which is infinite for a lost one."""
        made = np.flatnonzero(delays < horizon)
        newest = np.full(len(delays) + horizon, -(10**9))
        np.maximum.at(newest, made + delays[made].astype(int), made)
        played = (np.arange(len(newest)) - np.maximum.accumulate(newest))[horizon : len(delays)]
        last = horizon - 1 + (_HELD_APART if holds else 0)
        youngest, oldest = (min(int(age), last) for age in np.quantile(played, [_RARE, 1 - _RARE]))
        firsts = np.unique(np.linspace(youngest, oldest + 1, _MOST_STATES).round().astype(np.intp))
        states = np.maximum(np.searchsorted(firsts, played, side="right") - 1, 0)
        counts = np.zeros((len(firsts), len(firsts)))
        np.add.at(counts, (states[:-1], states[1:]), 1)
        law, seen = counts.sum(axis=1) / counts.sum(), counts.sum(axis=1, keepdims=True)
        unseen = _UNSEEN_RECOVERY * law + (1 - _UNSEEN_RECOVERY) * np.eye(len(law))
        moves = np.where(seen > 0, counts / np.maximum(seen, 1), unseen)
        middles = np.append((firsts[:-1] + firsts[1:] - 1) // 2, firsts[-1])
        return cls._with_cut(middles, moves, law, (delays <= np.arange(horizon)[:, None]).mean(axis=1))

    @classmethod
    def _with_cut(cls, ages: NDArray[np.intp], moves: Array, law: Array, arrival: Array) -> "Playback":
        transition = np.pad(moves, (0, 1))
        transition[-1] = np.append(_CUT_RECOVERY * law, 1 - _CUT_RECOVERY)
        return cls(ages, transition, np.append(law, 0), arrival)

    @property
    def horizon(self) -> int:
        return len(self.arrival)

    @cached_property
    def certain(self) -> bool:
        """Whether the plan that plays is always of one age."""
        return bool(self.law.max() == 1)

    @property
    def served(self) -> float:
        """The share of steps that some plan covers."""
        return float(self.law[:-1][self.ages < self.horizon].sum())

    def state_of(self, age: int | None) -> int:
        """None is the age of no plan at all."""
        return self._states_by_age[-1 if age is None or age >= len(self._states_by_age) else age]

    @cached_property
    def _states_by_age(self) -> list[int]:
        nearest = [int(np.abs(self.ages[:-1] - age).argmin()) for age in range(self.ages[-1])]
        return [*nearest, len(self.ages) - 1]
