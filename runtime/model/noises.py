"""Noise that is not white and Gaussian, as users describe it: wander, resolution, jumps and outliers."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from runtime import limits
from runtime.arrays import Array, covariance, one_for_each
from runtime.errors import InputError, located, suggest
from runtime.units import seconds


class Wander(NamedTuple):
    """For each output, an error that follows e+ = exp(-dt / time) e + white noise."""

    variance: Array
    time: Array


class Jumps(NamedTuple):
    chance: float
    """Of a jump in one step."""
    covariance: Array
    """Of what a jump has done to the state by the end of its step."""


class Outliers(NamedTuple):
    """For each output, the chance that a reading is wild, and the variance that is then added to it."""

    chance: Array
    variance: Array


def wander_of(given: object, outputs: int) -> Wander | None:
    if given is None:
        return None
    with located("wander"):
        table = _table(given, "variance", "time")
        variance, time = _each("variance", table["variance"], outputs), table["time"]
        with located("time"):
            listed = [*map(seconds, time)] if np.ndim(time) == 1 else seconds(_plain(time))
        times = _each("time", listed, outputs)
        if (variance[times == 0] > 0).any():
            raise InputError("time: expected more than 0; an error that does not last belongs in R")
    return Wander(variance, times) if variance.any() else None


def resolution_of(given: object, outputs: int) -> Array:
    return _each("resolution", 0 if given is None else given, outputs)


def jumps_of(given: object, states: int, dt: float) -> Jumps | None:
    """With the covariance of a jump at the moment that it happens."""
    if given is None:
        return None
    with located("jumps"):
        table = _table(given, "rate", "variance")
        (rate,), variance = _each("rate", table["rate"], 1), covariance("variance", table["variance"], states)
        if rate * dt > limits.JUMPS_A_STEP:
            raise InputError(
                f"rate: {rate:g} a second is {rate * dt:.3g} a step, and the limit is "
                f"{limits.JUMPS_A_STEP:g}; what happens that often belongs in Q"
            )
    return Jumps(-math.expm1(-rate * dt), variance) if rate and variance.any() else None


def outliers_of(given: object, outputs: int) -> Outliers | None:
    if given is None:
        return None
    with located("outliers"):
        table = _table(given, "chance", "variance")
        chance, variance = (_each(key, table[key], outputs) for key in ("chance", "variance"))
        if chance.max() > 0.5:
            raise InputError(f"chance: expected at most 0.5, found {chance.max():g}")
    return Outliers(chance, variance) if (chance * variance).any() else None


def _table(given: object, *keys: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"expected a table with {' and '.join(keys)}, found {given!r}")
    for key in given:
        if key not in keys:
            raise InputError(f"unknown key {key!r}; {suggest(str(key), keys)}")
    for key in keys:
        if key not in given:
            raise InputError(f"{key}: missing")
    return given


def _each(name: str, value: object, size: int) -> Array:
    """As `one_for_each`, but never negative."""
    values = one_for_each(name, value, size)
    if values.min() < 0:
        raise InputError(f"{name}: expected 0 or more, found {values.min():g}")
    return values


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value
