"""What every [estimator] table has, and what an estimator may ask about the rest of the scenario."""

from abc import abstractmethod
from typing import Protocol, TypedDict

from pydantic import Field

from runtime import limits
from runtime.design.link import LinkProfile
from runtime.estimation.estimator import Estimator
from runtime.model.model import Model
from runtime.scenario.settings import Name, Settings


class Conditions(Protocol):
    @property
    def model(self) -> Model: ...

    @property
    def data_link(self) -> LinkProfile: ...

    @property
    def control_link(self) -> LinkProfile: ...

    @property
    def covering_delay(self) -> int:
        """A `max_delay` that nearly all packets meet."""


class Options(TypedDict, total=False):
    """Keywords that every estimator takes."""

    stale_after: int | None
    """The greatest age at which an estimate is still "ok". By default `max_delay`, and at least 10."""
    applied_probability: float
    """The chance that an input reaches the plant, used until `acknowledge` tells. By default 1."""


class EstimatorSettings(Settings):
    name: Name | None = None
    stale_after: int | None = Field(default=None, ge=0)

    @abstractmethod
    def build(self, conditions: Conditions) -> Estimator: ...

    def options(self, conditions: Conditions) -> Options:
        applied = conditions.control_link.arrival(0)
        return Options(stale_after=self.stale_after, applied_probability=applied)


class DelayBufferSettings(EstimatorSettings):
    max_delay: int | None = Field(default=None, ge=0, le=limits.MAX_DELAY)

    def delay(self, conditions: Conditions) -> int:
        return conditions.covering_delay if self.max_delay is None else self.max_delay
