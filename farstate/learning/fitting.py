"""Fitting the variances of one candidate, and how far the series determines them."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from farstate.learning.candidate import Candidate
from farstate.learning.results import Interval
from farstate.learning.scores import AHEAD, Scorer
from farstate.learning.shape import Shape
from runtime.arrays import Array
from runtime.errors import InputError
from runtime.model.noises import Wander

_NUDGE = 1e-5
_HALF_CHI_SQUARE = 1.92  # a loss of likelihood within this is chance, at 95%
_REACH = 30.0  # of a logarithm, either way
_STRIDE = 10.0  # the most that one round of climbing may change it
_BATCHES = 30
_ROUGH = 0.3  # standard errors from the top, which is near enough to compare accounts
_Q, _R, _WANDER, _TIME, _JUMP = range(5)
_NAMES = ("Q", "R", "wander variance", "wander time", "jump variance")


class Fit:
    """The noise that scores best, searched for from that of `start`.

    If `start` is `near`, no other starts are tried. Only a `fine` fit climbs to the very top.
    """

    def __init__(
        self,
        start: Candidate,
        scorer: Scorer,
        tick: Callable[[], None],
        *,
        near: bool = False,
        fine: bool = False,
    ) -> None:
        self.scorer, self._start, self._tick = scorer, start, tick
        self._tolerance = 2e-4 * max(1, len(scorer.series) / 100) if fine else _ROUGH
        wander, jump = (
            start.wander or Wander(np.zeros(0), np.zeros(0)),
            np.zeros(0) if start.jump is None else start.jump,
        )
        self._shape = Shape(start.Q, start.R, *map(np.diag, (*wander, jump)))
        self._last: tuple[bytes | None, Array] = None, np.empty(0)
        self.size = len(self._shape.entries)
        self._numbers = np.zeros(self.size) if near else max(self._starts(), key=self._total)
        self.score = self._total(self._numbers)
        if self.size:
            self._climb()
        # A variance that has fallen to nothing has no slope to rise again by.
        for _ in range(0 if near else 3):
            raised = max(self._raised(), key=self._total, default=None)
            if raised is None or self._total(raised) < self.score + 0.01:
                break
            self._numbers = raised
            self._climb()
        self.best = self._candidate(self._numbers)

    def cautious(self) -> tuple[Candidate, list[Interval]]:
        """The best, with each Q or R that cannot be told from zero at the most that it may be.

        The intervals are at 95%, from the scatter of the steps' scores.
        """
        slopes, model = self._slopes(self._numbers), self.best.model
        spread = np.linalg.inv(slopes @ slopes.T + 1e-9 * np.eye(self.size))
        overlaps = np.ones(self.size)  # how many neighbouring steps' scores err alike
        if self.scorer.ahead or self.scorer.truth is not None:
            sums = np.array([part.sum(axis=1) for part in np.array_split(slopes, _BATCHES, axis=1)])
            spread = spread @ sums.T @ sums @ spread + spread
            overlaps = np.maximum((sums**2).sum(axis=0) / ((slopes**2).sum(axis=1) + 1e-300), 1)
        numbers, intervals, values = self._numbers.copy(), list[Interval](), self._matrices(self._numbers)
        for place, entry in enumerate(self._shape.entries):
            if entry.is_correlation:
                continue
            error = 1.96 * float(np.sqrt(spread[place, place]))
            low, high = np.exp(-min(error, 3)), np.exp(min(error, 3))
            if entry.matrix != _TIME and self._is_chance(place, -_REACH, overlaps[place]):
                if entry.matrix == _JUMP:
                    numbers[place] = -np.inf
                    continue
                low, high = 0.0, np.exp(rise := self._greatest_rise(place, overlaps[place]))
                numbers[place] += rise if entry.matrix in (_Q, _R) and rise < np.inf else 0
            for row in entry.rows:
                name, value = (
                    (model.states if entry.matrix in (_Q, _JUMP) else model.outputs)[row],
                    values[entry.matrix][row, row],
                )
                intervals.append(
                    {
                        "name": f"{_NAMES[entry.matrix]} of {name}",
                        "value": float(value),
                        "low": float(value * low),
                        "high": float(value * high) if high < np.inf else None,
                    }
                )
        found = self._candidate(numbers)
        if found.jump is not None:  # so few jumps that no size of them is sure must still be allowed for
            found = replace(found, jump=found.jump if found.jump.any() else self.best.jump)
        return found, intervals

    def _greatest_rise(self, place: int, overlap: float) -> float:
        """The most that one number could rise, with a loss of score that chance could explain."""
        low, high = 0.0, 1.0
        while self._is_chance(place, high, overlap):
            if high > 2 * _REACH:
                return np.inf
            low, high = high, high + 4
        for _ in range(4):
            middle = (low + high) / 2
            low, high = (middle, high) if self._is_chance(place, middle, overlap) else (low, middle)
        return high

    def _is_chance(self, place: int, change: float, overlap: float = 1.0) -> bool:
        loss = self.score - self._total(self._numbers + change * np.eye(self.size)[place])
        return bool(loss < _HALF_CHI_SQUARE * overlap)

    def _matrices(self, numbers: Array) -> list[Array]:
        matrices = self._shape.matrices(
            np.where(numbers == -np.inf, numbers, np.clip(numbers, -3 * _REACH, 3 * _REACH))
        )
        if self._start.wander:  # readings cannot show an error that lasts beyond the furthest forecast
            longest = (
                len(self.scorer.series) / 10 if self.scorer.truth is not None else AHEAD[-1] * self.scorer.gap
            )
            matrices[_TIME] = np.minimum(matrices[_TIME], longest * self._start.model.dt)
        return matrices

    def _candidate(self, numbers: Array) -> Candidate:
        Q, R, variance, time, jump = self._matrices(numbers)
        wander = Wander(variance.diagonal(), time.diagonal()) if len(variance) else None
        return replace(self._start, Q=Q, R=R, wander=wander, jump=jump.diagonal() if len(jump) else None)

    def _scores(self, numbers: Array) -> Array:
        if (key := numbers.tobytes()) != self._last[0]:
            self._last = key, self._tried(numbers)
        return self._last[1]

    def _tried(self, numbers: Array) -> Array:
        self._tick()
        with np.errstate(all="ignore"), contextlib.suppress(InputError):  # a trial may be singular
            return np.nan_to_num(self.scorer.scores(self._candidate(numbers)), nan=-1e100, neginf=-1e100)
        return np.full(len(self.scorer.series), -1e100)[: self.scorer.end]

    def _total(self, numbers: Array) -> float:
        return float(self._scores(numbers).sum())

    def _slopes(self, numbers: Array) -> Array:
        here = self._scores(numbers)
        rises = [self._scores(numbers + step) - here for step in _NUDGE * np.eye(self.size)]
        return np.reshape(rises, (self.size, len(here))) / _NUDGE

    def _starts(self) -> Iterator[Array]:
        """The given values; and Q at many sizes beside an R that suits each output's own scatter."""
        yield np.zeros(self.size)
        columns = (column[~np.isnan(column)] for column in self.scorer.series.readings.T)
        scatter = np.array([np.median(np.diff(each) ** 2) if len(each) > 1 else 0 for each in columns])
        given, model = self._start.R.diagonal(), self._start.model
        scatter = np.maximum(scatter, model.resolution**2 / 100)
        ratios = np.where((scatter > 0) & (given > 0), scatter / np.where(given > 0, given, 1), 1)
        suited, in_Q = np.zeros((2, self.size))
        for place, entry in enumerate(self._shape.entries):
            if not entry.is_correlation:
                suited[place] = np.log(ratios[[*entry.rows]]).mean() if entry.matrix == _R else 0
                in_Q[place] = entry.matrix == _Q
        moved = float((model.C @ (model.A @ model.Q @ model.A.T + model.Q) @ model.C.T).trace())
        level = np.exp(np.log(ratios).mean()) * (model.R.trace() or scatter.sum()) / max(moved, 1e-100)
        for power in range(-6, 3):
            yield suited + in_Q * np.log(np.clip(level, 1e-100, 1e30) * 10.0**power)

    def _raised(self) -> Iterator[Array]:
        for place, entry in enumerate(self._shape.entries):
            if not entry.is_correlation and self._is_chance(place, -_REACH):
                yield from (self._numbers + rise * np.eye(self.size)[place] for rise in (3, 6, 10, 15, 20))

    def _climb(self) -> None:
        """In units of the numbers' standard errors, where the hill is nearly round."""
        for _ in range(6):
            slopes, origin = self._slopes(self._numbers), self._numbers
            sizes, axes = np.linalg.eigh(slopes @ slopes.T)
            units, before = axes / np.sqrt(np.maximum(sizes, 0) + 0.2), self._total(origin)

            def loss(z: Array, origin: Array = origin, units: Array = units, before: float = before) -> float:
                return before - self._total(origin + np.clip(units @ z, -_STRIDE, _STRIDE))

            options = {"eps": 1e-5, "gtol": self._tolerance, "maxiter": 12}
            found = minimize(loss, np.zeros(self.size), method="L-BFGS-B", options=options)
            self._numbers, self.score = (
                origin + np.clip(units @ found.x, -_STRIDE, _STRIDE),
                before - found.fun,
            )
            # Far from the top, the units are too small for a slight slope in them to mean anything.
            if found.fun > -(0.01 if found.status == 1 else _HALF_CHI_SQUARE):
                break
