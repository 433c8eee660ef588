"""Beginning at a later step: from the model's prior, or from the estimate of an earlier life."""

import numpy as np

from runtime.arrays import Array, symmetric
from runtime.estimation.kernels.buffers import Evidence
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.kernels.reference import saturate, transition
from runtime.model.discretise import repeat
from runtime.model.hidden import diagonal_join

_STEPS_ONE_BY_ONE = 2_000


def join(buffer: DelayBuffer, step: int) -> None:
    """Carry the prior from step 0 to `step`."""
    model = buffer.model
    buffer.begin(step, None if model.no_prior else _carried(buffer, model.x0, model.P0, step))


def resume(buffer: DelayBuffer, step: int, x: Array, P: Array, gap: int) -> None:
    """(x, P) was the estimate `gap` steps before `step`."""
    model = buffer.model
    if len(x) != len(model.A):  # it was saved by a kind of estimator that differs in its hidden states
        x = np.append(x[: model.shown], model.x0[model.shown :])
        P = diagonal_join(model.visible(P), model.P0.diagonal()[model.shown :])
    system, blank = buffer.system, Evidence(1, buffer.model, 1.0)
    one_by_one = min(gap, _STEPS_ONE_BY_ONE) if buffer.model.dynamics else 0
    for _ in range(one_by_one):
        after, A, Q = transition(system, blank, 0, x, P)
        x, P = saturate(system, after, symmetric(A @ P @ A.T + Q), x)
    buffer.begin(step, _carried(buffer, x, P, gap - one_by_one))


def _carried(buffer: DelayBuffer, x: Array, P: Array, steps: int) -> tuple[Array, Array]:
    """Over so many steps with no input."""
    model, n = buffer.model, len(x)
    noise = model.Q + model.jumps.chance * model.jumps.covariance if model.jumps else model.Q
    if model.dynamics:  # its tangent at x0 says little of where it has gone since
        return saturate(buffer.system, x, P + noise * steps, x)
    A, Q = repeat(model.A, noise, steps)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = A @ x
        if model.drift.any():
            affine = np.block([[model.A, model.drift[:, None]], [np.eye(1, n + 1, n)]])
            mean += np.linalg.matrix_power(affine, steps)[:n, n]
        return saturate(buffer.system, mean, symmetric(A @ P @ A.T + Q), x)
