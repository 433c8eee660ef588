"""Loss models. Each is a Markov chain with a chance of loss in each state."""

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from runtime.arrays import Array
from runtime.errors import InputError
from runtime.randomness import uniforms
from runtime.settings.section import Probability, Registry, Settings
from runtime.theory.link import LossChain


class Loss(Settings):
    @abstractmethod
    def chain(self, per_step: bool) -> LossChain: ...

    def first_state(self, chain: LossChain) -> Array:
        """The law of the state that the first packet meets."""
        return chain.stationary


class Bernoulli(Loss):
    p: Probability

    def chain(self, per_step: bool) -> LossChain:
        # Per step, the chance lies in the state, so that all packets of a step share one fate.
        return LossChain.two_state(self.p, 1 - self.p) if per_step else LossChain.independent(self.p)


class Markov(Loss):
    """Gilbert-Elliott: good turns bad with probability `fail`, and bad turns good with `recover`."""

    fail: Probability
    recover: Probability
    loss_good: Probability = 0.0
    loss_bad: Probability = 1.0
    start: Literal["stationary", "good"] = "stationary"

    def chain(self, per_step: bool) -> LossChain:
        return LossChain.two_state(self.fail, self.recover, self.loss_good, self.loss_bad)

    def first_state(self, chain: LossChain) -> Array:
        return np.array([1.0, 0.0]) if self.start == "good" else chain.stationary


class FourState(Loss):
    """netem's chain: 1 is a good spell, 2 a delivery within a burst, 3 a loss within one, 4 a lone loss."""

    p13: Probability
    p31: Probability
    p32: Probability = 0.0
    p23: Probability = 1.0
    p14: Probability = 0.0

    @model_validator(mode="after")
    def _exits_fit(self) -> Self:
        for names, total in (("p13 + p14", self.p13 + self.p14), ("p31 + p32", self.p31 + self.p32)):
            if total > 1 + 1e-12:
                raise InputError(f"expected {names} to be at most 100%, found {total:.4%}")
        return self

    def chain(self, per_step: bool) -> LossChain:
        transition = [
            [1 - self.p13 - self.p14, 0, self.p13, self.p14],
            [0, 1 - self.p23, self.p23, 0],
            [self.p31, self.p32, 1 - self.p31 - self.p32, 0],
            [1, 0, 0, 0],
        ]
        return LossChain(np.maximum(np.array(transition), 0.0), np.array([0.0, 0.0, 1.0, 1.0]))

    def first_state(self, chain: LossChain) -> Array:
        return np.asarray(chain.transition[0])  # netem moves first, and then judges by the new state


LOSSES = Registry[Loss]({"bernoulli": Bernoulli, "markov": Markov, "four-state": FourState})
LossSetting = Annotated[Loss, PlainValidator(LOSSES.parse)]


class ChainWalk:
    """A path through a loss chain."""

    _LONG_LEAP = 100_000

    def __init__(self, chain: LossChain, first_state: Array, random: np.random.Generator) -> None:
        self._chain = chain
        self._random = uniforms(random)
        self._loss: list[float] = chain.loss.tolist()
        self._thresholds = [_thresholds(row) for row in chain.transition]
        self._state = bisect_right(_thresholds(first_state), self._random())
        self._position = 0

    def losses_at(self, positions: Sequence[int]) -> Array:
        if len(self._loss) == 1:  # there is nowhere to move to
            return np.full(len(positions), self._loss[0])
        return np.fromiter(map(self.loss_at, positions), float, len(positions))

    def loss_at(self, position: int) -> float:
        """The chance of loss after `position` moves. The path is the same wherever it is looked at."""
        moves = position - self._position
        if moves == 1:
            self._state = bisect_right(self._thresholds[self._state], self._random())
        elif moves > self._LONG_LEAP:
            law = np.linalg.matrix_power(self._chain.transition, moves)[self._state]
            self._state = bisect_right(_thresholds(law), self._random())
        else:
            for _ in range(moves):
                self._state = bisect_right(self._thresholds[self._state], self._random())
        if moves > 0:
            self._position = position
        return self._loss[self._state]


def _thresholds(law: Array) -> list[float]:
    return [float(total) for total in np.cumsum(law)[:-1]]
