"""Fitting Q and R.

Plain maximum likelihood explains noise that is not white as motion of the plant, and the filter then follows
that noise. Such a fit foretells the next reading well, and those further ahead badly. So the fit to readings
ten ahead is taken wherever it is plainly the better at that.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from farstate.learning.results import Interval, Noise
from farstate.learning.scores import Scorer, usual_gap
from farstate.learning.shape import Shape
from runtime.arrays import Array, covariance
from runtime.errors import InputError
from runtime.model.model import Model

FAR_AHEAD = 10  # readings
_NUDGE = 1e-5
_REACH = 30.0  # of a logarithm, either way
_HALF_CHI_SQUARE = 1.92  # a loss of likelihood within this is chance, at 95%
_WILD = 5  # robust deviations
_BATCHES = 30


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model, but for its noise."""

    arguments: Mapping[str, Any]
    Q: Array
    R: Array
    """As a scenario gives them, so Q may be an intensity."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Candidate":
        model = Model(**arguments)
        if "G" in arguments or model.N.any():
            raise InputError(
                "model: learn fits Q and R, and cannot handle G, H or N; give the noise as Q and R"
            )
        return cls(arguments, covariance("Q", arguments["Q"], len(model.A)), model.R)

    @property
    def model(self) -> Model:
        return Model(**{**self.arguments, "Q": self.Q, "R": self.R})


class Fit:
    """The best noise for one scorer, starting from the candidate's."""

    def __init__(
        self,
        start: Candidate,
        scorer: Scorer,
        tick: Callable[[], None],
        *,
        tied: bool = False,
        near: bool = False,
    ) -> None:
        self.scorer, self.tied, self._start, self._tick = scorer, tied, start, tick
        self._shape = Shape(start.Q, start.R, tied=tied)
        self.size = len(self._shape.entries)
        if not self.size:
            raise InputError(
                "model: Q and R are all zeros, and zeros stay; give each noise that there may be a first "
                "guess"
            )
        self._numbers = np.zeros(self.size) if near else max(self._starts(), key=self._total)
        self._climb()
        for _ in range(
            0 if near else 3
        ):  # a variance that has fallen to nothing has no slope to rise again by
            if (
                self._total(raised := max(self._raised(), key=self._total, default=self._numbers))
                < self.score + 0.01
            ):
                break
            self._numbers = raised
            self._climb()
        self.best = self._candidate(self._numbers)

    def again(self, scorer: Scorer) -> "Fit":
        return Fit(self.best, scorer, self._tick, tied=self.tied, near=True)

    def intervals(self, names: tuple[tuple[str, ...], tuple[str, ...]]) -> Iterator[Interval]:
        """At 95%, from the scatter of the steps' scores."""
        slopes = self._slopes(self._numbers)
        spread = np.linalg.inv(slopes @ slopes.T + 1e-9 * np.eye(self.size))
        if (
            overlap := self.scorer.ahead / usual_gap(self.scorer.series)
        ) > 1:  # neighbouring forecasts err alike
            sums = np.array([part.sum(axis=1) for part in np.array_split(slopes, _BATCHES, axis=1)])
            spread = spread @ sums.T @ sums @ spread + spread
        for place, entry in enumerate(self._shape.entries):
            for row in () if entry.is_correlation else entry.rows:
                value, error = (
                    float((self.best.Q, self.best.R)[entry.matrix][row, row]),
                    1.96 * float(np.sqrt(spread[place, place])),
                )
                name = f"{'QR'[entry.matrix]} of {names[entry.matrix][row]}"
                if error < 3 and not self._is_chance(place, -_REACH, overlap):
                    yield {
                        "name": name,
                        "value": value,
                        "low": value * float(np.exp(-error)),
                        "high": value * float(np.exp(error)),
                    }
                    continue
                limit = next(
                    (rise for rise in np.arange(1, 2 * _REACH) if not self._is_chance(place, rise, overlap)),
                    None,
                )
                high = None if limit is None else value * float(max(np.exp(limit), 1 + error * (error < 1e3)))
                yield {"name": name, "value": value, "low": 0.0, "high": high}

    def _is_chance(self, place: int, change: float, overlap: float) -> bool:
        loss = self.score - self._total(self._numbers + change * np.eye(self.size)[place])
        return bool(loss < _HALF_CHI_SQUARE * max(overlap, 1))

    def _candidate(self, numbers: Array) -> Candidate:
        return Candidate(
            self._start.arguments, *self._shape.matrices(np.clip(numbers, -3 * _REACH, 3 * _REACH))
        )

    def _scores(self, numbers: Array) -> Array:
        self._tick()
        with np.errstate(all="ignore"), contextlib.suppress(InputError):  # a trial may be singular
            return np.nan_to_num(
                self.scorer.scores(self._candidate(numbers).model), nan=-1e100, neginf=-1e100
            )
        return np.full(len(self.scorer.series), -1e100)

    def _total(self, numbers: Array) -> float:
        return float(self._scores(numbers).sum())

    def _slopes(self, numbers: Array) -> Array:
        here = self._scores(numbers)
        return np.array([self._scores(numbers + step) - here for step in _NUDGE * np.eye(self.size)]) / _NUDGE

    def _starts(self) -> Iterator[Array]:
        """The given values; and Q at many sizes beside an R that suits each output's own scatter."""
        yield np.zeros(self.size)
        scatter = np.array(
            [
                np.median(np.diff(column[~np.isnan(column)]) ** 2) if (~np.isnan(column)).sum() > 1 else 0
                for column in self.scorer.series.readings.T
            ]
        )
        given = self._start.R.diagonal()
        ratios = np.where((scatter > 0) & (given > 0), scatter / np.where(given > 0, given, 1), 1)
        usual, suited = float(np.exp(np.log(ratios).mean())), np.zeros(self.size)
        for place, entry in enumerate(self._shape.entries):
            if entry.matrix and not entry.is_correlation:
                suited[place] = np.log(ratios[[*entry.rows]]).mean()
        model = self._start.model
        level = (
            usual
            * model.R.trace()
            / max(float((model.C @ (model.A @ model.Q @ model.A.T + model.Q) @ model.C.T).trace()), 1e-100)
        )
        for power in range(-6, 3):
            yield suited + self._shape.scaling(min(level, 1e30) * 10.0**power, 1)

    def _raised(self) -> Iterator[Array]:
        for place, entry in enumerate(self._shape.entries):
            if not entry.is_correlation and self._is_chance(place, -_REACH, 1):
                yield from (self._numbers + rise * np.eye(self.size)[place] for rise in (3, 6, 10, 15, 20))

    def _climb(self) -> None:
        """In units of the numbers' standard errors, where the hill is nearly round."""
        for _ in range(6):
            slopes, origin = self._slopes(self._numbers), self._numbers
            sizes, axes = np.linalg.eigh(slopes @ slopes.T)
            units, before = axes / np.sqrt(np.maximum(sizes, 0) + 0.2), self._total(origin)

            def loss(z: Array, origin: Array = origin, units: Array = units, before: float = before) -> float:
                return before - self._total(origin + units @ z)

            found = minimize(
                loss,
                np.zeros(self.size),
                method="L-BFGS-B",
                options={"eps": 1e-5, "gtol": 2e-4 * max(1, len(slopes.T) / 100), "maxiter": 12},
            )
            self._numbers, self.score = origin + units @ found.x, before - found.fun
            if found.status != 1 or found.fun > -0.01:
                break


def fit_noise(start: Candidate, scorer: Scorer, white: bool, tick: Callable[[], None]) -> tuple[Noise, Fit]:
    """The simplest account of the noise that the series does not contradict."""
    plain = Fit(start, scorer, tick)
    if white:
        return "white", plain
    gap = usual_gap(scorer.series)
    kind: Noise = "white"
    if has_outliers(plain):
        kind, plain = "outliers", Fit(plain.best, replace(scorer, ahead=gap), tick)
    far = replace(scorer, ahead=FAR_AHEAD * gap)
    if len(scorer.series) < 10 * far.ahead:
        return kind, plain
    tied = Fit(start, far, tick, tied=True)
    free = Fit(tied.best, far, tick, near=True) if tied.size < plain.size else tied
    if not _is_plainly_better(far, free, plain, plain.size):
        return kind, plain
    return "coloured", free if _is_plainly_better(far, free, tied, free.size - tied.size) else tied


def has_outliers(fit: Fit) -> bool:
    model = fit.best.model
    for column in fit.scorer.forecasts(model, fit.scorer.filtered(model)).normalised.T:
        sizes = np.abs(column[~np.isnan(column)])
        if len(sizes) > 20 and (sizes > _WILD * 1.4826 * np.median(sizes)).sum() > len(sizes) / 5000:
            return True
    return False


def _is_plainly_better(scorer: Scorer, fit: Fit, other: Fit, freedom: int) -> bool:
    """By more than chance would give a fit with so many numbers to itself, counting overlapping forecasts as
    one.
    """
    gain = float((scorer.scores(fit.best.model) - scorer.scores(other.best.model)).sum())
    return gain / FAR_AHEAD > freedom + 2
