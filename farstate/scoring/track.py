"""Estimates of many steps, as arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimator_node.bank import Published
from runtime.arrays import Array
from runtime.core import Event
from runtime.estimation.series import STATUSES, Block
from runtime.model.model import Model
from sensor_node.actuator import Applied
from sensor_node.core import Read


@dataclass(frozen=True, eq=False)
class Track:
    """One estimator's estimates, with a row for each step."""

    x: Array
    """The means, shape (T, n)."""
    P: Array
    """The covariances of their errors, shape (T, n, n)."""
    time: Array
    """Seconds from step 0, shape (T,)."""
    status: NDArray[np.str_]
    states: tuple[str, ...]
    log_likelihood: float | None = None
    """Of the readings, from `filter` and `smooth`."""

    @property
    def std(self) -> Array:
        """The standard deviations, shape (T, n)."""
        root: Array = np.sqrt(np.maximum(self.P.diagonal(0, 1, 2), 0))
        return root

    def __repr__(self) -> str:
        return f"<Track of {len(self.x):,} steps, states={self.states}>"


def track_of(model: Model, block: Block, first: int = 0) -> Track:
    time = (first + np.arange(len(block.x), dtype=np.float64)) * model.dt
    return Track(block.x, block.P, time, STATUSES[block.status], model.states, block.log_likelihood)


class Signals:
    """Keeps what the sensors read and what the actuator applied, with a row for each step."""

    def __init__(self, model: Model, steps: int) -> None:
        self.readings = np.full((steps, len(model.outputs)), np.nan)
        self.inputs = np.full((steps, len(model.inputs)), np.nan)

    def note(self, event: Event) -> None:
        if type(event) is Applied:
            if event.step < len(self.inputs):
                self.inputs[event.step] = event.u
        elif type(event) is Read and not event.is_input and event.step < len(self.readings):
            for place, value in zip(range(self.readings.shape[1]), event.values.tolist(), strict=False):
                if value == value:
                    self.readings[event.step, place] = value


class Tracks:
    """Follows a scoreboard, and keeps every estimate of a run of at most `steps`."""

    def __init__(self, model: Model, names: Iterable[str], steps: int, first: int = 0) -> None:
        self._first = first
        n, self._model, self._filled = len(model.states), model, 0
        self._arrays = {
            name: (np.empty((steps, n)), np.empty((steps, n, n)), np.empty(steps, "U8")) for name in names
        }
        self._truth: Array | None = None
        self._shape = steps, n

    def follow(self, block: Sequence[Published], truths: Array | None) -> None:
        rows = slice(self._filled, self._filled + len(block))
        self._filled = rows.stop
        for name, (x, P, status) in self._arrays.items():
            estimates = [published.estimates[name] for published in block]
            x[rows], P[rows], status[rows] = zip(*((e.x, e.P, e.status) for e in estimates), strict=True)
        if truths is not None:
            self._truth = np.empty(self._shape) if self._truth is None else self._truth
            self._truth[rows] = truths[:, : self._shape[1]]

    @property
    def estimates(self) -> dict[str, Track]:
        end, model = self._filled, self._model
        return {
            name: Track(
                x[:end],
                P[:end],
                (self._first + np.arange(end, dtype=np.float64)) * model.dt,
                status[:end],
                model.states,
            )
            for name, (x, P, status) in self._arrays.items()
        }

    @property
    def truth(self) -> Array | None:
        return None if self._truth is None else self._truth[: self._filled]
