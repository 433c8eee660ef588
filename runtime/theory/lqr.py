"""The linear-quadratic regulator."""

import numpy as np

from runtime.arrays import Array, solve
from runtime.errors import InputError
from runtime.model.model import Model
from runtime.theory.structure import detectable, spectral_radius


def lqr(model: Model, state_weight: Array, input_weight: Array) -> Array:
    """The gain for which u = -gain x minimises the sum of x' state_weight x + u' input_weight u."""
    from scipy.linalg import solve_discrete_are

    A, B = model.A, model.B
    if not detectable(A.T, B.T):
        raise InputError("no gain can hold this plant: B does not reach every mode of A that does not decay")
    try:
        cost = solve_discrete_are(A, B, state_weight, input_weight)
        gain = solve(B.T @ cost @ B + input_weight, B.T @ cost @ A)
        if spectral_radius(A - B @ gain) < 1:
            return gain
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise InputError("these weights give no stabilising gain; make every state's and input's weight positive")
