"""The linear-quadratic regulator, for inputs that all arrive or that arrive by chance."""

import numpy as np

from runtime.arrays import Array, solve
from runtime.errors import InputError
from runtime.model.model import Model
from runtime.theory.link import LossChain
from runtime.theory.riccati import predictor_gain, steady_prior
from runtime.theory.structure import detectable, spectral_radius


def lqr(A: Array, B: Array, W: Array, U: Array) -> Array:
    """The gain for which u = -gain x minimises the sum of x' W x + u' U u."""
    from scipy.linalg import solve_discrete_are

    if not detectable(A.T, B.T):
        raise InputError("no gain can hold this plant: B does not reach every mode of A that grows")
    try:
        cost = solve_discrete_are(A, B, W, U)
        gain = solve(B.T @ cost @ B + U, B.T @ cost @ A)
        if spectral_radius(A - B @ gain) < 1:
            return gain
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise InputError("these weights give no stabilising gain; make every state's and input's weight positive")


def lossy_lqr(A: Array, B: Array, W: Array, U: Array, arrival: float) -> Array | None:
    """The same where each input arrives with this chance, and is otherwise 0.

    None if no gain holds the plant.

        S = A' S A + W - arrival A' S B (B' S B + U)^-1 B' S A        gain = (B' S B + U)^-1 B' S A

    That is the equation of a filter for A' and B' whose readings arrive by the same chance.
    """
    dual = Model(A=A.T, C=B.T, Q=W, R=U)
    cost = steady_prior(dual, LossChain.independent(1 - arrival).fates())
    return None if cost is None else predictor_gain(dual, cost[0]).T
