"""The actuator. At step k + 1 it applies the input for step k, from the newest plan that has one."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.core import ACTUATION, Datagram, Event
from runtime.wire.messages import ACK_HISTORY, ControlAck, PlanAck

_PLANS_TO_JUDGE, _MANY_LATE = 200, 0.2
_STEPS_AHEAD = 1000  # how far the controller may lead a sensor that has fallen behind


class Rules(NamedTuple):
    least: Array
    most: Array
    holds: bool
    """Whether a step that no plan covers repeats the last input."""
    lag: int
    """Steps from the one that an input is for, to the one in which the plant feels it."""
    history: int | None
    """Inputs to repeat in each acknowledgement. None for the short kind, which tells only which arrived."""
    plays_late: bool = False
    """Whether a plan that has run out by the time it comes is still played, by its last input."""

    @property
    def rest(self) -> Array:
        """Zero, or as near to it as the limits allow."""
        return np.asarray(np.clip(0.0, self.least, self.most))


@dataclass(slots=True)
class Applied(Event):
    """The input that acts from `step` to the next."""

    step: int
    u: Array
    from_a_packet: bool


class Actuator:
    """A single input is a plan of one.

    `encode` turns an input into what a real device takes, if there is one.
    """

    def __init__(
        self, rules: Rules, acknowledges: bool, encode: Callable[[Array], bytes] | None = None
    ) -> None:
        self.rules, self.acknowledges = rules, acknowledges
        self._lateness: deque[bool] = deque(maxlen=_PLANS_TO_JUDGE)
        self.rest = self._last = rules.rest
        self._limited = bool(np.isfinite([rules.least, rules.most]).any())
        self._encode = encode
        self._plans: dict[int, Array] = {}  # by first step
        self._controller, self._newest = 0, -1  # its session, and its newest plan's first step
        self._earlier_controllers: deque[int] = deque(maxlen=limits.SESSIONS)
        self._played: int | None = None  # the first step of the plan last played from
        self._step = self._arrivals = 0
        self._applied = np.empty((0, len(self.rest)))  # the newest, a row each

    def share_too_late(self) -> float | None:
        """Of the recent plans, if it is more than a busy host explains."""
        late, plans = sum(self._lateness), len(self._lateness)
        is_hopeless = late == plans >= _PLANS_TO_JUDGE // 10
        return late / plans if is_hopeless or late >= _MANY_LATE * _PLANS_TO_JUDGE else None

    def receive(self, controller: int, first: int, plan: Array) -> str:
        late = first + len(plan) <= self._step and not self.rules.plays_late
        self._lateness.append(late)
        if late:
            return "too_late"
        if first > self._step + _STEPS_AHEAD:
            return "too_early"
        if controller != self._controller and not self._take_over(controller, first):
            return "old_session"
        if first in self._plans or (self.rules.plays_late and first == self._played):
            return "duplicate"
        if self.rules.plays_late and self._played is not None and first < self._played:
            return "superseded"
        end = first + len(plan)
        for other, its in self._plans.items():
            if first < other <= self._step and (end <= other + len(its) or self.rules.plays_late):
                return "superseded"
        self._plans[first] = (
            np.minimum(np.maximum(plan, self.rules.least), self.rules.most) if self._limited else plan
        )
        self._newest = max(self._newest, first)
        return "used"

    def close_step(self, overdue: bool) -> tuple[Applied, ControlAck | PlanAck]:
        """The input of the step now ending, and the acknowledgement that says so.

        A simulation waits for a node that is `overdue`. A real plant does not, so its input is lost.
        """
        step, self._step = self._step, self._step + 1
        begun = [first for first in self._plans if first <= step]
        first = max(begun) if begun and not (overdue and self._encode) else None
        if first is not None:
            plan = self._plans[first]
            self._last, self._played = plan[min(step - first, len(plan) - 1)], first
        elif not self.rules.holds and not (overdue and self._encode and self.rules.history):
            self._last = self.rest  # but a device that is given nothing keeps what it has
        for each in begun:
            if each + len(self._plans[each]) <= self._step or (self.rules.plays_late and each != first):
                del self._plans[each]
        applied = Applied(step + self.rules.lag, self._last, first is not None)
        if self.rules.history is None or not self.acknowledges:
            self._arrivals = (self._arrivals << 1 | applied.from_a_packet) % 2**ACK_HISTORY
            return applied, ControlAck(step, self._arrivals)
        kept = self._applied[1:] if len(self._applied) == self.rules.history else self._applied
        self._applied = np.concatenate((kept, self._last[None]))
        return applied, PlanAck(step, None if self._played is None else step - self._played, self._applied)

    def to_device(self, u: Array) -> list[Datagram]:
        return [Datagram(ACTUATION, self._encode(u))] if self._encode else []

    def _take_over(self, controller: int, first: int) -> bool:
        """A controller that has restarted voids the plans of the one before.

        A straggler is older, and cannot.
        """
        if controller in self._earlier_controllers or first <= min(self._newest, self._step - 1):
            return False
        self._earlier_controllers.append(self._controller)
        self._controller, self._newest, self._plans = controller, first, {}
        return True
