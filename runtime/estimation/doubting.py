"""What a control loop tells an estimator of inputs whose fate is not known."""

from typing import Protocol

from runtime.estimation.kernels.delay_buffer import USED, DelayBuffer
from runtime.estimation.kernels.doubt import DOUBTFUL, Doubt
from runtime.estimation.ledger import Ledger


class Doubting(Protocol):
    def mark(self, step: int) -> None:
        """The input of `step` is one of the ledger's options, unless it is known."""

    def lose_touch(self, step: int, chance: float) -> None:
        """Nothing has been heard of the inputs from `step` on, and with this chance none has arrived."""


class LedgerDoubting:
    """For an estimator that filters the actuator's playback along with the state."""

    def __init__(self, buffer: DelayBuffer, ledger: Ledger) -> None:
        self._buffer = buffer
        self._doubt = buffer.evidence.doubt = Doubt(ledger, buffer.system.B, buffer.beliefs.slots)
        buffer.relocate()

    def mark(self, step: int) -> None:
        buffer, evidence = self._buffer, self._buffer.evidence
        if buffer.admit(step, buffer.reach + 1) == USED and not evidence.applied[step % evidence.slots] >= 0:
            evidence.applied[step % evidence.slots] = DOUBTFUL
            buffer.reopen(step + 1)

    def lose_touch(self, step: int, chance: float) -> None:
        oldest = self._buffer.oldest
        self._doubt.allow_for_cut(step, oldest, chance)
        self._buffer.reopen(max(step, oldest) + 1)
