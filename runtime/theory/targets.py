"""Where a plant should be, and the input that keeps it there, given set points and loads.

A load is a mode that no input reaches and that neither grows nor decays, such as a constant torque. With d
the loads and r the set points, the target is x* = Pi d + X r, held by u* = Gamma d + Y r. Of all such targets
it is the one that the state's weight likes best, so a load is cancelled wherever it can be. Where that
leaves a choice, the input's weight decides.
"""

from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array, inverse
from runtime.balancing import balanced, exact, in_units
from runtime.errors import InputError
from runtime.theory.lqr import control_units
from runtime.theory.structure import MARGIN, complement, hidden_modes, row_space, tidy

_ON_THE_CIRCLE = 100 * MARGIN  # rounding moves a triple eigenvalue by about 1e-5


@dataclass(frozen=True, eq=False)
class Targets:
    free: Array
    """Columns that span the states in which every load is 0."""
    to_free: Array
    """From such a state to its coordinates in those."""
    state_from_state: Array
    input_from_state: Array
    state_from_reference: Array
    input_from_reference: Array
    state_at_rest: Array
    input_at_rest: Array
    """These two are the part that the drift and the offsets call for."""

    @classmethod
    def at_zero(cls, n: int, m: int) -> "Targets":
        shapes = (n, n), (m, n), (n, 0), (m, 0), (n,), (m,)
        return cls(np.eye(n), np.eye(n), *(np.zeros(shape) for shape in shapes))

    @property
    def has_loads(self) -> bool:
        return len(self.free) != len(self.free.T)

    def without_loads(self, A: Array, B: Array, W: Array) -> tuple[Array, Array, Array]:
        if not self.has_loads:
            return A, B, W
        return tidy(self.to_free @ A @ self.free), self.to_free @ B, self.free.T @ W @ self.free


def targets(A: Array, B: Array, W: Array, U: Array, chosen: Array, offsets: Array, drift: Array) -> Targets:
    """The quantities that have set points are `chosen` x + `offsets`."""
    sizes, inputs = control_units(A, B)
    loads, rows = _loads(A, B), np.abs(chosen * sizes).max(axis=1, initial=0)
    rows = exact(np.where(rows > 0, rows, 1))
    found = _balanced_targets(
        in_units(A, sizes),
        B * inputs / sizes[:, None],
        [W * np.outer(sizes, sizes), U * np.outer(inputs, inputs)],
        loads,
        (chosen * sizes / rows[:, None], offsets / rows),
        drift / sizes,
    )
    x, u = sizes[:, None], inputs[:, None]
    return Targets(
        x * found.free if len(loads) else found.free,
        found.to_free / sizes if len(loads) else found.to_free,
        x * found.state_from_state / sizes,
        u * found.input_from_state / sizes,
        x * found.state_from_reference / rows,
        u * found.input_from_reference / rows,
        sizes * found.state_at_rest,
        inputs * found.input_at_rest,
    )


def _balanced_targets(
    A: Array, B: Array, weights: list[Array], loads: Array, set_points: tuple[Array, Array], drift: Array
) -> Targets:
    (n, m), count, (chosen, offsets) = B.shape, len(loads), set_points
    moves, pins = np.hstack([A, B]), np.pad(np.vstack([loads, chosen]), ((0, 0), (0, m)))
    state, weight = np.eye(n, n + m), [np.pad(weights[0], (0, m)), np.pad(weights[1], (n, 0))]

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
            np.vstack([follows, np.kron(each, pins)]),
            wanted[:, None],
            [np.asarray(np.kron(each, one)) for one in weight],
        )
        if found is None:
            raise InputError(
                "no input can cancel the part of the plant that B does not reach; give that part a decay"
            )
        for_loads = found.reshape(count, n + m).T
    free = complement(loads) if count else np.eye(n)
    return Targets(
        free.T,
        free,
        tidy(for_loads[:n] @ loads),
        for_loads[n:] @ loads,
        for_references[:n],
        for_references[n:],
        at_zero[:n, 0],
        at_zero[n:, 0],
    )


def _loads(A: Array, B: Array) -> Array:
    """Orthonormal rows that pick the loads from the state, in the sizes of `control_units`."""
    from scipy.linalg import schur

    unreached, A = hidden_modes(A.T, B.T)[1], balanced(A.T, B.T)[0].T
    if not len(unreached):
        return unreached
    _, basis, count = schur(
        unreached @ A.T @ unreached.T, sort=lambda real, imag: abs(np.hypot(real, imag) - 1) < _ON_THE_CIRCLE
    )
    return tidy(basis[:, :count].T @ unreached)


def _best(equations: Array, wanted: Array, weights: list[Array]) -> Array | None:
    """Of the solutions v of `equations` v = `wanted`, the one of least v' weight v, by each weight in turn.

    None if there is none.
    """
    from scipy.linalg import null_space

    sizes = np.linalg.norm(equations, axis=1, keepdims=True)
    sizes[sizes < 1e-12] = 1
    equations, wanted = equations / sizes, wanted / sizes
    solver = np.linalg.pinv(equations, 1e-10)
    found = solver @ wanted
    if (np.abs(equations @ found - wanted).max(axis=0) > 1e-7 * np.abs(wanted).max(axis=0)).any():
        return None
    found += solver @ (wanted - equations @ found)  # which restores the digits of its small entries
    others = tidy(null_space(equations, 1e-10))
    for weight in weights:
        if not others.size:
            break
        largest = np.abs(weight).max(axis=1, keepdims=True)
        felt = row_space(tidy(weight / np.where(largest > 0, largest, 1) @ others))
        along = others @ felt.T
        found -= along @ inverse(along.T @ weight @ along) @ along.T @ weight @ found
        others = tidy(others @ complement(felt).T)
    return np.asarray(found)
