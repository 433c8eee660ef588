"""What every [estimator] table has, and what an estimator may ask about the rest of the scenario."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypedDict

from pydantic import Field

from runtime import limits
from runtime.arrays import Array
from runtime.estimation.estimator import Estimator
from runtime.model.model import Model
from runtime.settings.section import Name, Settings
from runtime.theory.link import LossChain
from runtime.theory.traffic import Traffic


class Speaker(NamedTuple):
    """A sensor, as an estimator knows it."""

    name: str
    outputs: list[int]
    is_smart: bool


@dataclass(frozen=True, eq=False)
class Conditions:
    model: Model
    traffic: Traffic
    covering_delay: int
    """A `max_delay` that nearly all packets meet."""
    control: LossChain
    """The chain of inputs that are lost, or too late to apply."""
    inputs_known: bool
    """Whether the fate of each input is known by the next step."""
    inputs: Array | None
    """Every input that will be sent, a row each, if that is settled beforehand."""
    acknowledged: bool = False
    """Whether the actuator reports at all."""
    plans: bool = False
    """Whether the actuator may play anything other than the step's own input or 0."""
    overload: str | None = None
    """In words, if a sensor sends more than its link can carry."""
    alone: tuple[tuple[Model, Traffic], ...] = ()
    """With several sensors, each on its own. `traffic` then counts only the steps in which all are heard."""
    speakers: tuple[Speaker, ...] = ()
    rounding: Array | None = None
    """The variances that compact packets add to a lone smart sensor's estimates."""

    @property
    def applied_probability(self) -> float:
        """The chance that an input acts as it was sent, for an estimator that has not been told."""
        return 1.0 if self.plans else 1 - self.control.mean_loss

    @property
    def window(self) -> int:
        return max(traffic.window for _, traffic in self.alone or [(self.model, self.traffic)])


class Options(TypedDict, total=False):
    """Keywords that every estimator takes."""

    stale_after: int | None
    """The greatest age at which an estimate is still "ok". By default `max_delay`, and at least 10."""
    applied_probability: float
    """The chance that an input reaches the plant, used until `acknowledge` tells. By default 1."""


class EstimatorSettings(Settings):
    name: Name | None = None
    stale_after: int | None = Field(default=None, ge=0)

    takes: ClassVar[str] = "measurement"
    """What the sensor must send."""
    uses_window: ClassVar[bool] = False

    @abstractmethod
    def build(self, conditions: Conditions) -> Estimator: ...

    def check(self, model: Model, window: int) -> None:
        """Refuse what can never work, whatever the link."""

    def check_length(self, conditions: Conditions, steps: int | None, acknowledged: bool) -> None:
        """Refuse a run that is too long for it. `acknowledged` is whether the actuator reports at all."""

    def delay(self, conditions: Conditions) -> int:
        return 0

    def usual_age(self, conditions: Conditions) -> int:
        return self.delay(conditions)

    def options_for(self, conditions: Conditions) -> Options:
        stale_after = max(10, self.usual_age(conditions)) + conditions.traffic.habit.silence - 1
        return Options(
            stale_after=stale_after if self.stale_after is None else self.stale_after,
            applied_probability=conditions.applied_probability,
        )


class DelayBufferSettings(EstimatorSettings):
    max_delay: int | None = Field(default=None, ge=0, le=limits.MAX_DELAY)

    uses_window: ClassVar[bool] = True

    def delay(self, conditions: Conditions) -> int:
        return conditions.covering_delay if self.max_delay is None else self.max_delay
