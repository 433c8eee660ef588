"""A controller that is another program."""

import numpy as np

from estimator_node.control.settings import ControlSettings
from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import nanoseconds
from runtime.core import Datagram
from runtime.devices.intake import Intake
from runtime.model.model import Model


class OutsideController:
    """Its last word, which is a plan of up to `length` inputs. After `hold` seconds of silence that is
    zero.
    """

    def __init__(
        self, model: Model, settings: ControlSettings, patience: float, length: int, lead: int
    ) -> None:
        self.intake = Intake("control.source", model.inputs, settings.format, several=length > 1)
        self.patience = patience
        """Seconds that it has to answer an estimate."""
        self.lead = lead
        """Steps that its input takes to reach the actuator."""
        self._hold = nanoseconds(max(settings.hold, patience))
        self._plan: Array = np.zeros((length, len(model.inputs)))
        self._heard: int | None = None

    def hear(self, datagram: Datagram, now: int) -> bool:
        """Whether it held a usable input. A missing component keeps its value, and a short plan its last."""
        rows: list[Array] = []
        for u in self.intake.take(datagram):
            if (np.abs(u) > limits.MAGNITUDE).any():
                self.intake.counts["not_finite"] += 1
                self.intake.warn("infinite", "an input is infinite, and was not used")
                if len(self._plan) > 1:  # the rest would be a step early
                    break
            else:
                rows.append(np.where(np.isnan(u), rows[-1] if rows else self._current(now)[0], u))
        if rows:
            rows = rows[-1:] if len(self._plan) == 1 else rows
            self._plan = np.array(rows)[np.minimum(np.arange(len(self._plan)), len(rows) - 1)]
            self._heard = now
        return bool(rows)

    def take(self, now: int) -> Array:
        """The plan for this step. Unless another comes, the next step gets what is left of it."""
        plan = self._current(now)
        self._plan = np.concatenate([plan[1:], plan[-1:]])
        return plan

    def _current(self, now: int) -> Array:
        if self._heard is not None and now - self._heard > self._hold:
            self._plan, self._heard = np.zeros_like(self._plan), None
            self.intake.warn(
                "silent", "the controller has gone silent, so its input is zero until it is back"
            )
        return self._plan
