"""What design needs to know of a link, however the scenario gave it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from runtime.arrays import Array, floats
from runtime.errors import InputError


class Fates(NamedTuple):
    """A hidden state for each step, which sets the chance that the step's sample is missing."""

    loss: Array
    backward: Array
    """Entry [j, i] is P(this step's state is i | the next step's is j)."""


@dataclass(frozen=True, eq=False)
class LossChain:
    """A Markov chain with a chance of loss in each state. Independent loss is a chain of one state."""

    transition: Array
    loss: Array

    @classmethod
    def independent(cls, p: float) -> Self:
        return cls(np.ones((1, 1)), np.array([p]))

    @classmethod
    def two_state(cls, fail: float, recover: float, loss_good: float = 0.0, loss_bad: float = 1.0) -> Self:
        return cls(np.array([[1 - fail, fail], [recover, 1 - recover]]), np.array([loss_good, loss_bad]))

    @cached_property
    def stationary(self) -> Array:
        """The long-run share of each state, for a chain that starts in its first."""
        power = (self.transition + np.eye(len(self.loss))) / 2  # the same law, with no oscillation
        for _ in range(64):
            power, before = power @ power, power
            power /= power.sum(axis=1, keepdims=True)
            if power.tobytes() == before.tobytes():
                break
        return np.asarray(power[0])

    def recurrent(self) -> "LossChain":
        """The chain without the states that it leaves for good or never enters."""
        kept = self.stationary > 1e-15
        return self if kept.all() else LossChain(self.transition[np.ix_(kept, kept)], self.loss[kept])

    def fates(self) -> Fates:
        """For a packet in every step. Only the recurrent states are kept."""
        chain = self.recurrent()
        joint = chain.transition.T * chain.stationary
        return Fates(chain.loss, joint / joint.sum(axis=1, keepdims=True))

    def thinned(self, kept: float) -> "LossChain":
        """The chain that keeps only this share, at random, of the packets that this one spares."""
        chain = LossChain(self.transition, 1 - (1 - self.loss) * kept)
        vars(chain)["stationary"] = self.stationary  # the same states, so no need to find it again
        return chain

    @property
    def mean_loss(self) -> float:
        return min(float(self.stationary @ self.loss), 1.0)

    @property
    def bursty(self) -> bool:
        """Whether the state tells anything about the fate of later packets."""
        chain = self.recurrent()
        return bool(np.ptp(chain.transition @ chain.loss) > 1e-12)

    def fail_and_recover(self) -> tuple[float, float]:
        """P(lost | the one before arrived) and P(arrived | the one before was lost)."""
        lost, arrived = self.stationary * self.loss, self.stationary * (1 - self.loss)
        next_lost = self.transition @ self.loss
        fail = arrived @ next_lost / arrived.sum() if arrived.any() else 1.0
        recover = 1 - lost @ next_lost / lost.sum() if lost.any() else 1.0
        return float(np.clip(fail, 0, 1)), float(np.clip(recover, 0, 1))


@dataclass(frozen=True, eq=False)
class LinkProfile:
    """Loss by a chain, then for each packet an independent delay in whole steps."""

    chain: LossChain = field(default_factory=lambda: LossChain.independent(0.0))
    on_time: Array = field(default_factory=lambda: np.ones(1))
    """on_time[h] = P(delay <= h) for a packet that the chain spares. The last value holds from there on."""
    per_step: bool = False
    """Whether the chain moves once a step, instead of once a packet."""

    @classmethod
    def from_arrival(cls, arrival: ArrayLike) -> Self:
        """From l_h = P(delay <= h) for h = 0, 1, ...; what is left is lost."""
        table = np.atleast_1d(floats("arrival", arrival))
        if table.ndim != 1 or not table.size or not ((table >= 0) & (table <= 1)).all():
            raise InputError(f"arrival: expected a list of probabilities from 0 to 1, found {arrival!r}")
        if (falls := np.diff(table) < 0).any():
            h = falls.argmax()
            raise InputError(
                f"arrival: entry h is P(delay <= h steps), which cannot fall; "
                f"found {table[h]:g} and then {table[h + 1]:g}"
            )
        return cls(LossChain.independent(1 - table[-1]), table / table[-1] if table[-1] else np.ones(1))

    def within(self, steps: int) -> LossChain:
        """The chain of packets that are lost, or else delayed by more than `steps`."""
        on_time = self.on_time[min(steps, len(self.on_time) - 1)]
        return self.chain.thinned(float(on_time))

    def arrival(self, steps: int) -> float:
        """l_h: the chance that a packet arrives with a delay of at most h steps."""
        return (1 - self.chain.mean_loss) * float(self.on_time[min(steps, len(self.on_time) - 1)])

    def or_else(self, others: Sequence["LinkProfile"]) -> "LinkProfile":
        """The link as a packet meets it that has these other chances too, taken as independent."""
        attempts = [self, *others]
        ages = range(max(len(attempt.on_time) for attempt in attempts))
        missed = np.prod([[1 - attempt.arrival(age) for age in ages] for attempt in attempts], axis=0)
        return self.from_arrival(1 - missed)

    def independent(self) -> "LinkProfile":
        """A link with the same arrival probabilities and no bursts."""
        return LinkProfile(LossChain.independent(self.chain.mean_loss), self.on_time)

    def delay_quantile(self, share: float) -> int:
        """The least delay in steps that covers this share of the packets that arrive."""
        return int(np.searchsorted(self.on_time, share * self.on_time[-1]))
