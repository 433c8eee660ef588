"""Fitting a response to a log.

For given poles, and a given share of each mode in each output, the outputs are linear in B and in the first
state. So only the former are searched, and the rest is solved for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.optimize import least_squares

from farstate.learning.plants.disturbance import Disturbance, cosines
from farstate.learning.plants.response import Mode, Record, Response
from runtime.arrays import Array

_FASTEST, _SLOWEST = 6.0, 0.05  # rates: a step, and over the whole log
_DAMPINGS = (0.002, 30.0)
_HOLDING = 1e-2  # the weight that keeps the many equal forms of a model from wandering
_STRAYING = 5
_STARTS, _KEPT = 9, 24
_SINGULAR, _MOST_LEVERAGE = 1e-8, 0.8


class Fitted:
    """A response and the disturbance that it leaves. Each is fitted to a record with the other held."""

    def __init__(
        self, record: Record, response: Response, tick: Callable[[], None], *, is_white: bool = False
    ) -> None:
        self.record, self.response, self._tick = record, response, tick
        self._cosines = [*map(cosines, record.y)]
        self.disturbances: list[Disturbance] = []
        self._is_white, self._pushes = is_white, response.pushes(record.u)
        self._bases: dict[bytes, tuple[Array, Array]] = {}  # a search mostly changes one mode at a time
        if is_white:  # plain least squares, which has no disturbance to speak of
            self._weights = [
                np.full(len(y), (len(y) / (y @ y + 1e-20)) ** 0.5)
                for y in map(cosines, record.errors(response))
            ]
        else:
            self._weigh(np.zeros(sum(map(len, self._cosines))))

    @property
    def settles(self) -> bool:
        """Whether the log spans two time constants of its slowest mode."""
        return bool(min(mode.rates.real.min() for mode in self.response.modes) * len(self.record.u) > 2)

    def strays_from(self, other: "Fitted") -> bool:
        """Whether it leaves to the loads much that the other explains by the inputs."""
        ours, theirs = (np.array([*map(np.std, self.record.errors(each.response))]) for each in (self, other))
        return bool((ours > np.maximum(_STRAYING * theirs, 1 / _STRAYING)).any())

    @property
    def freedom(self) -> int:
        """The numbers that it has fitted, other than the disturbance's."""
        for_each_state = len(self.record.y) + len(self.record.u.T)
        if self.response.before is None:  # its first value is fitted too
            for_each_state += 1
        return self.response.order * for_each_state

    @property
    def loss(self) -> float:
        if self._is_white:
            return float(-sum(np.log(each).sum() for each in self._weights))
        pairs = zip(self.disturbances, self.record.errors(self.response), strict=True)
        return sum(each.loss(errors) for each, errors in pairs)

    @cached_property
    def held_out_loss(self) -> float:
        """The loss, with each cosine foretold by a B and a first state that were fitted to all the others."""
        left, strengths, _ = np.linalg.svd(self._design(self.response)[0], full_matrices=False)
        leverage = np.minimum(
            (left[:, strengths > _SINGULAR * strengths[0]] ** 2).sum(axis=1), _MOST_LEVERAGE
        )
        squares = self._white(self.record.errors(self.response)) ** 2
        return self.loss + float((squares / (1 - leverage) ** 2 - squares).sum() / 2)

    def without_gains(self, which: NDArray[np.bool_]) -> "Fitted":
        """The best with the same modes, in which these steady gains are 0."""
        (A, _, C, _), (X, lengths) = self.response.matrices, self._design(self.response)
        steady, width = C @ np.linalg.inv(np.eye(len(A)) - A), len(lengths) // len(A)
        rows = np.array([np.kron(steady[row], np.eye(width)[column]) for row, column in np.argwhere(which)])
        free = null_space(rows / lengths)
        linear = free @ np.linalg.lstsq(X @ free, self._white(self.record.y), rcond=_SINGULAR)[0] / lengths
        return Fitted(self.record, replace(self.response, linear=linear.reshape(len(A), -1)), self._tick)

    def refined(self, start: Response) -> "Fitted":
        """A new one, from this one's disturbance and these modes."""
        found = self
        for _ in range(1 if self._is_white else 2):
            start = found._searched(start)
            found = Fitted(self.record, start, self._tick, is_white=self._is_white)
        return found

    def best_of(self, starts: Iterator[Response]) -> Response:
        return min(starts, key=self.misfit)

    def misfit(self, response: Response) -> float:
        return float((self._solved(response)[1] ** 2).sum())

    def afresh(self, record: Record) -> "Fitted":
        """With no modes yet, for a record of the same outputs."""
        return Fitted(record, Response(before=self.response.before), self._tick)

    def grown(self, size: int) -> Iterator[Response]:
        """With a further mode of so many poles, at each of several rates."""
        m = len(self.record.y)
        for rate in np.geomspace(3 / len(self.record.u), 1.5, _STARTS * size):
            alone = Mode(np.log([rate, 0.3][:size]), np.eye(1, size))
            mode = replace(alone, C=self._shares(alone)) if m > 1 else alone
            yield replace(self.response, modes=(*self.response.modes, mode))

    def slopes(self, figures: Callable[[Response], Array]) -> Array:
        """Rows whose lengths are the standard errors of these figures."""
        searched, linear = self.response.numbers, self.response.linear
        assert linear is not None

        def both(numbers: Array) -> Array:
            moved = replace(
                self.response.with_numbers(numbers[: len(searched)]),
                linear=numbers[len(searched) :].reshape(linear.shape),
            )
            return np.concatenate([figures(moved), self._white(self.record.errors(moved))])

        at = np.append(searched, linear)
        nudges = np.diag(
            1e-5 * np.append(np.ones(len(searched)), np.abs(linear) + np.abs(linear).mean()) + 1e-200
        )
        rises = np.array([both(at + nudge) - both(at - nudge) for nudge in nudges]).T
        wanted, misses = np.split(rises, [len(figures(self.response))])
        lengths = np.linalg.norm(misses, axis=0)
        lengths = np.maximum(lengths, 1e-9 * lengths.max() + 1e-200)
        left, strengths, right = np.linalg.svd(misses / lengths, full_matrices=False)
        # A fit draws the errors towards 0 where it has leverage, which would hide the slowest drift.
        self._weigh((left[:, strengths > 1e-7] ** 2).sum(axis=1))
        misses = np.array([both(at + nudge) - both(at - nudge) for nudge in nudges]).T[len(wanted) :]
        _, strengths, right = np.linalg.svd(misses / lengths, full_matrices=False)
        return np.asarray(wanted / lengths @ right.T / np.maximum(strengths, 1e-6))

    def _weigh(self, leverage: Array) -> None:
        rates = [mode.rates[0] for mode in self.response.modes if mode.rates[0].imag]
        self._bases.clear()
        ends, self.disturbances = np.cumsum([*map(len, self._cosines)])[:-1], []
        for errors, steps, own in zip(
            self.record.errors(self.response), self.record.steps, np.split(leverage, ends), strict=True
        ):
            ringing = tuple(np.exp(-np.array(rates) * (steps[-1] - steps[0]) / (len(steps) - 1)))
            self.disturbances.append(
                Disturbance.of(cosines(errors) ** 2 / (1 - np.minimum(own, _MOST_LEVERAGE)), ringing)
            )
        self._weights = [
            each.spectrum(len(y)) ** -0.5 for each, y in zip(self.disturbances, self._cosines, strict=True)
        ]

    def _white(self, columns: Sequence[Array]) -> Array:
        return np.concatenate(
            [(cosines(each).T * w).T for each, w in zip(columns, self._weights, strict=True)]
        )

    def _solved(self, response: Response) -> tuple[Response, Array]:
        """With its best B and first state; and its errors, made white."""
        self._tick()
        X, lengths = self._design(response)
        y = np.concatenate([each * w for each, w in zip(self._cosines, self._weights, strict=True)])
        linear = np.linalg.lstsq(X, y, rcond=_SINGULAR)[0]
        return replace(response, linear=(linear / lengths).reshape(response.order, -1)), y - X @ linear

    def _design(self, response: Response) -> tuple[Array, Array]:
        """Its regressors, made white and then divided by their lengths; and those."""
        X = np.hstack([self._regressors(mode) for mode in response.modes])
        lengths = np.linalg.norm(X, axis=0) + 1e-100
        return X / lengths, lengths

    def _regressors(self, mode: Mode) -> Array:
        """Made white, with a row for each cosine of each output."""
        if (key := mode.logs.tobytes()) not in self._bases:
            series, maps = mode.basis(self._pushes)
            if len(self._bases) > _KEPT:
                self._bases.clear()
            self._bases[key] = self._white([series[steps] for steps in self.record.steps]), maps
        series, maps = self._bases[key]
        shares = np.repeat((mode.C @ maps).transpose(1, 2, 0), [*map(len, self._cosines)], axis=0)
        return np.asarray(shares @ series).reshape(len(series), -1)

    def _searched(self, start: Response) -> Response:
        first, (low, high) = start.numbers, np.full((2, len(start.numbers)), [[-np.inf], [np.inf]])
        bounds = [(_SLOWEST / len(self.record.u), _FASTEST), _DAMPINGS]
        low[: start.order], high[: start.order] = np.log(
            [each for mode in start.modes for each in bounds[: len(mode.logs)]]
        ).T
        first = np.clip(first, low + 1e-6, high - 1e-6)

        def misses(change: Array) -> Array:
            return np.append(self._solved(start.with_numbers(first + change))[1], _HOLDING * change)

        ftol = 1e-3 if self._is_white else 0.1 / sum(map(len, self._cosines))
        found = least_squares(misses, 0 * first, bounds=(low - first, high - first), ftol=ftol, max_nfev=25)
        return self._solved(start.with_numbers(first + found.x))[0]

    def _shares(self, alone: Mode) -> Array:
        """The C with which a mode would explain most of what is left."""
        ends = np.cumsum([*map(len, self._cosines)])[:-1]
        X = np.split(self._regressors(replace(alone, C=alone.C.repeat(len(self._cosines), 0))), ends)
        errors = np.split(self._white(self.record.errors(self.response)), ends)
        found = np.array([np.linalg.lstsq(*pair, rcond=_SINGULAR)[0] for pair in zip(X, errors, strict=True)])
        return np.asarray(np.linalg.svd(found * np.linalg.norm(X[0], axis=0))[0][:, : len(alone.logs)])
