"""What the sensor node needs of a plant, and a plant that is the user's own."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from runtime import limits
from runtime.arrays import Array, by_name
from runtime.devices.own_object import OwnObject
from runtime.errors import InputError
from runtime.model.model import Model


class Plant(Protocol):
    def sample(self, step: int) -> tuple[Array, Array]:
        """Every output, and the truth. Each sensor may ask for the same step before any asks for the next."""

    def drive(self, u: Array) -> None:
        """The input that acts from the step last sampled."""

    def close(self) -> None: ...


class OwnPlant:
    """The object has `measure()` and `advance(u)`, and perhaps `state` and `close()`."""

    def __init__(self, guarded: OwnObject, model: Model) -> None:
        self._guarded, self._model, self.close = guarded, model, guarded.close
        self._told = model.states + model.targets
        self._u, self._step, self._sampled = np.zeros(len(model.inputs)), -1, (np.empty(0), np.empty(0))

    def sample(self, step: int) -> tuple[Array, Array]:
        if step != self._step:
            self._step = step
            self._sampled = self._guarded.call(step, self._take_step)
        return self._sampled

    def drive(self, u: Array) -> None:
        self._u = u

    def _take_step(self) -> tuple[Array, Array]:
        own = self._guarded.own
        if self._step:
            own.advance(self._u.copy())
        y = by_name("measure()", own.measure(), self._model.outputs)
        return y, self._truth(getattr(own, "state", None))

    def _truth(self, state: Any) -> Array:
        names = self._told if type(state) is dict or isinstance(state, Mapping) else self._model.states
        known = by_name("state", state, names)
        for place, value in enumerate(known.tolist()):
            if abs(value) > limits.MAGNITUDE:
                raise InputError("its state has become infinite")
            if value != value and self._step and not math.isnan(self._sampled[1][place]):
                self._check_left_out(state, names[place], place)
        missing = len(self._told) - len(known)
        return np.append(known, [np.nan] * missing) if missing else known

    @staticmethod
    def _check_left_out(state: Any, name: str, place: int) -> None:
        """Refuse NaN for a state that was known a step ago. It would go unscored, and so pass any test."""
        if isinstance(state, Mapping):
            given = state.get(name)
        else:
            given = None if state is None else np.array(state, object).ravel()[place]
        if given is not None:
            raise InputError(f"its state {name} has become NaN; if it is only unknown, give None")
