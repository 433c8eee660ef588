"""A model of what the inputs do: its order, its figures, and whether the log can show them at all."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from farstate.learning.judging import FITTED
from farstate.learning.plants.disturbance import Disturbance, cosines
from farstate.learning.plants.fitted import Fitted
from farstate.learning.plants.keys import MOST_ORDER, MOST_STEPS, Plant, check_length, model_keys
from farstate.learning.plants.objections import load_follows_inputs, objections
from farstate.learning.plants.response import Record, Response
from farstate.learning.results import Interval
from runtime.arrays import Array
from runtime.errors import InputError
from runtime.estimation.series import Series
from runtime.model.model import Model

_WORTH_A_LOAD = 2.0  # in log-likelihood
_STANDARD_ERRORS = 2.3  # a little over 1.96, since the drift's own size is known only roughly
_PLAINLY, _BY_FAR = 3, 10  # times the price of the numbers
_WILD = 8  # robust deviations from its neighbours


@dataclass(frozen=True, eq=False)
class Driven:
    keys: dict[str, Any]
    trial_keys: dict[str, Any]
    """Of the same model, fitted to the first part of the log."""
    order: int
    simulation_rms: float
    gains: Array
    resting: Array
    time_constants: Array
    intervals: list[Interval]
    objections: list[str]
    """Why the log cannot show the plant, each with an experiment that would."""


def identify(series: Series, names: Model, order: int | None, tick: Callable[[], None]) -> Driven:
    """`names` is any model with the log's step, outputs and inputs."""
    log = _Log(series.part(0, MOST_STEPS), names)
    most = check_length(min(map(len, log.record.y)), len(names.outputs) + len(names.inputs), order)
    first = log.record.until(int(FITTED * len(log.record.u)))
    if min(map(len, first.y)) < 4:
        raise InputError("an output has almost no readings in the first three quarters of the log")
    with np.errstate(all="ignore"):
        highest = order or min(max(MOST_ORDER, len(names.outputs)), most)
        searches = (_by_order(log.record, before, highest, tick) for before in log.starts)
        best, rival = _plainest_start(
            [([*each][-1], None) if order else _lowest_unbeaten(each) for each in searches]
        )
        figures, reach = log.figures(best.response), log.reach(best, rival)
        count, m = log.y_size.size * log.u_size.size, log.y_size.size
        gains, spread = figures[:count].reshape(m, -1), reach[:count].reshape(m, -1)
        spans = np.ptp(series.inputs[:MOST_STEPS], axis=0)
        against = [*objections(best, names, gains * spans, spread * spans, np.exp(figures[count + m]))]
        intervals = log.intervals(figures, reach)
        main = gains[np.abs(gains / log.y_size[:, None]).argmax(axis=0), range(len(gains.T))]
        if not against and (is_naught := (np.abs(gains) < spread) & (gains * main < 0)).any():
            best = best.without_gains(is_naught)
            figures = log.figures(best.response)
            figures[:count][is_naught.ravel()] = 0
            for each, value in zip(intervals[: count + m], figures.tolist(), strict=False):
                each.update(
                    {"value": value, "low": min(each["low"], value), "high": max(each["high"] or 0, value)}
                )
        trial = Fitted(first, best.response, tick).refined(best.response)
        loads = [
            _drifts(each, errors)
            for each, errors in zip(best.disturbances, log.record.errors(best.response), strict=True)
        ]
    gains, resting, logs = np.split(figures, [count, count + m])
    misses = np.concatenate(
        [
            (each - each.mean()) * size
            for each, size in zip(log.record.errors(best.response), log.y_size, strict=True)
        ]
    )
    return Driven(
        model_keys(log.plant(best, loads), names.outputs),
        model_keys(log.plant(trial, loads), names.outputs),
        best.response.order,
        float(np.sqrt((misses**2).mean())),
        gains.reshape(m, -1),
        resting,
        np.exp(logs),
        intervals,
        against,
    )


def _by_order(record: Record, before: Array | None, most: int, tick: Callable[[], None]) -> Iterator[Fitted]:
    """Weighing for drift makes the slow part of a response count for little, so its search may stray.

    Plain least squares does not stray so, and gives each order a second start.
    """
    fits, plain = (
        [Fitted(record, Response(before=before), tick, is_white=is_white)] for is_white in (False, True)
    )
    for _ in range(most):
        plain.append(_one_more(plain))
        second = Fitted(record, plain[-1].response, tick)
        found = [_one_more(fits), second.refined(second.response), second]
        fits.append(min((each for each in found if not each.strays_from(second)), key=lambda each: each.loss))
        yield fits[-1]


def _one_more(fits: list[Fitted]) -> Fitted:
    """With one real pole more than the last of them, or a pair more than the one before that."""
    grown = [fits[-1].refined(base.best_of(base.grown(size))) for size, base in enumerate(fits[:-3:-1], 1)]
    return min(grown, key=lambda each: each.loss)


def _lowest_unbeaten(fits: Iterator[Fitted]) -> tuple[Fitted, Fitted | None]:
    """The fit of the lowest order that no higher one beats, and that of the next order if it settles.

    A mode that outlasts the log is left to the loads, failing strong evidence.
    """
    best, rivals = next(fits), list[Fitted]()
    for fit in fits:
        is_doubtful = best.settles and not fit.settles and not load_follows_inputs(best, fit)
        if _gain(fit, best) > (_BY_FAR if is_doubtful else 1) and not fit.strays_from(best):
            best, rivals = fit, []
        elif len(rivals := [*rivals, fit]) > len(best.record.y):
            break
    return best, next((each for each in rivals[:1] if each.settles), None)


def _plainest_start(found: list[tuple[Fitted, Fitted | None]]) -> tuple[Fitted, Fitted | None]:
    """The last has a free first state. That can also mimic what the model lacks, so it must win plainly."""
    *resting, free = found
    best = min(resting, key=lambda each: each[0].held_out_loss + _price(each[0]) * each[0].freedom)
    return free if _gain(free[0], best[0]) > _PLAINLY else best


def _price(fit: Fitted) -> float:
    """The log-likelihood that one more fitted number must gain, by Schwarz's criterion."""
    return float(np.log(sum(map(len, fit.record.y))) / 2)


def _gain(fit: Fitted, other: Fitted) -> float:
    """On held-out data, as a multiple of the price of its further numbers."""
    return (other.held_out_loss - fit.held_out_loss) / _price(fit) / max(fit.freedom - other.freedom, 1)


def _drifts(found: Disturbance, errors: Array) -> bool:
    still = Disturbance.of(cosines(errors) ** 2, found.ringing, drifts=False)
    return still.loss(errors) - found.loss(errors) > _WORTH_A_LOAD or _lasts(still, errors)


def _lasts(found: Disturbance, errors: Array) -> bool:
    """Whether most of these errors outlast a tenth of the log."""
    spectrum = found.spectrum(len(errors) - 1)
    return bool(spectrum[:10].sum() > spectrum.sum() / 4 + 10 * np.median(spectrum))


def _sound(column: Array) -> NDArray[np.bool_]:
    """Which values are there, and are no spike."""
    seen = ~np.isnan(column)
    if len(y := column[seen]):
        apart = np.abs(y - median_filter(y, 5, mode="mirror"))
        seen[seen] = apart <= (
            max(_WILD * 1.48 * np.quantile(apart, 0.7), np.ptp(np.quantile(y, [0.05, 0.95])) / 2) or np.inf
        )
    return seen


class _Log:
    """Between the user's units and those of the record."""

    def __init__(self, series: Series, names: Model) -> None:
        self._names, self._u = names, series.inputs
        seen = np.array([*map(_sound, series.readings.T)])
        columns = [column[rows] for column, rows in zip(series.readings.T, seen, strict=True)]
        if not all(map(len, columns)):
            raise InputError(f"an output has no reading in the first {len(series):,} steps")
        self._y_mean, sizes = np.array([[each.mean(), each.std()] for each in columns]).T
        self._u_mean, self.y_size = self._u.mean(axis=0), np.where(sizes > 0, sizes, 1)
        self.u_size = np.where(np.ptp(self._u, axis=0) > 0, self._u.std(axis=0), np.inf)
        self.record = Record(
            (self._u - self._u_mean) / self.u_size,
            [series.steps[rows] for rows in seen],
            [
                (each - mean) / size
                for each, mean, size in zip(columns, self._y_mean, self.y_size, strict=True)
            ],
        )

    @property
    def starts(self) -> list[Array | None]:
        """The inputs with which it may have rested before the log: the first, or 0. Or it did not rest."""
        if self._u[0].any():
            return [self.record.u[0], -self._u_mean / self.u_size, None]
        return [self.record.u[0], None]

    def plant(self, fit: Fitted, loads: Sequence[bool]) -> Plant:
        A, B, C, x0 = fit.response.matrices
        errors = fit.record.errors(fit.response)
        level = self._y_mean + self.y_size * [each.mean() for each in errors]
        B, drifts = B / self.u_size, self.y_size * [each.std() for each in errors] * loads
        return Plant(
            A, B, self.y_size[:, None] * C, x0, level, self._usual_input(fit.response), self.y_size, drifts
        )

    def figures(self, response: Response) -> Array:
        """The gains, the resting outputs, and the logarithms of the time constants, longest first."""
        A, B, C, _ = response.matrices
        gains = self.y_size[:, None] * C @ np.linalg.solve(np.eye(len(A)) - A, B) / self.u_size
        level = self._y_mean + self.y_size * [each.mean() for each in self.record.errors(response)]
        rates = np.sort(np.concatenate([mode.rates.real for mode in response.modes]))
        return np.concatenate(
            [gains.ravel(), level - gains @ self._usual_input(response), np.log(self._names.dt / rates)]
        )

    def _usual_input(self, response: Response) -> Array:
        """The input with which the response's state rests at 0."""
        before = 0 if response.before is None else response.before
        return np.asarray(self._u_mean + before * self._u.std(axis=0))

    def reach(self, best: Fitted, other: Fitted | None) -> Array:
        """Of each figure's 95% interval. It allows for the next order too, as far as that is any likelier."""
        variances = (best.slopes(self.figures) ** 2).sum(axis=1)
        end = len(variances) - best.response.order
        if other:
            gain = (_gain(other, best) - 1) * _price(best) * (other.freedom - best.freedom)
            apart = self.figures(other.response)[:end] - self.figures(best.response)[:end]
            variances[:end] += apart**2 * np.exp(min(gain, 0)) / 2
        errors = self.record.errors(best.response)
        lasting = [
            np.var([part.mean() for part in np.array_split(each, min(10, len(each)))]) for each in errors
        ]
        variances[end - len(errors) : end] += self.y_size**2 * lasting  # the point of rest itself drifts
        return np.asarray(_STANDARD_ERRORS * np.sqrt(np.nan_to_num(variances, nan=1e200)))

    def intervals(self, figures: Array, reach: Array) -> list[Interval]:
        outputs, inputs = self._names.outputs, self._names.inputs
        names = [f"gain from {u} to {y}" for y in outputs for u in inputs] + [f"resting {y}" for y in outputs]
        rows = np.array([figures, figures - reach, figures + reach])
        rows[:, len(names) :] = np.exp(np.clip(rows[:, len(names) :], -200, 200))
        names += [f"time constant {number}" for number in range(1, len(figures) - len(names) + 1)]
        return [
            {"name": name, "value": value, "low": low, "high": high}
            for name, (value, low, high) in zip(names, rows.T.tolist(), strict=True)
        ]
