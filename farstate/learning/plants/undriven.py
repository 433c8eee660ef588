"""A plant that only noise drives: started by a subspace method, and refined by least squares."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares
from scipy.signal import lfilter

from farstate.learning.plants.keys import MOST_STEPS, Plant, check_length, model_keys
from runtime.arrays import Array
from runtime.errors import InputError
from runtime.estimation.series import Series

_HOLDING = 1e-3  # the weight that keeps the many equal forms of a model from wandering


@dataclass(frozen=True, eq=False)
class Predictor:
    """x+ = A x + K e and y = C x + level + e, for outputs of mean 0 and variance 1."""

    A: Array
    C: Array
    K: Array
    x0: Array
    level: Array

    def errors(self, y: Array) -> Array:
        poles, modes = np.linalg.eig(self.A - self.K @ self.C)
        pushes = np.linalg.pinv(modes) @ np.vstack([self.x0, ((y - self.level) @ self.K.T)[:-1]]).T
        courses = [lfilter([1], [1, -pole], push) for pole, push in zip(poles, pushes, strict=True)]
        x = np.clip(np.nan_to_num((modes @ np.array(courses)).real.T, nan=1e6), -1e6, 1e6)
        return np.asarray(y - x @ self.C.T - self.level)


def identify_undriven(
    series: Series, outputs: Sequence[str], order: int, tick: Callable[[], None]
) -> dict[str, Any]:
    """The keys of a model, with first guesses of its noise."""
    y, seen = _on_every_step(series.part(0, MOST_STEPS))
    check_length(len(y), len(outputs), order)
    mean, sizes = y.mean(axis=0), np.where(y.std(axis=0) > 0, y.std(axis=0), 1)
    y = (y - mean) / sizes
    with np.errstate(all="ignore"):
        start = min(_subspace(order, y), key=lambda each: (each.errors(y)[seen] ** 2).sum())
        found = _refined(start, y, seen, tick)
    B, C, level = np.zeros((order, 0)), sizes[:, None] * found.C, mean + sizes * found.level
    return model_keys(Plant(found.A, B, C, found.x0, level, np.zeros(0), sizes, 0 * sizes), outputs)


def _on_every_step(series: Series) -> tuple[Array, Any]:
    """Gaps are bridged by straight lines, and marked so that they are not scored."""
    steps, everywhere = series.steps, np.arange(len(series))
    known = [(steps[~np.isnan(column)], column[~np.isnan(column)]) for column in series.readings.T]
    if not all(len(at) for at, _ in known):
        raise InputError(f"an output has no reading in the first {len(series):,} steps")
    return np.column_stack([np.interp(everywhere, *each) for each in known]), np.column_stack(
        [np.isin(everywhere, at) for at, _ in known]
    )


def _subspace(order: int, y: Array) -> Iterator[Predictor]:
    """The states are the combinations of the past that best foretell the future, for several lengths."""
    steps, m = y.shape
    longest = max(steps // (4 * (m + 1)), order + 1)
    for span in sorted({min(max(span, order + 1), longest) for span in (2, 5, 10, 20, 40)}):
        windows = sliding_window_view(y, 2 * span, axis=0)[:5000]
        past, future = (part.reshape(len(windows), -1) for part in np.split(windows, 2, axis=2))
        now, one = windows[:, :, span], np.ones((len(past), 1))
        weights = np.linalg.lstsq(np.hstack([past, one]), future, rcond=1e-9)[0]
        x = np.linalg.svd(past @ weights[:-1], full_matrices=False)[0][:, :order] * np.sqrt(len(past))
        seeing = np.linalg.lstsq(np.hstack([x, one]), now, rcond=None)[0].astype(float)
        surprise = now - np.hstack([x, one]) @ seeing
        moving = np.linalg.lstsq(np.hstack([x, surprise, one])[:-1], x[1:], rcond=1e-9)[0].T.astype(float)
        yield Predictor(moving[:, :order], seeing[:-1].T, moving[:, order:-1], np.zeros(order), seeing[-1])


def _refined(start: Predictor, y: Array, seen: Any, tick: Callable[[], None]) -> Predictor:
    parts = astuple(start)
    first, ends = np.concatenate(parts, None), np.cumsum([part.size for part in parts])[:-1]

    def unpacked(numbers: Array) -> Predictor:
        return Predictor(
            *(new.reshape(old.shape) for new, old in zip(np.split(numbers, ends), parts, strict=True))
        )

    def misses(numbers: Array) -> Array:
        tick()
        return np.append(unpacked(numbers).errors(y)[seen], _HOLDING * (numbers - first))

    rounds = int(np.clip(3e5 / len(y), 12, 60))
    return unpacked(least_squares(misses, first, x_scale="jac", ftol=1e-4, max_nfev=rounds).x)
