"""The estimate of each step given all the readings, later ones too.

    x = x + P r        P = P - P N P        r = i + M' r        N = I + M' N M

That is Bierman's form, run backwards over the notes of a filter. It inverts nothing, so singular covariances
do no harm. Where it would cancel too many digits, or there is no prior yet, a step is instead conditioned on
the next one's smoothed state, as Rauch, Tung and Striebel do.
"""

import numpy as np

from runtime.arrays import Array, symmetric
from runtime.estimation.blocks import prepared, run_block
from runtime.estimation.kernels import no_prior, reference
from runtime.estimation.kernels.buffers import Evidence
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.series import STATUSES, Block, Series


def smooth(buffer: DelayBuffer, series: Series) -> Block:
    """`buffer` must be that of a Kalman filter which has not started."""
    block, model = run_block(buffer, series, notes=True), buffer.model
    assert block.notes is not None
    n, vague, unshifted = block.x.shape[1], block.undetermined, prepared(model, series)
    r, N, evidence = np.zeros(n), np.zeros((n, n)), Evidence(1, model, buffer.evidence.applied_probability)
    step, known_from = len(series) - 1, max(vague, default=-1) + 1
    while (step := buffer.smooth_back(block.x, block.P, block.notes, r, N, step, known_from)) > 0:
        step -= 1
        evidence.fill(0, unshifted, step, model.B)
        P, U = vague.pop(step, (block.P[step], np.zeros((n, 0))))
        expected, A, Q = reference.transition(buffer.system, evidence, 0, block.x[step], P)
        P_after, U_after = vague.get(step + 1, (block.P[step + 1], U[:, :0]))
        G, U, _ = no_prior.gain(P, U, A, symmetric(A @ P @ A.T + Q))
        block.x[step] += G @ (block.x[step + 1] - expected)
        block.P[step] = P = symmetric(reference.joseph(buffer.system, P, G, A, Q) + G @ P_after @ G.T)
        if (U := no_prior.carried(np.eye(n), np.hstack([U, G @ U_after]))).size:
            vague[step] = P, U
            block.P[step] = P + buffer.system.vast * U @ U.T
    _judge(block, series, buffer.stale_after, buffer.system.diverged)
    return block


def _judge(block: Block, series: Series, stale_after: int, diverged: float) -> None:
    """A step is stale if it is far from the readings on both sides. Its age stays that of the filter."""
    heard = np.unique(series.steps[~np.isnan(series.readings).all(axis=1)])
    steps, edges = np.arange(len(series)), np.concatenate([[-np.inf], heard, [np.inf]])
    after = np.searchsorted(edges, steps)
    distance: Array = np.minimum(edges[after] - steps, steps - edges[after - 1])
    waiting = np.isinf(distance) | np.isin(steps, [*block.undetermined])
    cases = {
        "waiting": waiting,
        "diverged": block.P.diagonal(0, 1, 2).max(axis=1) >= diverged,
        "stale": distance > stale_after,
    }
    code = STATUSES.tolist().index
    block.status[:] = np.select([*cases.values()], [*map(code, cases)], code("ok"))
