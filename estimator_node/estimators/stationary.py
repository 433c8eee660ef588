"""A time-invariant filter, with a substitute for each lost sample."""

from typing import NamedTuple, Unpack, get_args

import numpy as np

from estimator_node.estimators.settings import Conditions, EstimatorSettings, Options
from estimator_node.estimators.switched import Memory, build_switched
from runtime.arrays import Array, probability, solve, symmetric
from runtime.errors import InputError, suggest
from runtime.estimation.estimator import Estimator
from runtime.estimation.kernels.doubt import DOUBTFUL
from runtime.estimation.kernels.reference import Bounds, playing_at, saturate
from runtime.features import taken_by
from runtime.model.model import Model
from runtime.theory.compensation import (
    CompensatedFilter,
    Compensation,
    ErrorMaps,
    compensated_filter,
)
from runtime.theory.structure import spectral_radius


class _Stage(NamedTuple):
    """One step, filtered. `moments` is the covariance of the stack that `maps` act on."""

    maps: ErrorMaps
    moments: Array
    estimate: Array
    """The state and the target."""
    onward: Array
    """The next step's prior, mean response and held reading, before any input."""


class StationaryEstimator(Estimator):
    """One set of gains, for samples that arrive on time with probability `arrival`.

        i = y - C x if the sample came, else 0        x+ = A x + J1 i        z = Cz x + J2 i

    That is `compensation="optimal"`, which stands C x in for a lost sample. "zero" and "hold" stand in 0
    and the last one received, and have the best gains for that; they need a stable A. "none" gives 0 to
    the filter for a perfect link. P is what the gains really give for the samples that came.

    If no gains are stable, that is an error, unless `allow_unstable` is set: they are then those for no loss.
    """

    kind = "stationary"
    handles = taken_by(kind)

    def __init__(
        self,
        model: Model,
        arrival: float,
        compensation: Compensation = "optimal",
        *,
        allow_unstable: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, 0, **options)
        model = model.full
        _check(model, compensation)
        system = self._buffer.system
        stacks = (
            [each, each, model.C**2 @ each + 1e12 * model.R.diagonal()]
            for each in (system.diffuse, system.ceiling)
        )
        self._bounds = Bounds(*map(np.concatenate, stacks))
        design = compensated_filter(model, compensation, probability("arrival", arrival))
        if design is None and not allow_unstable:
            raise InputError(f"stationary has no stable gains when only {arrival:.1%} of the samples arrive")
        self.design = design or _lossless(model)
        self.designed_arrival = np.array([arrival])
        self._maps: dict[bytes, ErrorMaps] = {}
        self._stages: dict[int, _Stage] = {}
        self._buffer.refilter = self._filter
        self._is_plain = is_fixed_gain(model, self.design.compensation)
        if self._is_plain:
            self._buffer.gains = (self.design.gains[: len(model.A)] * self.design.scale)[None]
            self._buffer.relocate()

    def _filter(self, first: int, last: int) -> None:
        for step in range(first, last + 1):
            if self._is_plain and self._buffer.gain_step(step):
                continue
            n = len(self._buffer.model.states)
            self._stages[step] = stage = self._update(step, *self._prior(step))
            self._stages.pop(step if self._is_plain else step - self._buffer.beliefs.slots, None)
            error, slot = stage.maps.error[:n], step % self._buffer.beliefs.slots
            self._buffer.beliefs.x[slot] = stage.estimate[:n]
            self._buffer.beliefs.P[slot] = symmetric(error @ stage.moments @ error.T)

    def _prior(self, step: int) -> tuple[Array, Array]:
        m, n = self._buffer.model.C.shape
        to_mean = np.zeros((n, n)) if self.design.compensation == "optimal" else np.eye(n)
        spread = np.vstack([np.eye(n), to_mean, np.zeros((m, n))])
        if self._is_plain or step == self._buffer.beliefs.start:
            x, P = self._buffer.prior(step)
            return spread @ x, spread @ P @ spread.T
        stage, slot = self._stages[step - 1], (step - 1) % self._buffer.evidence.slots
        applied = np.nan_to_num(
            self._buffer.evidence.applied[slot], nan=self._buffer.evidence.applied_probability
        )
        drive = spread @ self._buffer.evidence.drive[slot]
        moments = stage.maps.onward @ stage.moments @ stage.maps.onward.T
        if applied == DOUBTFUL and (doubt := self._buffer.evidence.doubt):
            mean, added = doubt.ahead(step - 1, self._buffer.model.A)
            applied, drive, moments = 1.0, spread @ mean, moments + spread @ added @ spread.T
        moments = symmetric(moments) + applied * (1 - applied) * np.outer(drive, drive)
        held = saturate(self._bounds, stage.onward + applied * drive, moments, spread @ stage.estimate[:n])
        if held[1] is not moments and self._buffer.evidence.doubt:
            self._buffer.evidence.doubt.forget(step)
        return held

    def _update(self, step: int, prior: Array, moments: Array) -> _Stage:
        """Several readings of one step are averaged."""
        model, design, (m, n) = self._buffer.model, self.design, self._buffer.model.C.shape
        x, mean, held = np.split(prior, [n, 2 * n])
        rows = self._buffer.evidence.readings[step % self._buffer.evidence.slots]
        weights = ~np.isnan(rows) / np.maximum((~np.isnan(rows)).sum(axis=0), 1)
        y, came = (weights * np.nan_to_num(rows)).sum(axis=0), weights.any(axis=0)

        noise = model.noise.copy()
        noise[n : n + m] *= weights[0][:, None]  # only the first reading's noise goes with the plant's
        noise[:, n : n + m] *= weights[0]
        noise[n : n + m, n : n + m] = model.R * (weights.T @ weights)
        size = len(moments)
        joint = np.pad(moments, (0, len(noise)))
        joint[size:, size:] = noise

        expected = model.C @ x
        substitute = expected if design.compensation == "optimal" else model.C @ mean + held
        innovation = substitute - expected + design.scale * came * (y - substitute)
        corrected = np.concatenate([x, model.Cz @ x, model.A @ x]) + design.gains @ innovation
        if playing := playing_at(self._buffer.evidence, step):
            playing.correct(
                design.gains[:n] * (design.scale * came if design.compensation == "optimal" else 1), model.C
            )
        if design.compensation == "hold":
            held = np.where(came, y - model.C @ mean, held)

        S = model.C @ moments[:n, :n] @ model.C.T + noise[n : n + m, n : n + m]
        surprise = (y - expected)[came]
        normalised = surprise @ solve(S[np.ix_(came, came)], surprise)
        self._buffer.beliefs.innovations[step % self._buffer.beliefs.slots, :2] = normalised, came.sum()
        onward = np.concatenate([corrected[-n:], model.A @ mean, held])
        return _Stage(self._maps_for(came), joint, corrected[:-n], onward)

    def _maps_for(self, came: Array) -> ErrorMaps:
        key = came.tobytes()
        if key not in self._maps:
            if len(self._maps) > 64:  # many outputs have too many patterns to keep
                self._maps.clear()
            self._maps[key] = self.design.maps(came.astype(float))
        return self._maps[key]

    def _target(self, step: int, x: Array, P: Array) -> tuple[Array, Array]:
        stage = self._stages[step]
        error = stage.maps.error[len(x) :]
        return stage.estimate[len(x) :].copy(), symmetric(error @ stage.moments @ error.T)


class StationarySettings(EstimatorSettings):
    compensation: Compensation = "optimal"
    memory: Memory = None

    def build(self, conditions: Conditions) -> Estimator:
        arrival, options = sample_arrival(conditions), self.options_for(conditions)
        if self.memory:
            return build_switched("stationary", conditions, self.memory, 0, options)
        return StationaryEstimator(
            conditions.model, arrival, self.compensation, allow_unstable=True, **options
        )

    def check(self, model: Model, window: int) -> None:
        StationaryEstimator.check_model(model)
        _check(model, self.compensation)
        if self.memory and self.compensation != "optimal":
            raise InputError('memory needs compensation = "optimal"')


def is_fixed_gain(model: Model, compensation: Compensation) -> bool:
    """Whether it is then an ordinary filter with a fixed gain, which the kernels can run."""
    return compensation == "optimal" and not (model.N.any() or model.targets)


def _check(model: Model, compensation: str) -> None:
    if compensation not in get_args(Compensation):
        raise InputError(
            f"unknown compensation {compensation!r}; {suggest(str(compensation), get_args(Compensation))}"
        )
    if compensation in ("zero", "hold") and (radius := spectral_radius(model.A)) >= 1:
        raise InputError(
            f'compensation = "{compensation}" needs a stable A, and its spectral radius is {radius:.4g}; '
            'use "optimal"'
        )


def _lossless(model: Model) -> CompensatedFilter:
    design = compensated_filter(model, "optimal", 1.0)
    if design is None:
        raise InputError("stationary has no stable gains: the model is undetectable from its outputs")
    return design


def sample_arrival(conditions: Conditions, max_delay: int = 0) -> float:
    cadence = conditions.traffic.cadence
    return conditions.traffic.link.arrival(max_delay) * cadence.chance / cadence.every
