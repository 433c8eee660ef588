"""Whether a schedule lets this sensor send."""

from collections.abc import Callable

from runtime.estimation.estimator import USED
from runtime.rota import PATIENCE, rota, turns
from runtime.wire.messages import Grant

_ROUNDS_ON_THE_ROTA = 4
_EVIDENCE = 20  # grants


class Permission:
    """Until the estimator node answers, it keeps to the rota. If that goes on, their counts of steps may
    differ, so it tries at random.
    """

    def __init__(self, place: int, sensors: int, slots: int, luck: Callable[[], float]) -> None:
        self._place, self._sensors, self._slots, self._luck = place, sensors, slots, luck
        self._granted: set[int] = set()
        self._unasked_from = 0
        self._grants = self._late = 0

    @property
    def is_mostly_late(self) -> bool:
        return self._grants >= _EVIDENCE and self._late > self._grants / 2

    def hear(self, grant: Grant, next_step: int) -> str:
        self._unasked_from = next_step + PATIENCE
        if not grant.may_send:
            return USED
        if grant.step in self._granted:
            return "duplicate"
        self._grants += 1
        if grant.step < next_step:  # its slot has gone, and the next is another's
            self._late += 1
            return "too_late"
        if grant.step > next_step + PATIENCE:
            return "too_early"
        self._granted = {grant.step, *(step for step in self._granted if step >= next_step - 1)}
        return USED

    def allows(self, step: int) -> bool:
        if step < self._unasked_from:
            return step in self._granted
        if step - self._unasked_from < _ROUNDS_ON_THE_ROTA * turns(self._sensors, self._slots):
            return self._place in rota(step, self._sensors, self._slots)
        return self._luck() < self._slots / self._sensors
