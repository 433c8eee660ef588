"""A state-space model from inputs and outputs: started by a subspace method, and refined by least squares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cdf2rdf
from scipy.optimize import least_squares
from scipy.signal import lfilter

from runtime.arrays import Array
from runtime.errors import InputError
from runtime.estimation.series import Series

_MOST_ORDER, _MOST_STEPS = 6, 20_000
_WORTH_A_STATE = 0.9  # the share of the error that may be left
_HOLDING = 1e-3  # the weight that keeps the many equal forms of a model from wandering


@dataclass(frozen=True, eq=False)
class System:
    """x+ = A x + B u + K e and y = C x + level + e, for inputs and outputs of mean 0 and variance 1."""

    A: Array
    B: Array
    C: Array
    K: Array
    x0: Array
    level: Array

    def states(self, y: Array, u: Array) -> Array:
        """With K = 0 it is a simulation, and otherwise a prediction."""
        poles, modes = np.linalg.eig(self.A - self.K @ self.C)
        pushes = (
            np.linalg.pinv(modes) @ np.vstack([self.x0, (u @ self.B.T + (y - self.level) @ self.K.T)[:-1]]).T
        )
        courses = [lfilter([1], [1, -pole], push) for pole, push in zip(poles, pushes, strict=True)]
        return np.asarray(np.clip(np.nan_to_num((modes @ np.array(courses)).real.T, nan=1e6), -1e6, 1e6))

    def errors(self, y: Array, u: Array) -> Array:
        return np.asarray(y - self.states(y, u) @ self.C.T - self.level)


def identify(
    series: Series, order: int | None, tick: Callable[[], None]
) -> tuple[dict[str, Any], float | None]:
    """The keys of a model, with first guesses of its noise; and with inputs, the RMS error of its
    simulation.
    """
    series = series.part(0, _MOST_STEPS)
    y, seen = _on_every_step(series)
    (y_mean, y_size), (u_mean, u_size) = (
        (each.mean(axis=0), each.std(axis=0)) for each in (y, series.inputs)
    )
    y_size, u_size = (
        np.where(y_size > 0, y_size, 1),
        np.where(u_size > 1e-12 * np.abs(u_mean), u_size, np.inf),
    )
    y, u = (y - y_mean) / y_size, (series.inputs - u_mean) / u_size
    m, p = y.shape[1], u.shape[1]
    if (most := len(y) // (4 * (m + p + 1)) - 1) < (order or 1):
        raise InputError(
            f"{len(y):,} steps are too few for a model of {order or 1} states with these inputs and outputs"
        )
    orders = [order] if order else range(1, min(max(_MOST_ORDER, m), most) + 1)
    with np.errstate(all="ignore"):
        system, error = _best(orders, y, u, seen, bool(u.any()), tick)
        if error > 0.5 and u.any():  # the inputs explain too little for a simulation to be the guide
            system, _ = _best(orders, y, u, seen, False, tick)
    poles, modes = cdf2rdf(*np.linalg.eig(system.A))
    modes = modes if np.linalg.cond(modes) < 1e6 else np.eye(len(poles))
    modes = modes * np.maximum((system.states(y, u) @ np.linalg.inv(modes).T).std(axis=0), 1e-6)
    undo, misses = np.linalg.inv(modes), replace(system, K=0 * system.K).errors(y, u) * y_size
    A, B = undo @ system.A @ modes, undo @ system.B / u_size
    keys = {
        "A": np.where(np.abs(A) < 1e-12, 0, A),
        "C": y_size[:, None] * system.C @ modes,
        "offset": y_mean + y_size * system.level,
    }
    keys |= {"B": B, "drift": -B @ u_mean} if p else {}
    keys |= {"x0": undo @ system.x0, "P0": np.ones(len(A)), "Q": np.full(len(A), 1e-3), "R": 1e-2 * y_size**2}
    return keys, float(np.sqrt((misses[seen] ** 2).mean())) if p else None


def _on_every_step(series: Series) -> tuple[Array, Any]:
    """Gaps are bridged by straight lines, and marked so that they are not scored."""
    steps, everywhere = series.steps, np.arange(len(series))
    known = [(steps[~np.isnan(column)], column[~np.isnan(column)]) for column in series.readings.T]
    if not all(len(at) for at, _ in known):
        raise InputError(f"an output has no reading in the first {len(series):,} steps")
    return np.column_stack([np.interp(everywhere, *each) for each in known]), np.column_stack(
        [np.isin(everywhere, at) for at, _ in known]
    )


def _best(
    orders: Any, y: Array, u: Array, seen: Any, simulates: bool, tick: Callable[[], None]
) -> tuple[System, float]:
    """Orders are judged on the whole log, by fits to its first three quarters. The search ends when two more
    states in a row have not been worth having.
    """
    best, least, part = orders[0], np.inf, slice(len(y) * 3 // 4)
    for order in orders if len(orders) > 1 else ():
        if order > best + 2:
            break
        error = _rms(_of_order(order, y[part], u[part], seen[part], simulates, tick), y, u, seen)
        if error < (_WORTH_A_STATE if simulates else 0.98) * least:
            best, least = order, error
    system = _of_order(best, y, u, seen, simulates, tick)
    return system, _rms(system, y, u, seen)


def _of_order(order: int, y: Array, u: Array, seen: Any, simulates: bool, tick: Callable[[], None]) -> System:
    starts = [_with_best_gains(start, y, u) if simulates else start for start in _subspace(order, y, u)]
    return _refined(min(starts, key=lambda start: _rms(start, y, u, seen)), y, u, seen, simulates, tick)


def _rms(system: System, y: Array, u: Array, seen: Any) -> float:
    return float(np.sqrt((system.errors(y, u)[seen] ** 2).mean()))


def _subspace(order: int, y: Array, u: Array) -> Iterator[System]:
    """The states are the combinations of the past that best foretell the future, for several lengths of
    both.
    """
    (steps, m), p = y.shape, u.shape[1]
    longest = max(steps // (4 * (m + p + 1)), order + 1)
    for span in sorted({min(max(span, order + 1), longest) for span in (2, 5, 10, 20, 40)}):
        windows = sliding_window_view(np.hstack([y, u]), 2 * span, axis=0)[:5000]
        past, future, driving = (
            part.reshape(len(windows), -1)
            for part in (windows[:, :, :span], windows[:, :m, span:], windows[:, m:, span:])
        )
        weights = np.linalg.lstsq(np.hstack([past, driving, np.ones((len(past), 1))]), future, rcond=1e-9)[0]
        x = np.linalg.svd(past @ weights[: past.shape[1]], full_matrices=False)[0][:, :order] * np.sqrt(
            len(past)
        )
        now_y, now_u, one = windows[:, :m, span], windows[:, m:, span], np.ones((len(x), 1))
        seeing = np.linalg.lstsq(np.hstack([x, one]), now_y, rcond=None)[0]
        surprise = now_y - np.hstack([x, one]) @ seeing
        moving = np.linalg.lstsq(np.hstack([x, now_u, surprise, one])[:-1], x[1:], rcond=1e-9)[0].T
        A, B, K, _ = np.split(moving, [order, order + p, order + p + m], axis=1)
        yield System(A, B, seeing[:-1].T.astype(float), K, np.zeros(order), seeing[-1])


def _with_best_gains(system: System, y: Array, u: Array) -> System:
    """Stable, with no K, and with the B, x0 and level that suit its A and C. The outputs are linear in
    those.
    """
    poles, modes = np.linalg.eig(system.A)
    poles = np.where(np.abs(poles) > 1, poles / np.abs(poles) ** 2, poles)
    system = replace(system, A=(modes * poles @ np.linalg.pinv(modes)).real, K=0 * system.K)
    names, blank = ("B", "x0", "level"), 0 * _packed(system, ("B", "x0", "level"))
    effects = [-_unpacked(system, names, unit).errors(0 * y, u).ravel() for unit in np.eye(len(blank))]
    return _unpacked(
        system, names, np.linalg.lstsq(np.array(effects).T, y.ravel(), rcond=1e-9)[0].astype(float)
    )


def _refined(
    start: System, y: Array, u: Array, seen: Any, simulates: bool, tick: Callable[[], None]
) -> System:
    names = ("A", "B", "C", "x0", "level", *["K"] * (not simulates))
    first = _packed(start, names)

    def misses(numbers: Array) -> Array:
        tick()
        return np.append(_unpacked(start, names, numbers).errors(y, u)[seen], _HOLDING * (numbers - first))

    rounds = int(np.clip(3e5 / len(y), 12, 60))
    return _unpacked(start, names, least_squares(misses, first, x_scale="jac", ftol=1e-4, max_nfev=rounds).x)


def _packed(system: System, names: tuple[str, ...]) -> Array:
    return np.concatenate([getattr(system, name).ravel() for name in names])


def _unpacked(system: System, names: tuple[str, ...], numbers: Array) -> System:
    old = [getattr(system, name) for name in names]
    parts = np.split(numbers, np.cumsum([each.size for each in old])[:-1])
    return replace(
        system, **{name: part.reshape(each.shape) for name, part, each in zip(names, parts, old, strict=True)}
    )
