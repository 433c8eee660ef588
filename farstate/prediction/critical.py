"""How good a link must be for the error to stay bounded."""

import math

import numpy as np

from runtime.arrays import Array, solve, symmetric
from runtime.balancing import balanced
from runtime.model.model import Model
from runtime.theory.structure import MARGIN, detectable, row_space, spectral_radius

_ITERATIONS = 20_000


def outage_arrival(model: Model, order: int = 2) -> float:
    """1 - rho^-order: the least chance a step of ending an outage that bounds this moment of the error.

    It is the arrival probability that a smart sensor needs, and the `recover` of a Markov link.
    """
    return 1 - math.pow(max(spectral_radius(model.A), 1), -order)


def poisson_rate(model: Model, order: int = 2) -> float:
    """The least rate, per second, of estimates received at random that bounds this moment of the error."""
    return order * math.log(max(spectral_radius(model.A), 1)) / model.dt


def static_gain_arrival(model: Model) -> float | None:
    """l_c: fixed gains are stable exactly when more than this share of readings arrives, independently."""
    if not detectable(model.A, model.C):
        return None
    if spectral_radius(model.A) <= 1:
        return 0.0
    from scipy.linalg import schur

    A, C, _ = balanced(model.A, model.C)
    triangle, basis, count = schur(A, sort=lambda real, imag: math.hypot(real, imag) > 1 + MARGIN)
    if not count:
        return 0.0
    A = triangle[:count, :count]
    seen = row_space(C) @ basis[:, :count]
    C = row_space(seen[np.linalg.norm(seen, axis=1) > 1e-10])
    least, most = outage_arrival(model), 1 - float(np.linalg.det(A)) ** -2
    if len(C) in (1, count):
        return least if len(C) == count else most
    return min(max(_balance(A, C), least), most)


def _balance(A: Array, C: Array) -> float:
    """The l at which Phi_l, without its noise, neither grows nor shrinks.

    Near l_c the covariance dwarfs the noise, and only its shape matters. So iterate on the shape, choosing
    at each step the l that keeps the size.
    """
    identity = np.eye(len(A))
    P, arrival = identity / len(A), 0.0
    for _ in range(_ITERATIONS):
        grown, cross = A @ P @ A.T, A @ P @ C.T
        correction = cross @ solve(C @ P @ C.T, cross.T)
        arrival = float(np.clip((grown.trace() - 1) / correction.trace(), 0, 1))
        before, P = (
            P,
            symmetric(P + grown - arrival * correction) + 1e-13 * identity,
        )  # half a step: no cycles
        P /= P.trace()
        if np.abs(P - before).max() < 1e-12:
            break
    return arrival
