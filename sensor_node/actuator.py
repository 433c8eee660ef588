"""The actuator: it applies u[k] if that arrives before step k + 1, and zero otherwise."""

from collections.abc import Callable

import numpy as np

from runtime.arrays import Array
from runtime.core import ACTUATION, Datagram
from runtime.wire.messages import ACK_HISTORY, Control, ControlAck

_STEPS_AHEAD = 1000  # how far the controller may lead a sensor that has fallen behind


class Actuator:
    """`encode` turns an input into what a real device takes, if there is one."""

    def __init__(
        self, inputs: int, acknowledges: bool, encode: Callable[[Array], bytes] | None = None
    ) -> None:
        self.acknowledges = acknowledges
        self.late_in_a_row = 0
        self.zero = np.zeros(inputs)
        self._encode = encode
        self._waiting: dict[int, Array] = {}
        self._step = 0
        self._history = 0

    def receive(self, control: Control) -> str:
        self.late_in_a_row = self.late_in_a_row + 1 if control.step < self._step else 0
        if control.step < self._step:
            return "too_late"
        if control.step > self._step + _STEPS_AHEAD:
            return "too_early"
        if control.step in self._waiting:
            return "duplicate"
        self._waiting[control.step] = control.u
        return "used"

    def close_step(self, overdue: bool) -> tuple[Array, ControlAck]:
        """The input of the step now ending, and the acknowledgement that says so.

        A simulation waits for a node that is `overdue`. A real plant does not, so its input is lost.
        """
        u = self._waiting.pop(self._step, None)
        if overdue and self._encode:
            u = None
        self._history = (self._history << 1 | (u is not None)) % 2**ACK_HISTORY
        self._step += 1
        return self.zero if u is None else u, ControlAck(self._step - 1, self._history)

    def to_device(self, u: Array) -> list[Datagram]:
        return [Datagram(ACTUATION, self._encode(u))] if self._encode else []
