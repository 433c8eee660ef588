"""The contiguous arrays that kernels work on. In a ring, step k lives at index k modulo the length."""

import itertools

import numpy as np

from runtime.estimation.kernels.doubt import Doubt
from runtime.model.model import Model


class System:
    """The matrices of a model, and three variances: from `diverged` up a state counts as that, and at
    `ceiling` it is put back to `diffuse`.
    """

    def __init__(self, model: Model) -> None:
        self.A, self.C, self.Q, self.R, self.N = model.A, model.C, model.Q, model.R, model.N
        self.correlated = bool(model.N.any())
        self.turns, self.has_angles = model.turns, bool(model.turns.any())
        self.outlying = np.full(len(model.C) + 1, np.inf)
        """By the number of components: the NIS above which a reading is damped."""
        self.identity = np.eye(len(model.A))
        # Far above any useful variance, yet low enough that an update from it still resolves the noise.
        sensitivity = np.abs(model.C).max(axis=1)
        in_state_units = model.R.diagonal() / np.where(sensitivity > 0, sensitivity, np.inf) ** 2
        noise = max(model.Q.max(), in_state_units.max())
        self.diverged = min(float(max(1e12 * noise, 1e6 * model.P0.max())) or 1.0, 1e230)
        self.diffuse = 4 * self.diverged
        # Readings of n steps show every state, and meanwhile its variance must have room to grow.
        with np.errstate(over="ignore", invalid="ignore"):
            powers = itertools.accumulate([model.A] * len(model.A), np.matmul)
            growth = max(np.nan_to_num((power**2).sum(axis=1).max(), nan=np.inf) for power in powers)
        self.ceiling = self.diffuse * min(max(10 * float(growth), 100), 1e12)


class Evidence:
    """A ring of what is known about each step: its readings, its input, and whether that was applied."""

    def __init__(self, slots: int, model: Model, applied_probability: float) -> None:
        self.slots = slots
        self.readings = np.full((slots, 1, len(model.outputs)), np.nan)
        self.counts = np.zeros(slots, dtype=np.int64)
        """Rows of `readings` in use."""
        self.drive = np.zeros((slots, len(model.states)))
        """B u."""
        self.applied = np.full(slots, np.nan)
        """v; NaN while that is unknown; or DOUBTFUL."""
        self.doubt: Doubt | None = None
        self.heard = np.zeros(slots, dtype=bool)
        """Whether any packet has told of the step."""
        self.applied_probability = applied_probability

    def clear(self, index: int) -> None:
        self.readings[index] = np.nan
        self.counts[index] = 0
        self.drive[index] = 0
        self.applied[index] = np.nan
        self.heard[index] = False

    def lengthen(self, slots: int, oldest: int) -> None:
        """Grow the ring, which now holds the steps from `oldest` on."""
        steps = np.arange(oldest, oldest + self.slots)
        blanks = {"readings": np.nan, "counts": 0, "drive": 0, "applied": np.nan, "heard": False}
        for name, blank in blanks.items():
            old = getattr(self, name)
            new = np.full((slots, *old.shape[1:]), blank, dtype=old.dtype)
            new[steps % slots] = old[steps % self.slots]
            setattr(self, name, new)
        self.slots = slots

    def deepen(self, rows: int) -> None:
        """Make room for `rows` readings in each step."""
        extra = rows - self.readings.shape[1]
        self.readings = np.pad(self.readings, ((0, 0), (0, extra), (0, 0)), constant_values=np.nan)


class Beliefs:
    """A ring of filtered estimates, each a checkpoint from which to filter forward again."""

    def __init__(self, slots: int, model: Model) -> None:
        n = len(model.states)
        self.slots = slots
        self.start = 0
        """The first step, at which (x0, P0) is the prior."""
        self.x0, self.P0 = model.x0, model.P0
        self.x = np.zeros((slots, n))
        self.P = np.zeros((slots, n, n))
        self.innovations = np.zeros((slots, 2))
        """Each step's normalised innovation squared, and its degrees of freedom."""
