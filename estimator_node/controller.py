"""The [control] section, and the laws that turn an estimate into an input."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import model_validator

from runtime import limits
from runtime.arrays import Array, covariance, finite, matrix, vector
from runtime.clocks.steps import nanoseconds
from runtime.core import Datagram
from runtime.devices.formats import Format
from runtime.devices.intake import Intake
from runtime.devices.places import Function, Place, Serial, Udp
from runtime.errors import InputError, located
from runtime.estimation.estimate import Estimate
from runtime.model.model import Model
from runtime.settings.section import Duration, Settings, place_among
from runtime.tables.log import read_log
from runtime.theory.lqr import lqr

ControlLaw = Callable[[Estimate], Array]


class ControlSettings(Settings):
    """u[k] = -gain x[k], plus a constant, row k of a table, or what an outside controller says."""

    kind: Literal["lqr"] | None = None
    state_weight: Any = 1.0
    input_weight: Any = 1.0
    gain: Any = None
    constant: Any = None
    source: Annotated[Place, place_among(Path, Udp)] | None = None
    format: Format | None = None
    hold: Duration = 1.0
    ack: bool = True
    actuator: Annotated[Place, place_among(Udp, Serial, Function)] | None = None
    actuator_format: Format = "text"

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        if self.constant is not None and self.source is not None:
            raise InputError("constant and source both set the input; keep one")
        if self.model_fields_set & {"format", "hold"} and not isinstance(self.source, Udp):
            raise InputError('format and hold are for an outside controller, with source = "udp://..."')
        if self.kind and self.gain is not None:
            raise InputError('kind = "lqr" works out the gain; keep one of the two')
        if not self.kind and self.model_fields_set & {"state_weight", "input_weight"}:
            raise InputError('state_weight and input_weight need kind = "lqr"')
        return self

    @property
    def has_feedback(self) -> bool:
        return self.gain is not None or self.kind is not None

    @property
    def has_law(self) -> bool:
        """A log that is only being filtered needs none."""
        return self.has_feedback or self.constant is not None or self.source is not None

    def feedback(self, model: Model) -> Array:
        shape = model.B.T.shape
        if self.kind:
            with located("control"):
                state = covariance("state_weight", self.state_weight, shape[1])
                return lqr(model, state, covariance("input_weight", self.input_weight, shape[0]))
        return np.zeros(shape) if self.gain is None else matrix("control.gain", self.gain, *shape)

    def schedule(self, model: Model) -> Array:
        """The part of the input that does not depend on the estimate, a row for each step."""
        if isinstance(self.source, Path):
            with located("control.source"):
                return read_log(self.source, model.dt).held(model.inputs)
        if self.constant is None:
            return np.zeros((1, len(model.inputs)))
        return finite("control.constant", vector("control.constant", self.constant, len(model.inputs)))[None]

    def law(self, model: Model) -> ControlLaw:
        if not self.has_law:
            raise InputError('control: expected gain, kind = "lqr", constant or source')
        gain, scheduled = self.feedback(model), table_law(self.schedule(model))
        return lambda estimate: scheduled(estimate) - gain @ estimate.x


class ExternalInput:
    """The last word of an outside controller. After `hold` seconds of silence that is zero."""

    def __init__(self, model: Model, settings: ControlSettings, patience: float) -> None:
        self.intake = Intake("control.source", model.inputs, settings.format)
        self.patience = patience
        """Seconds that it has to answer an estimate."""
        self._hold = nanoseconds(max(settings.hold, patience))
        self._u: Array = np.zeros(len(model.inputs))
        self._heard: int | None = None

    def hear(self, datagram: Datagram, now: int) -> bool:
        """Whether it held a usable input. A missing component keeps its value."""
        for u in self.intake.take(datagram):
            if (np.abs(u) > limits.MAGNITUDE).any():
                self.intake.counts["not_finite"] += 1
                self.intake.warn("infinite", "an input is infinite, and was not used")
            else:
                self._u, self._heard = np.where(np.isnan(u), self.value(now), u), now
        return self._heard == now

    def value(self, now: int) -> Array:
        if self._heard is not None and now - self._heard > self._hold:
            self._u, self._heard = np.zeros_like(self._u), None
            self.intake.warn(
                "silent", "the controller has gone silent, so its input is zero until it is back"
            )
        return self._u


def table_law(rows: Array) -> ControlLaw:
    """Row k at step k, and the last row from there on."""
    return lambda estimate: rows[min(estimate.step, len(rows) - 1)]
