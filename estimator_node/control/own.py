"""A controller of the user's own: what it sees, and what is made of its answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from estimator_node.latest import Latest
from runtime import limits
from runtime.arrays import Array, by_name, floats
from runtime.errors import InputError
from runtime.estimation.estimate import Estimate
from runtime.model.model import Model


@dataclass(slots=True)
class Seen:
    """What a controller knows at a step's deadline."""

    step: int
    time: float
    """Seconds from step 0."""
    y: Array
    """The newest value of each output; NaN before its first."""
    age: Array
    """Steps since each of those was sampled; infinite before its first."""
    reference: Array
    """The set points, in the order given."""
    x: Array | None = None
    P: Array | None = None
    """With a model: the first estimator's mean and covariance."""


class Guarded(Protocol):
    own: Any

    def call(self, moment: int, function: Callable[[], Any]) -> Any: ...

    def close(self) -> None: ...


class OwnController:
    """Its plans have up to `longest` steps. If they must be `whole`, the last input fills a shorter one."""

    def __init__(self, guarded: Guarded, model: Model, latest: Latest, longest: int, *, whole: bool) -> None:
        self._guarded, self._latest, self.close = guarded, latest, guarded.close
        self._dt, self._inputs, self._longest, self._whole = model.dt, model.inputs, longest, whole

    def plan(self, step: int, estimate: Estimate | None, reference: Array) -> Array | None:
        ages = [step - heard if heard < step else 0.0 for heard in self._latest.steps]
        seen = Seen(step, step * self._dt, np.array(self._latest.values), np.array(ages), reference.copy())
        if estimate:
            seen.x, seen.P = estimate.x.copy(), estimate.P.copy()
        plan: Array | None = self._guarded.call(step, partial(self._act, seen))
        return plan

    def _act(self, seen: Seen) -> Array | None:
        if (answer := self._guarded.own.act(seen)) is None:
            return None
        if isinstance(answer, float) and len(self._inputs) == 1:
            plan, size = np.array([[answer]]), abs(answer)
        else:
            plan = self._as_plan(answer)
            size = np.abs(plan).max()
        if not size <= limits.MAGNITUDE:
            raise InputError(
                f"act(): expected finite inputs, or None to send nothing; found {plan[0].tolist()}"
            )
        if self._whole and len(plan) < self._longest:
            return plan[np.minimum(np.arange(self._longest), len(plan) - 1)]
        return plan

    def _as_plan(self, answer: object) -> Array:
        m = len(self._inputs)
        if isinstance(answer, Mapping):
            return by_name("act()", answer, self._inputs)[None]
        given = floats("act()", answer)
        is_inputs = given.ndim < 2 and (given.size == m or m == 1)
        if not given.size or not (is_inputs or (given.ndim == 2 and given.shape[1] == m)):
            raise InputError(
                f"act(): expected a value for each of {', '.join(self._inputs)}, or a row of them for each "
                f"step; found shape {given.shape}"
            )
        if len(plan := given.reshape(-1, m).copy()) > self._longest:
            remedy = "raise control.horizon" if self._whole else "a packet holds no more"
            raise InputError(
                f"act(): expected a plan of at most {self._longest} steps, found {len(plan)}; {remedy}"
            )
        return plan
