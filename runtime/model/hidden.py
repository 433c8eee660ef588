"""Errors of a sensor that last, as further states which the estimators keep to themselves."""

from typing import NamedTuple, Protocol

import numpy as np

from runtime.arrays import Array
from runtime.model.functions import Dynamics, Measurement
from runtime.model.noises import Jumps, Wander
from runtime.model.rounding import LAGS, rounding, spreads

_LONGEST = 1e6  # steps. A mode that is any slower could not be told from one that never decays


class Plant(Protocol):
    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    drift: Array
    dt: float
    outputs: tuple[str, ...]
    wander: Wander | None
    jumps: Jumps | None
    resolution: Array

    @property
    def is_linear(self) -> bool: ...


class Hidden(NamedTuple):
    """Each of these states follows e+ = pole e + white noise, and is added to one output."""

    names: tuple[str, ...]
    poles: Array
    variances: Array
    loading: Array
    """Its columns of C."""
    white: Array
    """For each output, what rounding adds to R."""


def hidden_states(plant: Plant) -> Hidden:
    m = len(plant.C)
    found: list[tuple[str, int, float, float]] = []  # the name, the output, the steps and the variance
    wander = plant.wander or Wander(np.zeros(m), np.zeros(m))
    white, wandering = np.zeros(m), np.clip(wander.time / plant.dt, 1e-3, _LONGEST)
    for row in np.flatnonzero(wander.variance).tolist():
        found.append((f"wander of {plant.outputs[row]}", row, wandering[row], wander.variance[row]))
    if plant.resolution.any():
        changes = np.array([*spreads(plant.A, plant.C, plant.Q)]) + 2 * plant.R.diagonal()
        changes -= 2 * wander.variance * np.expm1(-LAGS[:, None] / wandering)
        if plant.jumps:  # each draws the error afresh, as a change of this variance all but does
            sizes = ((plant.C @ plant.jumps.covariance) * plant.C).sum(axis=1)
            changes += (
                LAGS[:, None] * plant.jumps.chance * np.minimum(sizes, plant.resolution**2 / (2 * np.pi**2))
            )
        for row in np.flatnonzero(plant.resolution).tolist():
            error = rounding(plant.resolution[row], changes[:, row], is_driven=_is_driven(plant, row))
            alike = _rounded_alike(plant, row)
            white[row] = alike * error.white
            if error.lasting:
                found.append((f"rounding of {plant.outputs[row]}", row, error.steps, alike * error.lasting))
    names, rows, steps, variances = zip(*found, strict=True) if found else ((), (), (), ())
    loading = np.eye(m)[:, list(rows)]
    return Hidden(names, np.exp(-1 / np.array(steps, float)), np.array(variances, float), loading, white)


def _rounded_alike(plant: Plant, row: int) -> float:
    """Sensors of one quantity round it the same way, so together they must count as one."""
    twins = (plant.C[row] == plant.C).all(axis=1) & (plant.resolution == plant.resolution[row])
    apart = (plant.R.diagonal() + plant.R[row, row])[twins & (np.arange(len(twins)) != row)]
    return 1 + float(np.exp(-2 * np.pi**2 * apart / plant.resolution[row] ** 2).sum())


def _is_driven(plant: Plant, row: int) -> bool:
    """Whether anything but noise moves this output, other than back to rest."""
    c = plant.C[row]
    others = (c @ plant.A)[c == 0]
    return not plant.is_linear or bool(others.any() or (c @ plant.B).any() or c @ plant.drift)


def diagonal_join(first: Array, diagonal: Array) -> Array:
    n = len(first)
    joined = np.diag(np.concatenate([np.zeros(n), diagonal]))
    joined[:n, :n] = first
    return joined


class WiderDynamics(Dynamics):
    """The user's function for the first states, and decay for the hidden ones."""

    def __init__(self, own: Dynamics, hidden: Hidden) -> None:
        self._own, self._poles, self.is_continuous = own, hidden.poles, own.is_continuous
        self._shaking = hidden.variances * (1 - hidden.poles**2)

    def __call__(self, x: Array, u: Array) -> Array:
        n = len(x) - len(self._poles)
        return np.concatenate([self._own(x[:n], u), self._poles * x[n:]])

    def tangent(self, x: Array, P: Array, u: Array) -> tuple[Array, Array, Array]:
        n = len(x) - len(self._poles)
        after, A, Q = self._own.tangent(x[:n], P[:n, :n], u)
        whole = np.concatenate([after, self._poles * x[n:]])
        return whole, diagonal_join(A, self._poles), diagonal_join(Q, self._shaking)

    def input_gain(self, x: Array, u: Array) -> Array:
        more = len(self._poles)
        return np.pad(self._own.input_gain(x[: len(x) - more], u), ((0, more), (0, 0)))

    def noise(self, x: Array, P: Array, u: Array) -> Array:
        n = len(x) - len(self._poles)
        return diagonal_join(self._own.noise(x[:n], P[:n, :n], u), self._shaking)


class WiderMeasurement(Measurement):
    """The user's function of the first states, plus the hidden ones."""

    def __init__(self, own: Measurement, hidden: Hidden) -> None:
        self._own, self._loading, self.turns = own, hidden.loading, own.turns

    def __call__(self, x: Array) -> Array:
        n = len(x) - self._loading.shape[1]
        return np.asarray(self._own(x[:n]) + self._loading @ x[n:])

    def tangent(self, x: Array, P: Array) -> tuple[Array, Array, None]:
        n = len(x) - self._loading.shape[1]
        expected, C, _ = self._own.tangent(x[:n], P[:n, :n])
        return expected + self._loading @ x[n:], np.hstack([C, self._loading]), None
