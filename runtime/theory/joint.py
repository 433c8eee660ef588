"""A plant and the errors of its sensors' steady filters, as one linear system.

    e[k+1] = (I - K C) (A e[k] + T w[k]) - K v[k+1]

A sensor's estimate is T x - e, and so a noiseless reading of that system. The errors serve as states, and not
the estimates, because they stay small where the plant does not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from runtime import limits
from runtime.arrays import Array, symmetric
from runtime.errors import InputError
from runtime.model.model import Model
from runtime.theory.riccati import filter_gain, filtered, ideal_prior, lyapunov
from runtime.theory.structure import spectral_radius

_FLOOR = 1e-8  # of a filter's variance. A reading with no noise at all would let rounding pass for news
_SLOWEST = 1 - 1e-7


class Steady(NamedTuple):
    """A sensor's filter, once it has settled."""

    model: Model
    gain: Array
    P: Array
    radius: float
    """The factor by which its slowest error fades in a step."""

    @classmethod
    def of(cls, model: Model) -> "Steady":
        if (prior := ideal_prior(model)) is not None:
            K, P = filter_gain(model, prior), filtered(model, prior)
            radius = spectral_radius(model.A - K @ model.C @ model.A)
            if radius < _SLOWEST and P.diagonal().all():
                return cls(model, K, P, radius)
        raise InputError(
            "its filter comes to know a state exactly, or never settles, so its estimates cannot be fused; "
            'give each state that it sees some Q and each output some R, or set send = "measurement"'
        )

    def deviations(self, P: Array) -> Array:
        """Of an estimate whose covariance is P, from the one that the steady filter would have sent.

        That difference has about the covariance |P - steady P|, and fades with the filter's own error. These
        are of an independent noise that is at least as strong at every frequency and in every direction.
        """
        sizes = np.sqrt(self.P.diagonal())
        values, vectors = np.linalg.eigh((P - self.P) / np.outer(sizes, sizes))
        lasting = (1 + self.radius) / (1 - self.radius)
        return np.asarray(sizes * np.sqrt(len(P) * lasting * (vectors**2 @ np.abs(values)) + _FLOOR))


def joint_model(plant: Model, filters: Sequence[tuple[Array, Steady]]) -> Model:
    """Each filter comes with its T. The outputs are the plant's own, and then each filter's estimate."""
    from scipy.linalg import block_diag  # which a sensor node does without

    (m, n), errors = plant.C.shape, sum(len(T) for T, _ in filters)
    if max(n, m) + errors > limits.DIMENSION:
        raise InputError(
            f"a plant of {n} states and {m} outputs with {errors} more in its sensors' filters is over the "
            f'limit of {limits.DIMENSION}; set send = "measurement" for some of them'
        )
    kept = [np.eye(len(T)) - each.gain @ each.model.C for T, each in filters]
    fading = [F @ each.model.A for F, (_, each) in zip(kept, filters, strict=True)]
    shaken = np.vstack([np.eye(n), *(F @ T for F, (T, _) in zip(kept, filters, strict=True))])
    own = block_diag(np.zeros((n, n)), *(each.gain @ each.model.R @ each.gain.T for _, each in filters))
    A, Q = block_diag(plant.A, *fading), symmetric(shaken @ plant.Q @ shaken.T + own)
    sizes = np.sqrt([variance for _, each in filters for variance in each.P.diagonal()])
    told = np.vstack([np.zeros((0, n)), *(T for T, _ in filters)])
    return Model(
        A=A,
        Q=Q,
        C=np.block([[plant.C, np.zeros((m, errors))], [told, -np.eye(errors)]]),
        R=block_diag(plant.R, np.diag(_FLOOR * sizes**2))[: m + errors, : m + errors],
        x0=np.pad(plant.x0, (0, errors)),
        P0=block_diag(plant.P0, lyapunov(A[n:, n:], Q[n:, n:]))[: n + errors, : n + errors],
        drift=np.pad(plant.drift, (0, errors)),
        offset=np.pad(plant.offset, (0, errors)),
        dt=plant.dt,
    )
