"""How well a model foretells the readings of a series."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.buffered import KalmanEstimator, Method
from runtime.arrays import Array, nearest_turn
from runtime.estimation.blocks import run_block
from runtime.estimation.series import STATUSES, Block, Series
from runtime.model.discretise import repeat
from runtime.model.model import Model

_FREEDOM = 4  # of Student's t
_TO_GAUSSIAN = 0.6906  # its scale is fitted to this share of the variance of Gaussian readings
_MOST_CURVED = 400  # forecasts through a model with functions


@dataclass(frozen=True, eq=False)
class Forecasts:
    rows: NDArray[np.intp]
    """The readings that were foretold."""
    errors: Array
    variances: Array

    @property
    def normalised(self) -> Array:
        return np.asarray(self.errors / np.sqrt(self.variances))


@dataclass(frozen=True, eq=False)
class Scorer:
    """With `ahead`, each reading is foretold from so many steps before, by a filter that damps outliers, and
    its error is taken to follow Student's t. Without, the score is the Gaussian likelihood.
    """

    series: Series
    method: Method = "extended"
    applied_probability: float = 1.0
    ahead: int = 0

    def filtered(self, model: Model) -> Block:
        """Each stream is filtered on its own."""
        damps, blocks = bool(self.ahead) and not model.N.any(), list[Block]()
        for first, end in pairwise([0, *self.series.breaks, len(self.series)]):
            estimator = KalmanEstimator(
                model, damp_outliers=damps, method=self.method, applied_probability=self.applied_probability
            )
            blocks.append(run_block(estimator.buffer, self.series.part(first, end)))
            blocks[-1].totals[:] += blocks[-2].totals[-1] if first else 0
        if len(blocks) == 1:
            return blocks[0]
        x, P, status, age, totals = (
            np.concatenate([getattr(block, name) for block in blocks])
            for name in ("x", "P", "status", "age", "totals")
        )
        return Block(x, P, status, age, totals, None, {})

    def scores(self, model: Model) -> Array:
        """The log-likelihood that each step adds."""
        block = self.filtered(model)
        if not self.ahead:
            return np.diff(block.totals[:, :3] @ [-0.5, -0.5 * math.log(2 * math.pi), -0.5], prepend=0)
        found = self.forecasts(model, block)
        spread = _FREEDOM * _TO_GAUSSIAN * found.variances
        each = math.log(0.75) - np.log(spread) / 2 - (_FREEDOM + 1) / 2 * np.log1p(found.errors**2 / spread)
        return np.bincount(
            self.series.steps[found.rows], np.where(np.isnan(found.errors), 0, each).sum(axis=1), len(block.x)
        ).astype(float)

    def forecasts(self, model: Model, block: Block) -> Forecasts:
        series, ahead = self.series, max(self.ahead, 1)
        steps, u = series.steps, series.inputs * self._shares()[:, None]
        rows = np.flatnonzero(
            (steps >= ahead) & (STATUSES != "waiting")[block.status[np.maximum(steps - ahead, 0)]]
        )
        rows = (
            rows[np.equal(*np.searchsorted(series.breaks, [steps[rows] - ahead, steps[rows]], side="right"))]
            if series.breaks
            else rows
        )
        rows = rows if model.is_linear else rows[:: -(-len(rows) // _MOST_CURVED) or 1]
        origins = steps[rows] - ahead
        x, P = block.x[origins], block.P[origins]
        for later in range(ahead):
            if model.dynamics:
                for place, origin in enumerate(origins):
                    x[place], A, Q = model.dynamics.tangent(x[place], P[place], u[origin + later])
                    P[place] = A @ P[place] @ A.T + Q
            else:
                x = x @ model.A.T + model.drift + (u[origins + later] @ model.B.T if model.inputs else 0)
        A, Q = repeat(model.A, model.Q, 0 if model.dynamics else ahead)
        if model.measurement:
            tangents = [model.measurement.tangent(*each)[:2] for each in zip(x, P, strict=True)]
            expected = np.array([y for y, _ in tangents]).reshape(-1, len(model.C))
            C = np.array([C for _, C in tangents]).reshape(-1, *model.C.shape)
            spread = ((C @ (A @ P @ A.T + Q)) * C).sum(axis=2)
        else:
            expected, seen = (
                x @ model.C.T + series.inputs[steps[rows]] @ model.D.T + model.offset,
                model.C @ A,
            )
            spread = (
                P.reshape(len(P), A.size) @ (seen[:, :, None] * seen[:, None]).reshape(len(seen), -1).T
                + (model.C @ Q @ model.C.T).diagonal()
            )
        own = np.nan if series.variances is None else series.variances[rows]
        readings = (
            nearest_turn(series.readings[rows], expected, model.turns)
            if model.turns.any()
            else series.readings[rows]
        )
        return Forecasts(
            rows,
            readings - expected,
            np.maximum(spread + np.where(np.isnan(own), model.R.diagonal(), own), 1e-200),
        )

    def _shares(self) -> Array:
        applied = self.series.applied
        return np.nan_to_num(
            np.full(len(self.series), np.nan) if applied is None else applied, nan=self.applied_probability
        )


def usual_gap(series: Series) -> int:
    """The steps from one reading of an output to its next."""
    steps = series.steps
    gaps = np.concatenate([np.diff(np.unique(steps[~np.isnan(column)])) for column in series.readings.T])
    return int(np.median(gaps)) if len(gaps) else 1
