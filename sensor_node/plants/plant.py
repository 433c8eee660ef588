"""What the sensor node needs of a plant, and the guard around one that is the user's own."""

import contextlib
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from runtime import limits
from runtime.arrays import Array, vector
from runtime.devices.guard import Guard, Hung
from runtime.errors import InputError, RunError
from runtime.model.model import Model


class Plant(Protocol):
    def sample(self, step: int) -> tuple[Array, Array]:
        """Every output, and the truth. Each sensor may ask for the same step before any asks for the next."""

    def drive(self, u: Array) -> None:
        """The input that acts from the step last sampled."""

    def close(self) -> None: ...


class OwnPlant:
    """`make` gives an object with `measure()` and `advance(u)`, and perhaps `state` and `close()`.

    It lives in a thread of its own, so that a call which hangs ends the run after `timeout` seconds.
    """

    def __init__(self, label: str, make: Callable[[], Any], model: Model, timeout: float) -> None:
        self._label, self._model = label, model
        self._u, self._step, self._sampled = np.zeros(len(model.inputs)), -1, (np.empty(0), np.empty(0))
        self.guard = Guard(
            timeout,
            lambda when: f"the plant {label} gave no answer for {timeout:g} s {when}; see plant.timeout",
        )
        self._is_open = True
        self._own = self._call("as it started", make)
        for method in ("measure", "advance"):
            if not callable(getattr(self._own, method, None)):
                self.close()
                raise InputError(f"the plant {label} has no method {method}")

    def sample(self, step: int) -> tuple[Array, Array]:
        if step != self._step:
            self._step = step
            y, state = self._call(f"at step {step}", self._take_step)
            try:
                self._sampled = _by_name("measure()", y, self._model.outputs), self._truth(state)
            except InputError as error:
                raise RunError(f"the plant {self._label}, at step {step}: {error}") from None
        return self._sampled

    def drive(self, u: Array) -> None:
        self._u = u

    def close(self) -> None:
        if self._is_open and not self.guard.is_stuck and callable(close := getattr(self._own, "close", None)):
            with contextlib.suppress(RunError):
                self._call("as it closed", close)
        self._is_open = False
        self.guard.close()

    def _take_step(self) -> tuple[Any, Any]:
        if self._step:
            self._own.advance(self._u.copy())
        return self._own.measure(), getattr(self._own, "state", None)

    def _truth(self, state: Any) -> Array:
        model = self._model
        names = model.states + model.targets if isinstance(state, Mapping) else model.states
        known = _by_name("state", state, names)
        if any(abs(value) > limits.MAGNITUDE for value in known.tolist()):
            raise InputError("its state has become infinite")
        missing = len(model.states) + len(model.targets) - len(known)
        return np.append(known, [np.nan] * missing) if missing else known

    def _call(self, when: str, call: Callable[[], Any]) -> Any:
        try:
            return self.guard.call(when, call)
        except Hung:
            raise
        except (InputError, RunError) as error:
            raise RunError(f"the plant {self._label}, {when}: {error}") from None
        except (Exception, SystemExit) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
            raise RunError(f"the plant {self._label} failed {when} with {cause}") from None


def _by_name(what: str, value: Any, names: Sequence[str]) -> Array:
    """From a number, a sequence in order, or a dict. None is missing."""
    if isinstance(value, Mapping):
        if value and not value.keys() & {*names}:
            raise InputError(
                f"{what}: expected keys among {', '.join(names)}, found {', '.join(map(str, value))}"
            )
        value = [value.get(name) for name in names]
    return np.full(len(names), np.nan) if value is None else vector(what, value, len(names))
