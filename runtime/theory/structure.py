"""What A and C alone decide: growth, and which modes the outputs reveal."""

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array, inverse
from runtime.balancing import balanced
from runtime.model.model import Model

MARGIN = 1e-7
"""An eigenvalue this close to the unit circle is on it. Rounding moves a double one by about 1e-8."""

_NEGLIGIBLE = 1e-10


def spectral_radius(A: Array) -> float:
    radius = float(np.abs(np.linalg.eigvals(A)).max())
    return 1.0 if abs(radius - 1) < MARGIN else radius


def row_space(C: Array) -> Array:
    """Orthonormal rows that span those of C, whatever the units of each."""
    lengths = np.linalg.norm(C, axis=1)
    return _significant(C[lengths > 0] / lengths[lengths > 0, None], _NEGLIGIBLE)


def observability_index(A: Array, C: Array) -> int | None:
    """The least r for which [C; CA; ...; C A^(r-1)] has full column rank, if there is one."""
    seen, rounds = _observable_rows(*balanced(A, C)[:2])
    return rounds if len(seen) == len(A) else None


def hidden_modes(A: Array, C: Array) -> tuple[NDArray[np.complex128], Array]:
    """The eigenvalues that no output ever shows, and orthonormal rows that span their subspace.

    The rows are in the units that `balanced` gives.
    """
    A, C, _ = balanced(A, C)
    hidden = complement(_observable_rows(A, C)[0])
    return np.linalg.eigvals(hidden @ A @ hidden.T).astype(np.complex128), hidden


def seen_part(A: Array, C: Array) -> tuple[Array, Array]:
    """A and C of the part of the state that the outputs show, in coordinates of its own."""
    A, C, _ = balanced(A, C)
    seen = _observable_rows(A, C)[0]
    return (A, C) if len(seen) == len(A) else (tidy(seen @ A @ seen.T), C @ seen.T)


def seen_states(A: Array, C: Array) -> tuple[Array, NDArray[np.intp]]:
    """Rows T such that the outputs show just T x, and the states in whose columns T is an identity.

    Those are the first that will serve, so two hosts agree on them whatever their linear algebra.
    """
    A, C, sizes = balanced(A, C)
    seen, states = _observable_rows(A, C)[0], list[int]()
    for state in range(len(A)):
        if len(states) < len(seen) and np.linalg.svd(seen[:, [*states, state]], compute_uv=False)[-1] > 1e-4:
            states.append(state)
    if len(states) == len(A):
        return np.eye(len(A)), np.arange(len(A))
    T = np.linalg.lstsq(seen[:, states], seen)[0]
    T[np.abs(T) < 1e-12], T[:, states] = 0, np.eye(len(states))
    return T * sizes[states, None] / sizes, np.array(states, np.intp)


def complement(rows: Array) -> Array:
    """Orthonormal rows for all that these orthonormal ones leave out."""
    return tidy(_significant(np.eye(rows.shape[1]) - rows.T @ rows, 0.5))


def tidy(matrix: Array) -> Array:
    """A balanced one, without what rounding has left of its zeros. Balancing again would magnify that."""
    return np.where(np.abs(matrix) < 1e-14, 0, matrix)


def detectable(A: Array, C: Array) -> bool:
    return bool((np.abs(hidden_modes(A, C)[0]) < 1 - MARGIN).all())


def undriven_modes(model: Model) -> NDArray[np.complex128]:
    """The eigenvalues on the unit circle that no noise reaches. The best gain for them dwindles to 0."""
    explained = model.N @ inverse(model.R)
    rest = model.Q - explained @ model.N.T
    rest[np.abs(rest) < 1e-12 * np.abs(model.Q)] = 0
    modes, _ = hidden_modes((model.A - explained @ model.C).T, rest)
    return np.asarray(modes[np.abs(np.abs(modes) - 1) < MARGIN])


def non_degenerate(A: Array, C: Array) -> bool:
    """Whether each group of equal-magnitude modes that do not decay is diagonalisable and seen in one step.

    Then only long outages can make a Kalman filter unstable, and no other pattern of loss can.
    """
    A, C, _ = balanced(A, C)
    values, vectors = np.linalg.eig(A)
    sizes, rows = np.abs(values), row_space(C)
    for size in sizes[sizes > 1 - MARGIN]:
        group = vectors[:, np.abs(sizes - size) <= 10 * MARGIN * size]
        if not len(rows) or np.linalg.matrix_rank(rows @ group, tol=1e-6) < group.shape[1]:
            return False
    return True


def _observable_rows(A: Array, C: Array) -> tuple[Array, int]:
    """Only what is new is carried into each round, since powers of A soon lose it to rounding."""
    seen = new = row_space(C)
    rounds = 1
    while 0 < len(seen) < len(A):
        moved = new @ A
        for _ in range(2):  # the second pass removes the rounding of the first
            moved = moved - moved @ seen.T @ seen
        new = _significant(moved, _NEGLIGIBLE * float(np.abs(new @ A).max()))
        if not len(new):
            break
        seen, rounds = np.vstack([seen, new]), rounds + 1
    return seen, rounds


def _significant(rows: Array, least: float) -> Array:
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(directions[sizes > least])
