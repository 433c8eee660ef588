"""What the estimators are told of the inputs: what was commanded, what was applied, and what is in doubt."""

from collections.abc import Collection, Sequence

import numpy as np

from runtime.arrays import Array
from runtime.estimation.estimator import USED, Estimator
from runtime.estimation.ledger import Ledger
from runtime.wire.messages import ACK_HISTORY, ControlAck, PlanAck

_STEPS_AHEAD = 1000


class Inputs:
    """Steps here are the actuator's: the input for step k acts on the plant at step k + `lag`.

    With `plans` the actuator reports its inputs, and without only whether each arrived. With `in_doubt`, an
    input is one of the ledger's options until it does. `cut_chances` has, for each length of its silence, the
    chance that no input is reaching it.
    """

    def __init__(
        self,
        estimators: Collection[Estimator],
        ledger: Ledger,
        *,
        lag: int,
        plans: bool,
        in_doubt: bool,
        cut_chances: Sequence[float],
    ) -> None:
        self.ledger, self.plans = ledger, plans
        self._estimators, self._lag = estimators, lag
        self._in_doubt, self._cut_chances = in_doubt, cut_chances
        self._first: int | None = None  # the first step that was commanded
        self._unacknowledged = 0  # the first step of which there is no word
        self._cut_chance = 0.0
        self._doubting = [estimator.doubting(ledger) for estimator in estimators]

    def command(self, step: int, plan: Array | None) -> None:
        """Call for every step in turn, with None if nothing was sent. That matters only to a plan."""
        if not self._estimators:
            return
        acts = step + self._lag
        if self._first is None:
            if plan is None:
                return
            self._first = step
        self.ledger.add(
            acts, self.ledger.carried_on(acts) if plan is None else plan[: self.ledger.playback.horizon]
        )
        if (
            step < self._unacknowledged and self.plans
        ):  # this node is behind, and the actuator has already told
            return
        u = self.ledger.expected(acts) if self.plans else None if plan is None else plan[0]
        if u is None:
            return
        for estimator in self._estimators:
            estimator.command(acts, u)
        if self._in_doubt or self._cut_chance:
            for each in self._doubting:
                each.mark(acts)

    def heed_silence(self, step: int) -> bool:
        """Call at each step. True once the actuator has been silent for longer than its link explains."""
        if self._first is None or not self._cut_chances:
            return False
        since = max(self._unacknowledged, self._first)
        silence = min(max(step - since, 0), len(self._cut_chances) - 1)
        if (chance := self._cut_chances[silence]) > self._cut_chance:
            first, doubtful = since + self._lag, not self._cut_chance
            self._cut_chance = chance
            if doubtful:
                self.ledger.lose_touch(first)
            for each in self._doubting:
                each.lose_touch(first, chance)
                for later in range(first, self.ledger.next) if doubtful else ():
                    each.mark(later)
        return silence == len(self._cut_chances) - 1

    def acknowledge(self, ack: ControlAck | PlanAck, shift: int, present: int) -> str:
        """Each acknowledgement repeats the recent past, so it also makes up for those that were lost."""
        newest = ack.step + shift
        if isinstance(ack, PlanAck) != self.plans:
            return "wrong_kind"
        if newest > present + _STEPS_AHEAD:
            return "too_early"
        if newest < self._unacknowledged:
            return "superseded"
        if not self._estimators:
            return USED
        history, fates = len(ack.inputs) if isinstance(ack, PlanAck) else ACK_HISTORY, []
        for step in range(max(newest - history + 1, self._unacknowledged, shift), newest + 1):
            for estimator in self._estimators:
                if isinstance(ack, PlanAck):
                    estimator.command(step + self._lag, ack.inputs[step - newest - 1])
                arrived = isinstance(ack, PlanAck) or bool(ack.applied >> (newest - step) & 1)
                fates.append(estimator.acknowledge(step + self._lag, arrived))
        if isinstance(ack, PlanAck):
            self.ledger.tell(newest + self._lag, ack.inputs[-1], ack.age)
        else:
            u = self.ledger.options(newest)[0] if ack.applied & 1 else self.ledger.rest
            self.ledger.tell(newest, np.array(u), 0 if ack.applied & 1 else None)
        self._unacknowledged, self._cut_chance = newest + 1, 0.0
        return USED if USED in fates else fates[-1]
