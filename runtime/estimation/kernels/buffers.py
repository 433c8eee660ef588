"""The contiguous arrays that kernels work on. In a ring, step k lives at index k modulo the length."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime import limits
from runtime.arrays import Array
from runtime.balancing import in_units, reach, sizes_in_noise
from runtime.estimation.kernels.doubt import Doubt
from runtime.estimation.kernels.odds import Odds
from runtime.estimation.series import SCORES, Series
from runtime.model.model import Model

UNUSED = np.zeros(0)
SUPPORT, UNSEEN = range(2)
"""What is counted of each subject: the steps whose readings bore its estimate out, and the steps in which it
may have jumped unseen.
"""


class System:
    """The matrices of a model, and three variances for each state: from `diverged` up it counts as that, and
    at `ceiling` it is put back to `diffuse`.
    """

    def __init__(self, model: Model) -> None:
        self.A, self.C, self.Q, self.R, self.N = model.A, model.C, model.Q, model.R, model.N
        self.B = model.B
        self.correlated = bool(model.N.any())
        self.turns, self.has_angles = model.turns, bool(model.turns.any())
        self.drift, self.input_gain = model.drift, model.dynamics and model.dynamics.input_gain
        self.dynamics: Callable[[Array, Array, Array], tuple[Array, Array, Array]] | None
        self.dynamics = model.dynamics.tangent if model.dynamics else None
        """From x, P and u: the next mean, and the A and Q of the step."""
        self.measurement: Callable[[Array, Array], tuple[Array, Array, Array | None]] | None
        self.measurement = model.measurement.tangent if model.measurement else None
        """From x and P: the expected reading, its C, and what to add to R."""
        self.outlying = np.inf
        """The NIS above which a component of a reading is damped."""
        self.slack = model.resolution
        """For each output, how much of an innovation rounding alone could explain."""
        self.odds: Odds | None = None
        """If far readings are weighed."""
        self.identity, self.shown = np.eye(len(model.A)), model.shown
        shaken = model.Q + model.jumps.covariance if model.jumps else model.Q
        self.sizes = sizes_in_noise(model.A, model.C, shaken, model.R)
        # Far above any useful variance, yet low enough that an update from it still resolves the noise.
        shown = np.sqrt(model.R.diagonal())[:, None] / np.where(model.C != 0, np.abs(model.C), np.nan)
        noise = np.fmax(np.sqrt(shaken.diagonal()), np.fmin.reduce(shown))
        self.diverged = np.maximum(1e12 * reach(model.A, noise) ** 2, 1e6 * self.sizes**2)
        if not model.no_prior:
            self.diverged = np.maximum(self.diverged, 1e6 * reach(model.A, np.sqrt(model.P0.diagonal())) ** 2)
        self.diffuse = 4 * self.diverged
        # Readings of n steps show every state, and meanwhile its variance must have room to grow.
        with np.errstate(over="ignore", invalid="ignore"):
            powers = itertools.accumulate(
                [in_units(model.A, np.sqrt(self.diverged))] * len(model.A), np.matmul
            )
            growth = max(np.nan_to_num((power**2).sum(axis=1).max(), nan=np.inf) for power in powers)
        self.ceiling = self.diffuse * min(max(10 * float(growth), 100), 1e12)


class Evidence:
    """A ring of what is known about each step: its readings, its input, and whether that was applied."""

    __slots__ = (
        "added",
        "applied",
        "applied_probability",
        "counts",
        "doubt",
        "drive",
        "heard",
        "inputs",
        "readings",
        "slots",
        "variances",
    )

    def __init__(self, slots: int, model: Model, applied_probability: float) -> None:
        self.slots = slots
        self.readings = np.full((slots, 1, len(model.outputs)), np.nan)
        self.counts = np.zeros(slots, dtype=np.int64)
        """Rows of `readings` in use."""
        self.variances: Array | None = None
        """Like `readings`, once any has had its own: the variance of each value, or NaN where R holds."""
        self.inputs = np.zeros((slots, len(model.inputs)))
        self.drive = np.zeros((slots, len(model.states)))
        """B u."""
        self.applied = np.full(slots, np.nan)
        """v; NaN while that is unknown; or DOUBTFUL."""
        self.doubt: Doubt | None = None
        self.added: Array | None = None
        """In a run of many steps: further noise on the way into the present one."""
        self.heard = np.zeros(slots, dtype=bool)
        """Whether any packet has told of the step."""
        self.applied_probability = applied_probability

    def clear(self, index: int) -> None:
        self.readings[index] = np.nan
        self.counts[index] = 0
        self.drive[index] = self.inputs[index] = 0
        self.applied[index] = np.nan
        self.heard[index] = False

    def lengthen(self, slots: int, oldest: int) -> None:
        """Grow the ring, which now holds the steps from `oldest` on."""
        steps = np.arange(oldest, oldest + self.slots)
        blanks = {"readings": np.nan, "counts": 0, "drive": 0, "inputs": 0, "applied": np.nan, "heard": False}
        for name, blank in (blanks | ({} if self.variances is None else {"variances": np.nan})).items():
            old = getattr(self, name)
            new = np.full((slots, *old.shape[1:]), blank, dtype=old.dtype)
            new[steps % slots] = old[steps % self.slots]
            setattr(self, name, new)
        self.slots = slots

    def make_room(self, rows: int, variances: bool) -> bool:
        """For so many readings in a step, and their own variances. True if any array was replaced."""
        had, lacks_variances = self.readings.shape[1], variances and self.variances is None
        if rows > had:
            rows = max(rows, min(2 * rows - 2, limits.READINGS_PER_STEP))
            self.readings = _deepened(self.readings, rows)
            self.variances = None if self.variances is None else _deepened(self.variances, rows)
        if lacks_variances:
            self.variances = np.full_like(self.readings, np.nan)
        return rows > had or lacks_variances

    def fill(self, index: int, series: Series, step: int, B: Array) -> None:
        """With one step of a series."""
        rows = slice(*series.starts[step : step + 2])
        count = self.counts[index] = rows.stop - rows.start
        self.make_room(count, series.variances is not None)
        self.readings[index, :count] = series.readings[rows]
        if self.variances is not None:
            self.variances[index, :count] = np.nan if series.variances is None else series.variances[rows]
        self.heard[index] = not np.isnan(series.readings[rows]).all()
        self.counts[index] *= self.heard[index]
        self.inputs[index], self.drive[index] = series.inputs[step], B @ series.inputs[step]
        self.applied[index] = np.nan if series.applied is None else series.applied[step]
        if self.added is not None and series.added is not None:
            self.added[:] = series.added[step]


def _deepened(readings: Array, rows: int) -> Array:
    slots, had, outputs = readings.shape
    deeper = np.empty((slots, rows, outputs))
    deeper[:, :had], deeper[:, had:] = readings, np.nan
    return deeper


class Beliefs:
    """A ring of filtered estimates, each a checkpoint from which to filter forward again."""

    __slots__ = (
        "P",
        "P0",
        "extra",
        "innovations",
        "leaning",
        "no_prior",
        "notes",
        "risk",
        "slots",
        "start",
        "surprise",
        "tables",
        "tallies",
        "trail",
        "unknown",
        "vague",
        "x",
        "x0",
    )

    def __init__(self, slots: int, model: Model) -> None:
        n = len(model.states)
        self.slots = slots
        self.start = 0
        """The first step, at which (x0, P0) is the prior."""
        self.x0, self.P0 = model.x0, model.P0
        if model.no_prior:  # but hidden states always have one
            self.P0 = np.diag(model.P0.diagonal() * (np.arange(n) >= model.shown))
        self.no_prior = model.no_prior
        self.x = np.zeros((slots, n))
        self.P = np.zeros((slots, n, n))
        self.innovations = np.zeros((slots, SCORES))
        """For each step: its normalised innovation squared, and the degrees of freedom; the logarithm of the
        determinant of its covariance; 1 if it leans as the one before does, or -1 if not; the size of that;
        and where far readings are weighed, the sum of the NIS of the components that are not far, and their
        number. All are before any damping.
        """
        self.leaning = np.zeros(slots)
        """The sum of the newest innovation's components, each over its deviation."""
        self.vague = np.zeros(slots, dtype=bool)
        self.unknown: dict[int, Array] = {}
        """By slot, where that is `vague`: the U of no_prior.py."""
        self.surprise = self.risk = self.extra = UNUSED
        """The greatest NIS of each output in the step last filtered; for each step, what jumps that no
        reading has ruled out add to P; and all that is added to P when it is published.
        """
        self.tables: list[dict[int, Array] | None] = []
        """For each step, by subject: the explanations of its far readings, as guesses.py keeps them."""
        self.tallies: NDArray[Any] = UNUSED
        self.trail: dict[int, dict[int, Array]] | None = None
        """For a smoother: the tables of all steps."""
        self.notes: Array | None = None
        """For a smoother: M, I and i of the step last filtered, one below the other.

        M takes the error of the step before to this one's, and I and i are what this step's readings tell of
        that error, as information.
        """

    def make_room_to_weigh(self, model: Model, subjects: int) -> None:
        self.surprise, self.tables = np.zeros(len(model.outputs)), [None] * self.slots
        self.tallies, self.extra = np.zeros((self.slots, subjects, 2), np.int64), np.zeros_like(self.P)
        if model.jumps:
            self.risk = np.zeros_like(self.P)
