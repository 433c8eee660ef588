"""The Gaussian mixture over which inputs reached the plant."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array, solve, symmetric
from runtime.estimation.kernels.buffers import Evidence, System
from runtime.estimation.kernels.reference import joseph, present, readings, saturate

SURPRISE = 1e-9  # the least chance given to an acknowledged v: what happened cannot be ruled out


@dataclass(slots=True, eq=False)
class Mixture:
    """Each array has a row for each component."""

    history: NDArray[np.int64]
    """Bit i is v of i steps before the last."""
    log_weight: Array
    x: Array
    P: Array
    """One matrix for all, until a merge makes them differ."""
    applied: Array
    """The chance that the last v was 1."""

    @classmethod
    def single(cls, x: Array, P: Array, applied: float) -> "Mixture":
        return cls(
            np.zeros(1, dtype=np.int64), np.zeros(1), np.array([x]), np.array([P]), np.array([applied])
        )

    def moments(self) -> tuple[Array, Array]:
        whole = _merge(self, 0)
        return whole.x[0], whole.P[0]


def predict(
    system: System, evidence: Evidence, step: int, mixture: Mixture, fail: float, recover: float
) -> Mixture:
    """From `step` to the prior of the next. Each component splits on v[step], unless that is known."""
    slot = step % evidence.slots
    drive, known = evidence.drive[slot], evidence.applied[slot]
    chance = mixture.applied * (1 - fail) + (1 - mixture.applied) * recover
    x, P = mixture.x @ system.A.T + system.drift, symmetric(system.A @ mixture.P @ system.A.T + system.Q)
    if known != known and not drive.any():  # v changes nothing, so only its chance moves on
        moved = Mixture(mixture.history << 1, mixture.log_weight, x, P, chance)
    else:
        odds = np.column_stack([1 - chance, chance])
        if known == known:
            odds = np.maximum(odds, SURPRISE) * [1 - known, known]
        parent, v = np.nonzero(odds > 0)
        moved = Mixture(
            mixture.history[parent] << 1 | v,
            mixture.log_weight[parent] + np.log(odds[parent, v]),
            x[parent] + np.outer(v, drive),
            P if len(P) == 1 else P[parent],
            v.astype(float),
        )
    whole = _merge(moved, 0)
    mean, covariance = whole.x[0], whole.P[0]
    held = saturate(system, mean, covariance, mixture.x[mixture.log_weight.argmax()])
    return moved if held[1] is covariance else Mixture.single(*held, whole.applied[0])


def update(
    system: System, evidence: Evidence, step: int, mixture: Mixture, memory: int
) -> tuple[Mixture, tuple[float, int]]:
    """Use the readings of `step`, then merge components that agree on the last `memory` values of v.

    Also returns the normalised innovation squared of the mixture as a whole, and its degrees of freedom.
    """
    squared, freedom = 0.0, 0
    for reading in readings(evidence, step):
        y, C, R = present(system, reading)
        mean, spread = mixture.moments()
        squared += float((y - C @ mean) @ solve(C @ spread @ C.T + R, y - C @ mean))
        freedom += len(y)

        innovation = (y - mixture.x @ C.T)[:, :, None]
        S = C @ mixture.P @ C.T + R
        K = solve(S, C @ mixture.P).swapaxes(1, 2)
        misfit = (innovation * solve(S, innovation)).sum(axis=(1, 2))
        size = np.nan_to_num(np.linalg.slogdet(S)[1], neginf=0.0)
        log_weight = mixture.log_weight - (np.minimum(misfit, 1e300) + size) / 2
        x, P = mixture.x + (K @ innovation)[:, :, 0], joseph(system, mixture.P, K, C, R)
        mixture = replace(mixture, log_weight=log_weight - log_weight.max(), x=x, P=P)
    return mixture if memory < 0 else _merge(mixture, memory), (squared, freedom)


def _merge(mixture: Mixture, memory: int) -> Mixture:
    """Replace each group by the Gaussian with its mean and covariance."""
    if memory:
        history, group = np.unique(mixture.history & (2**memory - 1), return_inverse=True)
    else:
        history, group = np.zeros(1, dtype=np.int64), np.zeros_like(mixture.history)
    if len(history) == len(group):
        return replace(mixture, log_weight=mixture.log_weight - mixture.log_weight.max())

    def totals(values: Array) -> Array:
        sums = np.zeros((len(history), *values.shape[1:]))
        np.add.at(sums, group, values)
        return sums

    peak = np.full(len(history), -np.inf)
    np.maximum.at(peak, group, mixture.log_weight)
    weight = np.exp(mixture.log_weight - peak[group])
    total = totals(weight)
    share = weight / total[group]
    x = totals(share[:, None] * mixture.x)
    offset = mixture.x - x[group]
    P = totals(share[:, None, None] * (mixture.P + offset[:, :, None] * offset[:, None, :]))
    return Mixture(history, peak - peak.max() + np.log(total), x, P, totals(share * mixture.applied))
