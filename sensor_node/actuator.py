"""The actuator: it applies u[k] if that arrives before step k + 1, and zero otherwise."""

import numpy as np

from runtime.arrays import Array
from runtime.wire.messages import ACK_HISTORY, Control, ControlAck

_STEPS_AHEAD = 1000  # how far the controller may lead a sensor that has fallen behind


class Actuator:
    def __init__(self, inputs: int, acknowledges: bool) -> None:
        self.acknowledges = acknowledges
        self._zero = np.zeros(inputs)
        self._waiting: dict[int, Array] = {}
        self._step = 0
        self._history = 0

    def receive(self, control: Control) -> str:
        if control.step < self._step:
            return "too_late"
        if control.step > self._step + _STEPS_AHEAD:
            return "too_early"
        if control.step in self._waiting:
            return "duplicate"
        self._waiting[control.step] = control.u
        return "used"

    def close_step(self) -> tuple[Array, ControlAck]:
        """The input that acted over the step now ending, and the acknowledgement that says so."""
        u = self._waiting.pop(self._step, None)
        self._history = (self._history << 1 | (u is not None)) % 2**ACK_HISTORY
        self._step += 1
        return self._zero if u is None else u, ControlAck(self._step - 1, self._history)
