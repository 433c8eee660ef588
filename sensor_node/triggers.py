"""When the sensor sends. d is its own estimate minus what it believes the remote estimator has."""

import copy
import inspect
import math
import numbers
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from runtime import limits
from runtime.arrays import Array, covariance
from runtime.errors import InputError, RunError
from runtime.model.model import Model
from runtime.settings.section import Own, Registry, Settings
from runtime.theory.traffic import Cadence, Habit


@dataclass(slots=True)
class Sensing:
    """What a sensor knows as it decides."""

    step: int
    sensor: str
    x: Array | None = None
    P: Array | None = None
    """Its own estimate and covariance, and below those that it believes the remote estimator has."""
    remote_x: Array | None = None
    remote_P: Array | None = None
    acknowledged: int | None = None
    """The newest step whose packet the estimator is known to have."""


Rule = Callable[[int, Array, Sensing], float]
"""From the steps since the last packet, and d, to the chance of sending now."""

_UNTOLD_SILENCE = 100  # steps; what counts as usual for a trigger that may rightly stay silent for ever


class Trigger(Settings):
    max_silence: int | None = Field(default=None, ge=1, le=limits.SILENCE)

    watches_error: ClassVar[bool] = False
    """Whether the rule reads d. If not, the sensor need not work it out."""

    @abstractmethod
    def rule(self, model: Model) -> Rule: ...

    @abstractmethod
    def habit(self, dt: float, informed: bool) -> Habit:
        """`informed` is whether the sensor learns of every loss, or there is none to learn of."""

    def check(self, model: Model) -> None:
        self.rule(model)

    @property
    def sends_first(self) -> bool:
        """Whether the first reading goes, whatever the rule says."""
        return True

    @property
    def heartbeat(self) -> tuple[Cadence, ...]:
        return (Cadence(self.max_silence),) if self.max_silence else ()


class Periodic(Trigger):
    every: int = Field(default=1, ge=1, le=limits.SILENCE)
    phase: int | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _phase_fits(self) -> Self:
        if self.phase is not None and self.phase >= self.every:
            raise InputError(f"phase: expected less than every = {self.every}, found {self.phase}")
        if self.phase is not None and self.max_silence:
            raise InputError("max_silence would send outside the phase; remove one of them")
        return self

    @property
    def sends_first(self) -> bool:
        return self.phase is None

    def rule(self, model: Model) -> Rule:
        if self.phase is not None:
            return lambda silence, d, seen: float(seen.step % self.every == self.phase)
        return lambda silence, d, seen: float(silence >= self.every)

    def habit(self, dt: float, informed: bool) -> Habit:
        cadence = Cadence(min(self.every, self.max_silence or self.every))
        return Habit(cadence, cadence, (cadence,), cadence.every)


class Poisson(Trigger):
    rate: float = Field(gt=0)

    def chance(self, dt: float) -> float:
        return _chance(self.rate, dt)

    def rule(self, model: Model) -> Rule:
        return lambda silence, d, seen: self.chance(model.dt)

    def habit(self, dt: float, informed: bool) -> Habit:
        cadence = Cadence(chance=self.chance(dt))
        silence = math.ceil(min(math.log(1000) / self.rate / dt, self.max_silence or limits.SILENCE))
        return Habit(cadence, Cadence() if self.max_silence else cadence, (cadence, *self.heartbeat), silence)


class _ErrorTrigger(Trigger):
    weight: Any = 1.0

    watches_error: ClassVar[bool] = True

    def _weight(self, model: Model) -> Array:
        return covariance("weight", self.weight, len(model.states))

    def _habit(self, urgent: Cadence, informed: bool) -> Habit:
        assured = (urgent, *self.heartbeat) if informed else self.heartbeat
        busiest = Cadence() if self.max_silence else urgent
        return Habit(None, busiest, assured, self.max_silence or _UNTOLD_SILENCE)


class Threshold(_ErrorTrigger):
    """Send when d' W d > level."""

    level: float = Field(ge=0)

    def rule(self, model: Model) -> Rule:
        W = self._weight(model)
        return lambda silence, d, seen: float(d @ W @ d > self.level)

    def habit(self, dt: float, informed: bool) -> Habit:
        return self._habit(Cadence(), informed)


class Intensity(_ErrorTrigger):
    """Send at random, min(max_rate, (d' W d)^power) times a second."""

    power: float = Field(default=1.0, gt=0, le=100)
    max_rate: float | None = Field(default=None, gt=0)

    def most(self, dt: float) -> float:
        return self.max_rate or 1000 / dt

    def rule(self, model: Model) -> Rule:
        W, most = self._weight(model), self.most(model.dt)

        def chance(silence: int, d: Array, seen: Sensing) -> float:
            size = max(float(d @ W @ d), 1e-300)
            return _chance(math.exp(min(self.power * math.log(size), math.log(most))), model.dt)

        return chance

    def habit(self, dt: float, informed: bool) -> Habit:
        return self._habit(Cadence(chance=_chance(self.max_rate or math.inf, dt)), informed)


class OwnTrigger(Own, Trigger):
    watches_error: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        """Only the sensor's host needs the code."""

    def rule(self, model: Model) -> Rule:
        rule = self.make(model)
        if not callable(rule):
            raise InputError(
                f"{self.kind} must return a function of (silence, d), found {type(rule).__name__}"
            )

        wants_more = _asks_for("seen", rule)

        def chance(silence: int, d: Array, seen: Sensing) -> float:
            more = {"seen": copy.copy(seen)} if wants_more else {}
            if not isinstance(answer := rule(silence, d.copy(), **more), numbers.Real | np.bool_):
                raise RunError(f"{self.kind} must return whether to send, or the chance; found {answer!r}")
            return float(answer)

        return chance

    def habit(self, dt: float, informed: bool) -> Habit:
        return Habit(None, Cadence(), self.heartbeat, self.max_silence or _UNTOLD_SILENCE)


def _asks_for(name: str, function: Callable[..., object]) -> bool:
    try:
        parameter = inspect.signature(function).parameters.get(name)
    except (TypeError, ValueError):  # a compiled one may not say
        return False
    return parameter is not None and parameter.default is parameter.empty


def _chance(rate: float, dt: float) -> float:
    return -math.expm1(-rate * dt)


TRIGGERS = Registry[Trigger](
    {"periodic": Periodic, "poisson": Poisson, "intensity": Intensity, "threshold": Threshold},
    default="periodic",
    own=OwnTrigger,
)
TriggerSetting = Annotated[Trigger, PlainValidator(TRIGGERS.parse)]
