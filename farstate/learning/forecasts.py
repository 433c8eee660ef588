"""Foretelling each reading from the estimate of some steps before."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array, nearest_turn
from runtime.estimation.series import STATUSES, Block, Series
from runtime.model.discretise import repeat
from runtime.model.model import Model

_MOST_CURVED = 400  # forecasts through a model with functions
_IS_DETERMINED = STATUSES != "waiting"


@dataclass(frozen=True, eq=False)
class Forecasts:
    rows: NDArray[np.intp]
    """The readings that were foretold."""
    errors: Array
    variances: Array
    """If the state does not jump meanwhile."""
    jump_chance: float
    jump_variances: Array
    """What a jump meanwhile adds, for each output."""
    resolution: Array

    @property
    def normalised(self) -> Array:
        return np.asarray(self.errors / np.sqrt(self.variances))

    @property
    def inside(self) -> Array:
        """1 for a value within the 95% band that the filter would publish, 0 outside, and NaN if missing.

        A rounded value is within it if any value that rounds to it is.
        """
        reach = 1.96 * np.sqrt(self.variances + self.jump_chance * self.jump_variances) + self.resolution / 2
        return np.where(np.isnan(self.errors), np.nan, np.abs(self.errors) <= reach)


def forecasts(model: Model, block: Block, series: Series, u: Array, ahead: int) -> Forecasts:
    """`block` has the hidden states too, and `u` is what acted in each step."""
    model, steps = model.full, series.steps
    rows = np.flatnonzero((steps >= ahead) & _IS_DETERMINED[block.status[np.maximum(steps - ahead, 0)]])
    if series.breaks:
        rows = rows[
            np.equal(*np.searchsorted(series.breaks, [steps[rows] - ahead, steps[rows]], side="right"))
        ]
    rows = rows if model.is_linear else rows[:: -(-len(rows) // _MOST_CURVED) or 1]
    origins = steps[rows] - ahead
    x, P = block.x.take(origins, 0), block.P.take(origins, 0)
    A, Q = repeat(model.A, model.Q, 0 if model.dynamics else ahead)
    if model.dynamics:
        for later in range(ahead):
            for place, origin in enumerate(origins):
                x[place], slope, noise = model.dynamics.tangent(x[place], P[place], u[origin + later])
                P[place] = slope @ P[place] @ slope.T + noise
    elif model.inputs or model.drift.any():
        for later in range(ahead):
            x = x @ model.A.T + model.drift + u.take(origins + later, 0) @ model.B.T
    else:
        x = x.dot(A.T)
    if model.measurement:
        tangents = [model.measurement.tangent(*each)[:2] for each in zip(x, P, strict=True)]
        expected = np.array([y for y, _ in tangents]).reshape(-1, len(model.C))
        C = np.array([C for _, C in tangents]).reshape(-1, *model.C.shape)
        spread = ((C @ (A @ P @ A.T + Q)) * C).sum(axis=2)
    else:
        expected, seen = x.dot(model.C.T) + model.offset, model.C @ A
        if model.D.any():
            expected += series.inputs[steps[rows]] @ model.D.T
        spread = P.reshape(len(P), A.size).dot((seen[:, :, None] * seen[:, None]).reshape(len(seen), -1).T)
        spread += (model.C @ Q @ model.C.T).diagonal()
    readings, noise = series.readings.take(rows, 0), model.R.diagonal()
    if model.turns.any():
        readings = nearest_turn(readings, expected, model.turns)
    if series.variances is not None:
        noise = np.where(np.isnan(series.variances[rows]), noise, series.variances[rows])
    chance, leap = 0.0, np.zeros(len(model.C))
    if model.jumps:
        chance = 1 - (1 - model.jumps.chance) ** ahead
        leap = (model.C @ repeat(model.A, model.jumps.covariance, ahead)[1] @ model.C.T).diagonal() / ahead
    return Forecasts(
        rows, readings - expected, np.maximum(spread + noise, 1e-200), chance, leap, model.resolution
    )


def usual_gap(series: Series) -> int:
    """The steps from one reading of an output to its next."""
    steps = series.steps
    gaps = np.concatenate([np.diff(np.unique(steps[~np.isnan(column)])) for column in series.readings.T])
    return int(np.median(gaps)) if len(gaps) else 1
