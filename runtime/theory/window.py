"""The estimate that a window of samples gives on its own, with no help from the past."""

from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array, symmetric
from runtime.balancing import balanced
from runtime.errors import InputError
from runtime.model.model import Model
from runtime.theory.riccati import coast, filter_gain, filtered
from runtime.theory.structure import observability_index

ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class WindowObserver:
    """x = sum_j from_readings[j] y[j] + sum_j from_drives[j] B u[j], at the window's last step.

    Noise w enters as an input does, so the error is sum_j from_drives[j] w[j] - sum_j from_readings[j] e[j].
    """

    from_readings: Array
    from_drives: Array
    covariance: Array
    bound: Array
    """M_bar: the covariance one step later."""


def least_window(model: Model) -> int:
    """S: the fewest consecutive samples that determine the state."""
    index = observability_index(model.A, model.C)
    if index is None:
        raise InputError(
            'the model is unobservable, so no window determines its state; use kind = "buffered"'
        )
    return index


def window_observer(model: Model, window: int) -> WindowObserver:
    """A^(S-1) pinv(O) on the first S samples, then a Kalman step for each of the rest."""
    A, C, S = model.A, model.C, least_window(model)
    if window < S:
        raise InputError(f"window must be at least {S} to determine this model's state, found {window}")
    n, m = len(A), len(C)
    powers = [np.linalg.matrix_power(A, k) for k in range(S)]
    inverse = powers[-1] @ _left_inverse(model, np.vstack([C @ power for power in powers]))
    readings, drives = np.zeros((window, n, m)), np.zeros((window - 1, n, n))
    readings[:S] = inverse.reshape(n, S, m).swapaxes(0, 1)
    for j in range(S - 1):
        drives[j] = powers[S - 2 - j] - sum(readings[k] @ C @ powers[k - 1 - j] for k in range(j + 1, S))
    P = symmetric((drives @ model.Q @ drives.swapaxes(1, 2)).sum(axis=0))
    P += symmetric((readings @ model.R @ readings.swapaxes(1, 2)).sum(axis=0))

    for j in range(S, window):
        prior = coast(model, P)
        K = filter_gain(model, prior)
        remainder = np.eye(n) - K @ C
        readings, drives = remainder @ A @ readings, remainder @ A @ drives
        readings[j], drives[j - 1], P = K, remainder, filtered(model, prior, K)
    return WindowObserver(readings, drives, P, coast(model, P))


def _left_inverse(model: Model, seen: Array) -> Array:
    """pinv(O), with each output measured in its own deviations."""
    sizes, deviations = balanced(model.A, model.C)[2], np.sqrt(model.R.diagonal())
    if not deviations.all():
        deviations = np.abs(model.C * sizes).max(axis=1) + (~model.C.any(axis=1))
    rows = np.resize(deviations, len(seen))
    return np.asarray(sizes[:, None] * np.linalg.pinv(seen * sizes / rows[:, None]) / rows)


def at_most(P: Array, M: Array) -> bool:
    """Whether M - P is positive semidefinite, to rounding."""
    scale = np.sqrt(np.maximum(np.abs(P.diagonal()), np.abs(M.diagonal())))
    scale[scale == 0] = 1.0
    return bool(np.linalg.eigvalsh((M - P) / np.outer(scale, scale))[0] >= -ROUNDING)
