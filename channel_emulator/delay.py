"""Delay distributions, in seconds. Each is drawn through its quantile, so it takes one number a packet."""

import math
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Callable
from statistics import NormalDist
from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from runtime.errors import InputError
from runtime.settings.section import Duration, Probability, Registry, Settings

_STANDARD = NormalDist()


class Delay(Settings):
    correlation: float = Field(default=0.0, ge=0, lt=1)
    """Between the normal scores of neighbouring delays. It leaves the distribution as it is."""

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


class Quantiles(Delay):
    """P(delay <= values[i]) = shares[i], with straight lines between."""

    shares: list[Probability] = Field(min_length=2, max_length=1000)
    values: list[Duration]

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if len(self.values) != len(self.shares):
            raise InputError(
                f"expected a value for each of the {len(self.shares)} shares, found {len(self.values)}"
            )
        if self.shares[0] != 0 or self.shares[-1] != 1 or self.shares != sorted(set(self.shares)):
            raise InputError("shares: expected them to rise from 0 to 1")
        if self.values != sorted(self.values):
            raise InputError("values: expected them never to fall")
        return self

    def quantile(self, share: float) -> float:
        return _between(share, self.shares, self.values)

    def cdf(self, time: float) -> float:
        return _between(time, self.values, self.shares)


def _between(x: float, xs: list[float], ys: list[float]) -> float:
    after = bisect_right(xs, x)
    if not 0 < after < len(xs):
        return ys[-1 if after else 0]
    return ys[after - 1] + (ys[after] - ys[after - 1]) * (x - xs[after - 1]) / (xs[after] - xs[after - 1])


class Spells:
    """Uniform numbers whose normal scores follow z = c z + sqrt(1 - c^2) n: a Gaussian copula."""

    _LONG_LEAP = 100_000

    def __init__(self, correlation: float, uniform: Callable[[], float]) -> None:
        self._correlation, self._uniform = correlation, uniform
        self._score, self._position = self._normal(), 0

    def share_at(self, position: int) -> float:
        """The path is the same wherever it is looked at."""
        moves = max(position - self._position, 0)
        leaps, kept = (1, self._correlation**moves) if moves > self._LONG_LEAP else (moves, self._correlation)
        for _ in range(leaps):
            self._score = kept * self._score + math.sqrt(1 - kept**2) * self._normal()
        self._position += moves
        return min(max(_STANDARD.cdf(self._score), 1e-15), 1 - 1e-15)

    def _normal(self) -> float:
        return _STANDARD.inv_cdf(self._uniform() or 0.5)


DELAYS = Registry[Delay](
    {
        "fixed": Fixed,
        "uniform": Uniform,
        "normal": Normal,
        "exponential": Exponential,
        "lognormal": Lognormal,
        "pareto": Pareto,
        "quantiles": Quantiles,
    }
)
DelaySetting = Annotated[Delay, PlainValidator(DELAYS.parse)]
