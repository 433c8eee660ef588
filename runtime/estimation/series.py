"""Many steps at once: their readings and inputs going in, and their estimates coming out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Self, get_args

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array
from runtime.estimation.estimate import Status

STATUSES = np.array(get_args(Status))
SCORES = 7  # the columns of `Beliefs.innovations`


@dataclass(frozen=True, eq=False)
class Series:
    readings: Array
    """A row for each reading, in order of step. NaN is missing, and nothing is infinite."""
    starts: NDArray[np.int64]
    """Where each step's rows begin, and where the last one's end."""
    inputs: Array
    """A row for each step."""
    variances: Array | None = None
    """Each reading's own, or NaN where R holds."""
    applied: Array | None = None
    """For each step v, or NaN if that is not known."""
    breaks: tuple[int, ...] = ()
    """The steps at which another stream begins, if it is `joined` from several."""
    added: Array | None = None
    """For each step, a covariance that joins Q on the way into it, as where the state jumped."""

    @classmethod
    def joined(cls, parts: Sequence["Series"]) -> "Series":
        """Of streams that have no inputs."""
        if len(parts) == 1:
            return parts[0]
        counts = np.concatenate([np.diff(part.starts) for part in parts])
        readings, inputs = (
            np.vstack([part.readings for part in parts]),
            np.vstack([part.inputs for part in parts]),
        )
        variances = np.vstack(
            [part.readings * np.nan if part.variances is None else part.variances for part in parts]
        )
        breaks = tuple(accumulate(map(len, parts[:-1])))
        return cls(
            readings,
            np.append(0, np.cumsum(counts)),
            inputs,
            None if np.isnan(variances).all() else variances,
            None,
            breaks,
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def steps(self) -> NDArray[np.intp]:
        """Of each reading."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def part(self, first: int, end: int) -> "Series":
        starts = self.starts[first : end + 1]
        rows, steps = slice(starts[0], starts[-1]), slice(first, end)
        return Series(
            self.readings[rows],
            starts - starts[0],
            self.inputs[steps],
            None if self.variances is None else self.variances[rows],
            None if self.applied is None else self.applied[steps],
            tuple(step - first for step in self.breaks if first < step < end),
            None if self.added is None else self.added[steps],
        )


@dataclass(frozen=True, eq=False)
class Block:
    """Estimates of consecutive steps, a row each."""

    x: Array
    P: Array
    status: NDArray[np.int64]
    """Places in STATUSES."""
    age: NDArray[np.int64]
    """-1 before the first reading."""
    totals: Array
    """What `DelayBuffer.totals` was after each step."""
    notes: Array | None
    """For a smoother: see `Beliefs.notes`."""
    undetermined: dict[int, tuple[Array, Array]]
    """By row, with no prior: the finite part of P, and U."""

    def part(self, first: int, end: int) -> "Block":
        rows = slice(first, end)
        return Block(
            self.x[rows], self.P[rows], self.status[rows], self.age[rows], self.totals[rows], None, {}
        )

    def visible(self, shown: int) -> "Block":
        """Without the hidden states."""
        if self.x.shape[1] == shown:
            return self
        return Block(
            self.x[:, :shown].copy(),
            self.P[:, :shown, :shown].copy(),
            self.status,
            self.age,
            self.totals,
            None,
            {},
        )

    @property
    def log_likelihood(self) -> float:
        """Of all the readings so far. With no prior, it is given those that first determine the state."""
        squared, freedom, logarithm = self.totals[-1, :3]
        return float(-(squared + logarithm + freedom * np.log(2 * np.pi)) / 2)

    @classmethod
    def empty(cls, steps: int, n: int, *, notes: bool = False) -> Self:
        status, age = np.empty((2, steps), np.int64)
        kept = np.empty((steps, 2 * n + 1, n)) if notes else None
        return cls(
            np.empty((steps, n)), np.empty((steps, n, n)), status, age, np.empty((steps, SCORES)), kept, {}
        )


def variances_of(std: Array) -> Array:
    """Receivers give 0 or -1 for a deviation that they do not know. That becomes NaN, for which R holds."""
    return np.where(std > 0, np.minimum(std, 1e50), np.nan) ** 2
