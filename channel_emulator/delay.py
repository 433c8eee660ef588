"""Delay distributions, in seconds. Each is drawn through its quantile, so it takes one number a packet."""

import math
from abc import abstractmethod
from statistics import NormalDist
from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from runtime.errors import InputError
from runtime.scenario.settings import Duration, Registry, Settings

_STANDARD = NormalDist()


class Delay(Settings):
    @abstractmethod
    def quantile(self, share: float) -> float:
        """For 0 < share < 1. A negative result means no delay."""

    @abstractmethod
    def cdf(self, time: float) -> float:
        """P(delay <= time), for time > 0."""


class Fixed(Delay):
    value: Duration

    def quantile(self, share: float) -> float:
        return self.value

    def cdf(self, time: float) -> float:
        return float(self.value <= time)


class Uniform(Delay):
    min: Duration = 0.0
    max: Duration

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise InputError(f"expected min <= max, found min = {self.min:g} s and max = {self.max:g} s")
        return self

    def quantile(self, share: float) -> float:
        return self.min + share * (self.max - self.min)

    def cdf(self, time: float) -> float:
        if not self.min <= time < self.max:
            return float(time >= self.max)
        return (time - self.min) / (self.max - self.min)


class Normal(Delay):
    mean: Duration
    std: Duration

    def quantile(self, share: float) -> float:
        return self.mean + self.std * _STANDARD.inv_cdf(share)

    def cdf(self, time: float) -> float:
        return _STANDARD.cdf((time - self.mean) / self.std) if self.std else float(time >= self.mean)


class Exponential(Delay):
    """`min` plus an exponential wait; `mean` is that of the whole delay."""

    mean: Duration
    min: Duration = 0.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.mean <= self.min:
            raise InputError(f"expected mean > min, found mean = {self.mean:g} s and min = {self.min:g} s")
        return self

    def quantile(self, share: float) -> float:
        return self.min - (self.mean - self.min) * math.log1p(-share)

    def cdf(self, time: float) -> float:
        return -math.expm1(min(self.min - time, 0) / (self.mean - self.min))


class Lognormal(Delay):
    """`sigma` is the standard deviation of the delay's logarithm."""

    median: Duration = Field(gt=0)
    sigma: float = Field(gt=0, le=10)

    def quantile(self, share: float) -> float:
        return self.median * math.exp(self.sigma * _STANDARD.inv_cdf(share))

    def cdf(self, time: float) -> float:
        return _STANDARD.cdf(math.log(time / self.median) / self.sigma)


class Pareto(Delay):
    """P(delay > t) = (min / t)^shape."""

    min: Duration = Field(gt=0)
    shape: float = Field(ge=0.1)

    def quantile(self, share: float) -> float:
        return self.min * math.pow(1 - share, -1 / self.shape)

    def cdf(self, time: float) -> float:
        return 1 - math.pow(min(self.min / time, 1), self.shape)


DELAYS = Registry[Delay](
    {
        "fixed": Fixed,
        "uniform": Uniform,
        "normal": Normal,
        "exponential": Exponential,
        "lognormal": Lognormal,
        "pareto": Pareto,
    }
)
DelaySetting = Annotated[Delay, PlainValidator(DELAYS.parse)]
