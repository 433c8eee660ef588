"""Where a plant should be, and the input that keeps it there, given set points and loads.

A load is a mode that no input reaches and that neither grows nor decays, such as a constant torque. With d
the loads and r the set points, the target is x* = Pi d + X r, held by u* = Gamma d + Y r. Of all such targets
it is the one that the state's weight likes best, so a load is cancelled wherever it can be.
"""

from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array
from runtime.errors import InputError
from runtime.theory.structure import MARGIN, hidden_modes

_ON_THE_CIRCLE = 100 * MARGIN  # rounding moves a triple eigenvalue by about 1e-5


@dataclass(frozen=True, eq=False)
class Targets:
    free: Array
    """Orthonormal columns that span the states in which every load is 0."""
    state_from_state: Array
    input_from_state: Array
    state_from_reference: Array
    input_from_reference: Array
    state_at_rest: Array
    input_at_rest: Array
    """These two are the part that the drift and the offsets call for."""

    @property
    def has_loads(self) -> bool:
        return len(self.free) != len(self.free.T)


def targets(A: Array, B: Array, W: Array, chosen: Array, offsets: Array, drift: Array) -> Targets:
    """The quantities that have set points are `chosen` x + `offsets`."""
    from scipy.linalg import null_space

    (n, m), loads = B.shape, _loads(A, B)
    count = len(loads)
    moves, pins = np.hstack([A, B]), np.pad(np.vstack([loads, chosen]), ((0, 0), (0, m)))
    state, weight = np.eye(n, n + m), np.pad(W, (0, m))

    at_rest = np.vstack([moves - state, pins])
    for_references = _best(at_rest, np.eye(len(at_rest))[:, n + count :], weight)
    if for_references is None:
        raise InputError(
            "reference: no constant input holds the plant at such set points; a rate cannot be set while its "
            "position is a state, and each set point needs an input of its own"
        )
    at_zero = _best(at_rest, -np.concatenate([drift, np.zeros(count), offsets])[:, None], weight)
    if at_zero is None:
        raise InputError("no constant input holds the plant still against its drift")
    for_loads = np.zeros((n + m, 0))
    if count:  # A Pi + B Gamma = Pi S, for the loads' own dynamics S, column under column
        each = np.eye(count)
        follows = np.kron(each, moves) - np.kron((loads @ A @ loads.T).T, state)
        wanted = np.concatenate([np.zeros(n * count), np.eye(count, len(pins)).ravel()])
        found = _best(
            np.vstack([follows, np.kron(each, pins)]), wanted[:, None], np.asarray(np.kron(each, weight))
        )
        if found is None:
            raise InputError(
                "no input can cancel the part of the plant that B does not reach; give that part a decay"
            )
        for_loads = found.reshape(count, n + m).T
    free = null_space(loads) if count else np.eye(n)
    return Targets(
        free,
        for_loads[:n] @ loads,
        for_loads[n:] @ loads,
        for_references[:n],
        for_references[n:],
        at_zero[:n, 0],
        at_zero[n:, 0],
    )


def _loads(A: Array, B: Array) -> Array:
    """Orthonormal rows that pick the loads from the state."""
    from scipy.linalg import schur

    _, unreached = hidden_modes(A.T, B.T)
    if not len(unreached):
        return unreached
    _, basis, count = schur(
        unreached @ A.T @ unreached.T, sort=lambda real, imag: abs(np.hypot(real, imag) - 1) < _ON_THE_CIRCLE
    )
    return np.asarray(basis[:, :count].T @ unreached)


def _best(equations: Array, wanted: Array, weight: Array) -> Array | None:
    """Of the solutions v of `equations` v = `wanted`, the one of least v' weight v. None if there is none."""
    from scipy.linalg import null_space

    sizes = np.linalg.norm(equations, axis=1, keepdims=True)
    sizes[sizes < 1e-12] = 1
    equations, wanted = equations / sizes, wanted / sizes
    found = np.linalg.pinv(equations, 1e-10) @ wanted
    if wanted.size and np.abs(equations @ found - wanted).max() > 1e-7 * np.abs(wanted).max():
        return None
    others = null_space(equations, 1e-10)
    if not others.size or np.abs(others.T @ weight @ others).max() <= 1e-14 * np.abs(weight).max():
        return np.asarray(found)
    return np.asarray(
        found - others @ np.linalg.pinv(others.T @ weight @ others, 1e-10) @ others.T @ weight @ found
    )
