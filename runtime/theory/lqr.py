"""The linear-quadratic regulator, for inputs that all arrive or that arrive by chance."""

import numpy as np

from runtime.arrays import Array, solve
from runtime.balancing import balanced, exact, in_units
from runtime.errors import InputError
from runtime.model.model import Model
from runtime.theory.link import LossChain
from runtime.theory.riccati import lyapunov, predictor_gain, steady_prior
from runtime.theory.structure import detectable, spectral_radius

_POLISHINGS = 4


def control_units(A: Array, B: Array) -> tuple[Array, Array]:
    """Sizes of the states and of the inputs, in which each input has a like effect on all that it reaches."""
    sizes = 1 / balanced(A.T, B.T)[2]
    effects = np.abs(B / sizes[:, None]).max(axis=0)
    return sizes, exact(1 / np.where(effects > 0, effects, 1))


def lqr(A: Array, B: Array, W: Array, U: Array) -> Array:
    """The gain for which u = -gain x minimises the sum of x' W x + u' U u."""
    from scipy.linalg import solve_discrete_are

    if not detectable(A.T, B.T):
        raise InputError("no gain can hold this plant: B does not reach every mode of A that grows")
    sizes, inputs = control_units(A, B)
    A, B = in_units(A, sizes), B * inputs / sizes[:, None]
    W, U = W * np.outer(sizes, sizes), U * np.outer(inputs, inputs)
    try:
        cost = solve_discrete_are(A, B, W / (scale := max(W.max(), U.max()) or 1.0), U / scale) * scale
        for _ in range(_POLISHINGS):  # by Newton's method, which keeps the digits of small entries
            gain = solve(B.T @ cost @ B + U, B.T @ cost @ A)
            if not spectral_radius(closed := A - B @ gain) < 1:
                break
            cost = lyapunov(closed.T, W + gain.T @ U @ gain)
        else:
            return np.asarray(gain * inputs[:, None] / sizes)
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
