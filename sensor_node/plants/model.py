"""A simulation of the model itself."""

import contextlib
import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np

from runtime import limits
from runtime.arrays import Array, square_root
from runtime.balancing import groups
from runtime.errors import RunError
from runtime.model.functions import Dynamics
from runtime.model.model import Model
from runtime.randomness import stream
from sensor_node.plants.noises import FurtherNoise

_AT_ONCE = 16  # steps


class SimulatedPlant:
    """One that is `quiet` stays at 0, which serves where only covariances matter."""

    def __init__(self, model: Model, seed: int, *, quiet: bool = False) -> None:
        self._quiet = quiet
        self._model = model
        self._step, self._sampled = -1, (np.empty(0), np.empty(0))
        self._ahead: deque[tuple[Array, Array]] = deque()
        self._mixing = square_root(model.noise)
        self._streams = [
            (stream(seed, "plant", name), len(names))
            for name, names in (("w", model.states), ("e", model.outputs), ("z", model.targets))
        ]
        start = stream(seed, "plant", "x0").standard_normal(len(model.states))
        self._x: Array = model.x0 + square_root(model.P0) @ start
        self._largest = _largest_states(model)
        self._surely_small = float(self._largest.min())
        n, m = len(model.states), len(model.outputs)
        self._maps = np.vstack([model.A, model.C, np.eye(n), model.Cz])  # to the next state, y, and the truth
        self._parts = slice(n), slice(n, n + m), slice(n + m, None)
        self._noise = self._noises()
        self._u, self._shaken = np.zeros(len(model.inputs)), np.zeros(n)
        self._further = FurtherNoise(model, seed) if FurtherNoise.applies_to(model) and not quiet else None
        if quiet:
            self._x, self._noise = np.zeros(n), itertools.repeat(np.zeros(len(self._maps)))

    def sample(self, step: int) -> tuple[Array, Array]:
        """Every output, and the truth. Each sensor may ask for the same step before any asks for the next."""
        if step != self._step:
            self._step, self._sampled = step, self._ahead.popleft() if self._ahead else self._run_ahead(step)
        return self._sampled

    def drive(self, u: Array) -> None:
        if self._model.dynamics:
            self._u = u
        elif not self._quiet:
            self._x += self._model.B.dot(u)

    def close(self) -> None: ...

    def _run_ahead(self, step: int) -> tuple[Array, Array]:
        """A plant that nothing drives takes its next few steps too, while the processor's caches are warm."""
        sampled = self._advance(step)
        if self._model.is_linear and not self._model.inputs:
            with contextlib.suppress(RunError):  # it is raised again when that step comes
                self._ahead.extend(map(self._advance, range(step + 1, step + _AT_ONCE)))
        return sampled

    def _advance(self, step: int) -> tuple[Array, Array]:
        dynamics, measurement = self._model.dynamics, self._model.measurement
        if dynamics and self._step >= 0:  # only now is the input known
            self._x = self._moved(dynamics)
        if self._further and step:
            self._x = self._x + self._further.jump()
        size = max(map(abs, self._x.tolist()))
        if not size < self._surely_small and not (np.abs(self._x) < self._largest).all():
            raise RunError(
                f"the simulated plant is unstable: by step {step} its state has reached {size:.1e}, "
                "and rounding would soon swamp the noise. Hold it with [control] over a link that lets it, "
                f"or run many short episodes (--steps {max(step * 3 // 4, 1)}, each with its own --seed)"
            )
        noise, (state, reading, truth) = next(self._noise), self._parts
        stack = self._maps.dot(self._x)
        stack += noise
        if measurement:
            stack[reading] = measurement(self._x) + noise[reading]
        if dynamics:
            self._shaken = noise[state]
        else:
            self._x = stack[state]
        return self._further.read(stack[reading]) if self._further else stack[reading], stack[truth]

    def _moved(self, dynamics: Dynamics) -> Array:
        """The noise of a continuous model depends on where it is, so it is shaped afresh at each step."""
        if not dynamics.is_continuous:
            return dynamics(self._x, self._u) + self._shaken
        after, _, Q = dynamics.tangent(self._x, self._model.P0, self._u)
        return after + square_root(Q) @ self._streams[0][0].standard_normal(len(Q))

    def _noises(self) -> Iterator[Array]:
        """To add to the result of `_maps`. Many steps' worth are drawn at once."""
        n, m = len(self._model.states), len(self._model.outputs)
        while True:
            noise = (
                np.hstack([random.standard_normal((64, size)) for random, size in self._streams])
                @ self._mixing.T
            )
            if not self._model.dynamics:
                noise[:, :n] += self._model.drift
            if not self._model.measurement:
                noise[:, n : n + m] += self._model.offset
            yield from np.hstack([noise[:, : n + m], np.zeros((64, n)), noise[:, n + m :]])


def _largest_states(model: Model) -> Array:
    """The size at which an unstable state's rounding error is a thousandth of the faintest noise on it."""
    largest = np.full(len(model.A), limits.MAGNITUDE / 1e10)
    with np.errstate(all="ignore"):
        noises = np.vstack(
            [np.sqrt(model.Q.diagonal()), np.sqrt(model.R.diagonal())[:, None] / np.abs(model.C)]
        )
    faintest = np.where(noises > 0, noises, np.inf).min(axis=0)
    for group in () if model.dynamics else groups(model.A != 0):
        if np.abs(np.linalg.eigvals(model.A[np.ix_(group, group)])).max() > 1 + 1e-7:
            largest[group] = np.minimum(largest[group], 1e-3 * faintest[group] / np.finfo(float).eps)
    return largest
