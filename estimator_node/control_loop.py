"""The controller's part of the estimator node: inputs out, and word of their fate back."""

from collections import Counter

import numpy as np

from estimator_node.bank import Bank
from estimator_node.controller import ControlLaw, ExternalInput
from estimator_node.timeline import Timeline
from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import nanoseconds
from runtime.core import CONTROL, Datagram, Output
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import USED
from runtime.wire.messages import ACK_HISTORY, Control, ControlAck
from runtime.wire.station import Station

_STEPS_AHEAD = 1000


class ControlLoop:
    """Without a `station`, the inputs are a record of the past: estimators hear of them, and nothing is sent.

    With an `external` controller, u[k] waits for that to answer the estimate of step k. If it has not by the
    time that its patience allows, its last answer stands.
    """

    def __init__(
        self,
        bank: Bank,
        timeline: Timeline,
        law: ControlLaw,
        station: Station | None,
        external: ExternalInput | None,
    ) -> None:
        self.fates: Counter[str] = Counter()
        self.external = external
        self._bank = bank
        self._timeline = timeline
        self._law = law
        self._station = station
        self._addressed_to_any = timeline.grid is not None  # all nodes started together, at step 0
        self._waiting: tuple[int, Array, int] | None = None  # the step, the law's part of u, and the deadline
        self._next_unacknowledged = 0

    def next_wake(self) -> int | None:
        return self._waiting and self._waiting[2]

    def act(self, estimate: Estimate, now: int, in_arrears: bool) -> list[Output]:
        if in_arrears and self._station:  # too late to act: the plant had 0
            return []
        if self.external is None:
            return self._issue(estimate.step, self._law(estimate))
        overdue = self.release(now)
        self._waiting = estimate.step, self._law(estimate), now + nanoseconds(self.external.patience)
        return overdue

    def hear(self, datagram: Datagram, now: int) -> list[Output]:
        assert self.external is not None
        answered = self.external.hear(datagram, now)
        return [*(self.release(now) if answered else ()), *self.external.intake.take_notices()]

    def release(self, now: int) -> list[Output]:
        if self._waiting is None or self.external is None:
            return []
        (step, u, _), self._waiting = self._waiting, None
        return [*self._issue(step, u + self.external.value(now)), *self.external.intake.take_notices()]

    def acknowledge(self, ack: ControlAck, shift: int, present: int) -> str:
        """Each acknowledgement repeats the recent past, so it also makes up for those that were lost."""
        newest = ack.step + shift
        if newest > present + _STEPS_AHEAD:
            return "too_early"
        if newest < self._next_unacknowledged:
            return "superseded"
        fates = []
        for step in range(max(newest - ACK_HISTORY + 1, self._next_unacknowledged, shift), newest + 1):
            fates += self._bank.acknowledge(step, bool(ack.applied >> (newest - step) & 1))
        self._next_unacknowledged = newest + 1
        return USED if USED in fates else fates[-1]

    def _issue(self, step: int, u: Array) -> list[Output]:
        u, grid = np.clip(u, -limits.MAGNITUDE, limits.MAGNITUDE), self._timeline.grid
        if self._station is None:
            self._bank.command(step, u)
            return []
        actuator = self._timeline.actuator() or ((0, 0) if self._addressed_to_any else None)
        if actuator is None or grid is None or step < actuator[1]:
            return []
        self._bank.command(step, u)
        return [
            self._station.send(CONTROL, Control(step - actuator[1], actuator[0], u), grid.time_of(step))[1]
        ]
