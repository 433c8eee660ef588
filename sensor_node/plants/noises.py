"""The noise of a simulated plant that is not white and Gaussian."""

import numpy as np

from runtime.arrays import Array, square_root
from runtime.model.model import Model
from runtime.model.parts import unrelated_parts
from runtime.randomness import stream


class FurtherNoise:
    """Each kind has a random stream of its own, so adding one leaves the others as they were."""

    def __init__(self, model: Model, seed: int) -> None:
        self._model, m = model, len(model.outputs)
        self._wandering, self._jumping, self._straying = (
            stream(seed, "plant", name) for name in ("wander", "jumps", "outliers")
        )
        if model.wander:
            self._kept = np.exp(-model.dt / np.maximum(model.wander.time, 1e-3 * model.dt))
            self._wander = np.sqrt(model.wander.variance) * self._wandering.standard_normal(m)
        if model.jumps:
            self._root, parts = square_root(model.jumps.covariance), unrelated_parts(model)
            self._members = np.array([np.isin(np.arange(len(model.A)), part.states) for part in parts])

    @staticmethod
    def applies_to(model: Model) -> bool:
        return bool(model.wander or model.jumps or model.outliers or model.resolution.any())

    def jump(self) -> Array:
        """What is added to the state in one step. Each unrelated part of the plant jumps by itself."""
        n, jumps = len(self._model.A), self._model.jumps
        if not jumps or not (which := self._jumping.random(len(self._members)) < jumps.chance).any():
            return np.zeros(n)
        return np.asarray((self._root @ self._jumping.standard_normal(n)) * self._members[which].any(axis=0))

    def read(self, y: Array) -> Array:
        """What the sensors make of a reading that has its white noise. Call it once a step."""
        model, m = self._model, len(y)
        if model.wander:
            y = y + self._wander
            fresh = np.sqrt(model.wander.variance * (1 - self._kept**2)) * self._wandering.standard_normal(m)
            self._wander = self._kept * self._wander + fresh
        if model.outliers:
            is_wild = self._straying.random(m) < model.outliers.chance
            y = y + is_wild * np.sqrt(model.outliers.variance) * self._straying.standard_normal(m)
        if (coarse := model.resolution > 0).any():
            y = np.where(coarse, np.rint(y / np.where(coarse, model.resolution, 1)) * model.resolution, y)
        return y
