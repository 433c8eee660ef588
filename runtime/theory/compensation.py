"""Time-invariant filters that put a substitute s in place of a lost sample.

With theta = 1 if the sample came, which it does with probability p, every compensation is the filter

    i = a y + (1 - a) s - C x        x+ = A x + L i        a = theta / p

and a y + (1 - a) s is y plus white noise of covariance Pn / p^2. So its best gains are those of the steady
Kalman filter with that noise added to R. "none" ignores the loss: a = theta, and Pn = 0.

Deviations are taken from the plant's mean response mu, so that s = 0 means "the mean reading".
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from runtime.arrays import Array, solve, symmetric
from runtime.model.model import Model, with_sensor
from runtime.theory.link import Fates, LossChain
from runtime.theory.riccati import ideal_prior, lyapunov, mix_states, steady_prior, switched_covariance

Compensation = Literal["optimal", "zero", "hold", "none"]


class ErrorMaps(NamedTuple):
    """One step, as linear maps of the stack (prior error, x - mu, held reading - C mu, w, e, Dz n)."""

    innovation: Array
    error: Array
    """Of the filtered state, and then of the target."""
    onward: Array
    """The first three parts of the next step's stack."""


@dataclass(frozen=True, eq=False)
class CompensatedFilter:
    model: Model
    compensation: Compensation
    scale: float
    """a, when the sample comes."""
    gains: Array
    """K, J2 and J1 stacked: the gains of the state, of the target and of the next prior."""

    def maps(self, came: Array) -> ErrorMaps:
        """`came` is theta for each output."""
        model, (m, n), q = self.model, self.model.C.shape, len(self.model.Cz)
        error, state, held, w, e, direct = np.split(np.eye(3 * n + 2 * m + q), np.cumsum([n, n, m, n, m]))
        A, C, theta = model.A, model.C, came[:, None]
        optimal, hold = self.compensation == "optimal", self.compensation == "hold"
        miss = -C @ error if optimal else hold * held - C @ state  # s - C x
        innovation = C @ error + self.scale * theta * e + (1 - self.scale * theta) * miss
        corrected = np.vstack([error, model.Cz @ error + direct, A @ error + w]) - self.gains @ innovation
        # A part that this compensation does not use is kept at 0, so that it cannot overflow.
        rest = [(not optimal) * (A @ state + w), hold * (theta * (C @ state + e) + (1 - theta) * held)]
        return ErrorMaps(innovation, corrected[: n + q], np.vstack([corrected[n + q :], *rest]))

    def steady_error(self, fates: Fates, shares: Array) -> tuple[Array, Array] | None:
        """The covariances of the prior error, and of the filtered state's and target's; None if unbounded.

        `shares` is the long-run law of the hidden state.
        """
        m, n = self.model.C.shape
        size, lost = 2 * n + m, fates.loss[:, None, None]
        arrived_maps, lost_maps = self.maps(np.ones(m)), self.maps(np.zeros(m))

        def expected(arrived: Array, missed: Array, moments: Array) -> Array:
            joint = np.zeros((len(lost), arrived.shape[1], arrived.shape[1]))
            joint[:, :size, :size], joint[:, size:, size:] = moments, self.model.noise
            return (1 - lost) * (arrived @ joint @ arrived.T) + lost * (missed @ joint @ missed.T)

        noise = mix_states(fates, expected(arrived_maps.onward, lost_maps.onward, np.zeros((size, size))))
        moments = switched_covariance(fates, arrived_maps.onward[:, :size], lost_maps.onward[:, :size], noise)
        if moments is None:
            return None
        errors = expected(arrived_maps.error, lost_maps.error, moments)
        return np.tensordot(shares, moments, 1)[:n, :n], np.tensordot(shares, errors, 1)


def compensated_filter(model: Model, compensation: Compensation, p: float) -> CompensatedFilter | None:
    """The best gains for independent arrivals, or None if none are stable. Zero and hold need a stable A."""
    (m, n), noise = model.C.shape, model.noise.copy()
    if compensation == "none":
        p = 1.0
    if not p:
        return CompensatedFilter(model, compensation, 0.0, np.zeros((2 * n + len(model.Cz), m)))
    if compensation == "optimal":
        stack = steady_prior(model, LossChain.independent(1 - p).fates())
        if stack is None:
            return None
        P = stack[0]
        S = (model.C @ P @ model.C.T + model.R) / p
    else:
        if p < 1:
            spread = reading_spread(model) if compensation == "zero" else hold_spread(model, p)
            noise[n : n + m, n : n + m] += (1 - p) / p * spread
        noisier = with_sensor(model, model.C, noise)
        if (P := ideal_prior(noisier)) is None:
            return None
        S = model.C @ P @ model.C.T + noisier.R
    seen = P @ model.C.T
    crosses = np.vstack([seen, model.Cz @ seen + noise[n + m :, n : n + m], model.A @ seen + model.N])
    return CompensatedFilter(model, compensation, 1 / p, solve(S, crosses.T).T)


def reading_spread(model: Model) -> Array:
    """cov(y): how far 0 is from the reading."""
    return symmetric(model.C @ lyapunov(model.A, model.Q) @ model.C.T + model.R)


def hold_spread(model: Model, p: float) -> Array:
    """(2 - p) cov(F y), with F(q) = (q - 1) / (q - 1 + p): how far the held reading is from the new one."""
    (m, n), identity = model.C.shape, np.eye(len(model.C))
    transition = np.block([[model.A, np.zeros((n, m))], [p * model.C, (1 - p) * identity]])
    weights = np.repeat([1, p], [n, m])
    moments = lyapunov(transition, model.noise[: n + m, : n + m] * np.outer(weights, weights))
    difference = np.hstack([model.C, -identity])
    return (2 - p) * symmetric(difference @ moments @ difference.T + model.R)
