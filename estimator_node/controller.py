"""The [control] section, and the laws that turn an estimate into an input."""

from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from runtime import limits
from runtime.arrays import Array, covariance, finite, matrix, vector
from runtime.design.lqr import lqr
from runtime.errors import InputError, located
from runtime.estimation.estimate import Estimate
from runtime.model.model import Model
from runtime.scenario.settings import File, Settings
from runtime.tables.log import read_log

ControlLaw = Callable[[Estimate], Array]


class ControlSettings(Settings):
    """u[k] = -gain x[k], plus a constant or row k of a table."""

    kind: Literal["lqr"] | None = None
    state_weight: Any = 1.0
    input_weight: Any = 1.0
    gain: Any = None
    constant: Any = None
    source: File | None = None
    ack: bool = True

    @model_validator(mode="after")
    def _one_law(self) -> Self:
        if self.constant is not None and self.source is not None:
            raise InputError("constant and source both set the input; keep one")
        if not self.has_feedback and self.constant is None and self.source is None:
            raise InputError('expected gain, kind = "lqr", constant or source')
        if self.kind and self.gain is not None:
            raise InputError('kind = "lqr" works out the gain; keep one of the two')
        if not self.kind and self.model_fields_set & {"state_weight", "input_weight"}:
            raise InputError('state_weight and input_weight need kind = "lqr"')
        return self

    @property
    def has_feedback(self) -> bool:
        return self.gain is not None or self.kind is not None

    def feedback(self, model: Model) -> Array:
        shape = model.B.T.shape
        if self.kind:
            with located("control"):
                state = covariance("state_weight", self.state_weight, shape[1])
                return lqr(model, state, covariance("input_weight", self.input_weight, shape[0]))
        return np.zeros(shape) if self.gain is None else matrix("control.gain", self.gain, *shape)

    def schedule(self, model: Model) -> Array:
        """The part of the input that does not depend on the estimate, a row for each step."""
        if self.source is not None:
            with located("control.source"):
                return read_log(self.source, model.dt).held(model.inputs)
        if self.constant is None:
            return np.zeros((1, len(model.inputs)))
        return finite("control.constant", vector("control.constant", self.constant, len(model.inputs)))[None]

    def law(self, model: Model) -> ControlLaw:
        gain, scheduled = self.feedback(model), table_law(self.schedule(model))
        return lambda estimate: np.clip(
            scheduled(estimate) - gain @ estimate.x, -limits.MAGNITUDE, limits.MAGNITUDE
        )


def table_law(rows: Array) -> ControlLaw:
    """Row k at step k, and the last row from there on."""
    return lambda estimate: rows[min(estimate.step, len(rows) - 1)]
