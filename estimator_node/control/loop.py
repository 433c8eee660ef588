"""Inputs out, and word of their fate back."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from estimator_node.bank import Published
from estimator_node.control.inputs import Inputs
from estimator_node.control.outside import OutsideController
from estimator_node.control.own import OwnController
from estimator_node.control.planner import Planner
from estimator_node.timeline import Timeline
from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import nanoseconds
from runtime.core import COMMAND, CONTROL, REFERENCE_POLL, Datagram, Event, Notice, Output
from runtime.wire.messages import Control, Plan
from runtime.wire.station import Station

_SILENT = (
    "the actuator has gone silent for longer than channel.control_ack explains; "
    "until it is back, estimates allow for inputs that arrive and for inputs that do not"
)


@dataclass(slots=True)
class Commanded(Event):
    """The plan that was made at `step`, and the set points of the step in which its first input acts."""

    step: int
    plan: Array
    reference: Array


class ControlLoop:
    """Without a `station`, the inputs are a record of the past: estimators hear of them, and nothing is sent.

    With an `outside` controller, the plan of step k waits for that to answer the estimate of step k. If it
    has not by the time that its patience allows, its last answer stands.
    """

    def __init__(
        self,
        planner: Planner,
        inputs: Inputs,
        timeline: Timeline,
        station: Station | None,
        outside: OutsideController | None = None,
        *,
        own: OwnController | None = None,
        polls_reference: bool = False,
    ) -> None:
        self.fates: Counter[str] = Counter()
        self.inputs, self.outside, self.own = inputs, outside, own
        self.recorded: dict[int, Array] | None = None
        """In a replay: the plans that the plant was really sent, whatever these estimates would make of
        it.
        """
        self._planner, self._timeline, self._station = planner, timeline, station
        self._polls = [Datagram(REFERENCE_POLL, b"")] * polls_reference
        self._addressed_to_any = timeline.grid is not None  # all nodes started together, at step 0
        self._waiting: tuple[int, Array, int] | None = None  # the step, its estimate, and the deadline
        self._warned, self._no_state = False, np.zeros(planner.reference.chosen.shape[1])

    def next_wake(self) -> int | None:
        return self._waiting and self._waiting[2]

    def act(self, published: Published, now: int, in_arrears: bool) -> list[Output]:
        step, estimate = published.step, next(iter(published.estimates.values()), None)
        outputs = [*self.release(now), *self._polls] if self._waiting or self._polls else []
        if self.inputs.heed_silence(step) and not self._warned:
            self._warned = True
            outputs.append(Notice(_SILENT))
        if in_arrears and self._station:  # too late to act
            return outputs + self._issue(step, None)
        if self.own:
            return outputs + self._issue(
                step, self.own.plan(step, estimate, self._planner.reference.now(step))
            )
        x = self._no_state if estimate is None else estimate.x
        if self.outside is None:
            return outputs + self._issue(step, self._planner.plan(step, x))
        self._waiting = step, x, now + nanoseconds(self.outside.patience)
        if self.inputs.plans:
            published.ahead = self._planner.predict(step, x, self.outside.lead)
        return outputs

    def recorded_input(self, step: int) -> Array:
        """For inputs that are a record of the past."""
        plan = (self.recorded or {}).get(step)
        return np.asarray((self._planner.scheduled(step) if plan is None else plan)[0])

    def hear(self, datagram: Datagram, now: int) -> list[Output]:
        """From an outside controller, or from a live source of set points."""
        if datagram.link != COMMAND or self.outside is None:
            self._planner.reference.hear(datagram)
            return [*self._planner.reference.intake.take_notices()]
        answered = self.outside.hear(datagram, now)
        return [*(self.release(now) if answered else ()), *self.outside.intake.take_notices()]

    def release(self, now: int) -> list[Output]:
        if self._waiting is None or self.outside is None:
            return []
        (step, x, _), self._waiting = self._waiting, None
        plan = self._planner.plan(step, x, self.outside.take(now), self.outside.lead)
        return [*self._issue(step, plan), *self.outside.intake.take_notices()]

    def _issue(self, step: int, plan: Array | None) -> list[Output]:
        actuator = self._timeline.actuator() or ((0, 0) if self._addressed_to_any else None)
        grid, station = self._timeline.grid, self._station
        if self.recorded is not None:
            self.inputs.command(step, self.recorded.pop(step, None))
            return []
        if plan is None or (station and (actuator is None or step < actuator[1])):
            self.inputs.command(step, None)
            return []
        if not sum(map(abs, plan.ravel().tolist())) <= limits.MAGNITUDE:
            plan = np.clip(plan, -limits.MAGNITUDE, limits.MAGNITUDE)
        self.inputs.command(step, plan)
        commanded = Commanded(step, plan, self._planner.set_points(step))
        if not (station and actuator and grid):
            return [commanded]
        session, first = actuator[0], step - actuator[1]
        message = Plan(first, session, plan) if self.inputs.plans else Control(first, session, plan[0])
        return [station.send(CONTROL, message, grid.time_of(step))[1], commanded]
