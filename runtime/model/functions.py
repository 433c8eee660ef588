"""The user's own f(x, u) and h(x): calling them safely, and their slopes."""

import contextlib
import math
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from runtime.arrays import Array, nearest_turn
from runtime.errors import RunError
from runtime.model.discretise import discretise

_NUDGE = 6e-6  # the cube root of a float's precision, which is best for central differences
_TOLERANCE = 1e-11
_TRIES = 5


class Checked:
    """A function that gives finite numbers of this shape, or else one clear message."""

    def __init__(self, key: str, function: Callable[..., Any], shape: tuple[int, ...]) -> None:
        self._key, self._function, self.shape = key, function, shape

    def __call__(self, x: Array, *u: Array) -> Array:
        try:
            result = np.array(
                self._function(x.copy(), u[0].copy()) if u else self._function(x.copy()),
                np.float64,
                order="C",
            )
        except (Exception, SystemExit) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = "" if place.filename == __file__ else f" ({place.filename}, line {place.lineno})"
            raise self._fault(f"failed with {type(error).__name__}: {error}{where}", x) from None
        if result.shape != self.shape:
            if result.squeeze().shape != tuple(size for size in self.shape if size != 1):
                raise self._fault(f"gave shape {result.shape}, not {self.shape}", x)
            result = result.reshape(self.shape)
        if not math.isfinite(sum(result.ravel().tolist())):
            raise self._fault("gave NaN, None or infinity", x)
        return result

    def _fault(self, what: str, x: Array) -> RunError:
        return RunError(f"{self._key} {what}, at x = [{', '.join(f'{value:.6g}' for value in x[:8])}]")


def slopes(function: Callable[[Array], Array], at: Array, scale: Array, turns: Array | None = None) -> Array:
    """The Jacobian. `scale` is a usual change in each argument, and `turns` mark results that wrap."""
    nudges = _NUDGE * np.maximum(np.minimum(np.abs(at), 1e3 * scale), scale) + 1e-10 * np.abs(at)
    above, below = at + np.diag(nudges), at - np.diag(nudges)
    rises = np.array([function(up) - function(down) for up, down in zip(above, below, strict=True)])
    rises = rises if turns is None else nearest_turn(rises, np.zeros(1), turns)
    return np.ascontiguousarray(rises.T / (above - below).diagonal())


def _changes(P: Array, usual: Array) -> Array:
    """For `slopes`: each state's deviation, within reason."""
    return np.asarray(np.clip(np.sqrt(np.abs(P.diagonal())), 1e-4 * usual, usual))


class Dynamics:
    """x[k+1] = f(x, u) + w. With a `dt`, f is the derivative and Q an intensity.

    `usual` is the size of a change in each state that is not negligible.
    """

    def __init__(
        self, f: Checked, jacobian: Checked | None, Q: Array, dt: float | None, usual: Array
    ) -> None:
        self._f, self._jacobian, self._Q, self._dt, self._usual = f, jacobian, Q, dt, usual
        self._usual_inputs = np.empty(0)
        self.is_continuous = dt is not None

    def __call__(self, x: Array, u: Array) -> Array:
        if self._dt is None:
            return self._f(x, u)
        from scipy.integrate import odeint

        path, told = odeint(
            lambda x, _: self._f(x, u),
            x,
            [0, self._dt],
            rtol=_TOLERANCE,
            atol=_TOLERANCE * self._usual,
            mxstep=20_000,
            full_output=True,
        )
        if told["tcur"][0] < self._dt or not np.isfinite(path[1]).all():
            raise RunError(f"dynamics cannot be integrated over one step from x = {x[:8].tolist()}")
        return np.array(path[1])

    def tangent(self, x: Array, P: Array, u: Array) -> tuple[Array, Array, Array]:
        """The next state, and the A and Q of the step."""
        after = self(x, u)
        at = x if self._dt is None else (x + after) / 2
        A = (
            self._jacobian(at, u)
            if self._jacobian
            else slopes(lambda x: self._f(x, u), at, _changes(P, self._usual))
        )
        if self._dt is None:
            return after, A, self._Q
        A, _, Q = discretise(A, np.zeros((len(A), 0)), self._Q, self._dt)
        return after, np.ascontiguousarray(A), Q

    def noise(self, x: Array, P: Array, u: Array) -> Array:
        return self._Q if self._dt is None else self.tangent(x, P, u)[2]

    def input_gain(self, x: Array, u: Array) -> Array:
        """B, near this state and input."""
        return slopes(lambda u: self(x, u), u, self._usual_inputs) if len(u) else np.zeros((len(x), 0))

    def size_inputs(self, x: Array, count: int) -> None:
        """Finds for each input a change whose effect is neither lost in rounding nor far beyond the usual."""
        sizes = self._usual_inputs = np.full(count, 10.0)
        with contextlib.suppress(RunError):  # an input that does nothing here may be tried too far
            for _ in range(_TRIES if count else 0):
                gain = slopes(lambda u: self(x, u), np.zeros(count), sizes)
                effects = np.abs(gain / self._usual[:, None]).max(axis=0) * sizes
                is_fair = (effects > 1e-3) & (effects < 1e3)
                self._usual_inputs = np.where(is_fair, sizes, self._usual_inputs)
                if is_fair.all():
                    break
                sizes = np.where(is_fair, sizes, sizes / np.maximum(effects, 1e-4))


class Measurement:
    """y = h(x) + e."""

    def __init__(self, h: Checked, jacobian: Checked | None, turns: Array, usual: Array) -> None:
        self._usual = usual
        self._h, self._jacobian, self.turns = h, jacobian, turns if turns.any() else None

    def __call__(self, x: Array) -> Array:
        return self._h(x)

    def tangent(self, x: Array, P: Array) -> tuple[Array, Array, None]:
        """The expected reading, C, and no further noise."""
        C = self._jacobian(x) if self._jacobian else slopes(self._h, x, _changes(P, self._usual), self.turns)
        return self._h(x), C, None
