"""The Riccati equation of a filter whose readings arrive by chance.

With arrival probability l and predictor gain L, one step takes the expected prior covariance P to

    Phi_l(P) = (1 - l) (A P A' + Q) + l [I, -L] [[A P A' + Q, A P C' + N], [., C P C' + R]] [I, -L]'.

On a Markov link there is one P for each state of the chain, so covariances here come in stacks.
"""

import numpy as np

from runtime.arrays import Array, solve, symmetric
from runtime.balancing import exact, in_units, sizes_from, sizes_in_noise
from runtime.model.model import Model
from runtime.theory.link import Fates, LossChain

_ROUNDS = 20
_STEPS_PER_ROUND = 200
_NEWTON_STEPS, _EAGER_STEPS = 60, 12
_TOLERANCE = 1e-12
_LOOSE = 1e-9  # for large systems
_LARGEST_SOLVE, _QUICK_SOLVE = 1500, 100  # unknowns


def lyapunov(A: Array, Q: Array) -> Array:
    """The steady covariance X = A X A' + Q of a stable system."""
    for _ in range(64):
        A, Q = A @ A, A @ Q @ A.T + Q
    return symmetric(Q)


def coast(model: Model, P: Array) -> Array:
    """h(P) = A P A' + Q."""
    return symmetric(model.A @ P @ model.A.T + model.Q)


def filter_gain(model: Model, P: Array) -> Array:
    """K(P) = P C' (C P C' + R)^-1."""
    return solve(model.C @ P @ model.C.T + model.R, model.C @ P).swapaxes(-1, -2)


def predictor_gain(model: Model, P: Array) -> Array:
    """L(P) = (A P C' + N) (C P C' + R)^-1."""
    return solve(model.C @ P @ model.C.T + model.R, model.C @ P @ model.A.T + model.N.T).swapaxes(-1, -2)


def filtered(model: Model, P: Array, K: Array | None = None) -> Array:
    """The covariance after an update with gain K; by default the best."""
    K = filter_gain(model, P) if K is None else K
    remainder = np.eye(len(model.A)) - K @ model.C
    return symmetric(remainder @ P @ remainder.swapaxes(-1, -2) + K @ model.R @ K.swapaxes(-1, -2))


def riccati_step(model: Model, fates: Fates, P: Array, L: Array | None = None) -> Array:
    """Apply Phi to a stack of covariances, and move the chain on. L is by default the best gain."""
    L = predictor_gain(model, P) if L is None else L
    closed = model.A - L @ model.C
    cross = L @ model.N.T
    noise = model.Q - cross - cross.swapaxes(-1, -2) + L @ model.R @ L.swapaxes(-1, -2)
    arrived = closed @ P @ closed.swapaxes(-1, -2) + noise
    lost = fates.loss[:, None, None]
    return mix_states(fates, lost * coast(model, P) + (1 - lost) * arrived)


def mix_states(fates: Fates, P: Array) -> Array:
    """From covariances by the state of the chain in this step, to covariances by its state in the next."""
    return symmetric((fates.backward @ P.reshape(len(P), -1)).reshape(P.shape))


def steady_prior(model: Model, fates: Fates, L: Array | None = None) -> Array | None:
    """The stabilising fixed point of `riccati_step`, or None if there is none.

    Plain iteration crawls near the critical arrival probability. It serves here only to find a
    stabilising gain; Newton's method (solve for that gain's covariance, improve the gain) does the rest.
    A system too large for that has plain iteration only.
    """
    if L is not None:
        return _steady_with_gain(model, fates, L)
    usual = sizes_in_noise(model.A, model.C, model.Q, model.R) ** 2
    P = np.tile(np.diag(usual * 1e6), (len(fates.loss), 1, 1))
    if P.size <= _QUICK_SOLVE and (solution := _eagerly(model, fates, P)) is not None:
        return solution
    earlier = np.inf
    for _ in range(_ROUNDS):
        for _ in range(_STEPS_PER_ROUND):
            P, before = riccati_step(model, fates, P), P
            if not (size := (P.diagonal(0, 1, 2) / usual).max()) < 1e60:
                return None
            if _settled(P, before) and size < 1e5:  # not merely still where it began
                return P
        if P.size <= _LARGEST_SOLVE and (solution := _newton(model, fates, P)) is not None:
            return solution
        if P.size > _LARGEST_SOLVE and _settled(P, before, _LOOSE):
            return P
        if P.size > _LARGEST_SOLVE and size > 2 * earlier > 1e9:
            break
        earlier = size
    return None


def ideal_prior(model: Model) -> Array | None:
    """The steady prior covariance of the Kalman filter with no loss; None if the model is undetectable."""
    stack = steady_prior(model, LossChain.independent(0.0).fates())
    return None if stack is None else np.asarray(stack[0])


def ideal_filtered(model: Model) -> Array | None:
    """The same filter's steady covariance after a reading."""
    P = ideal_prior(model)
    return None if P is None else filtered(model, P)


def ideal_visible(model: Model) -> Array | None:
    """The same with any hidden states at work, but of the user's states alone."""
    P = ideal_filtered(model.full)
    return None if P is None else model.visible(P).copy()


def switched_covariance(fates: Fates, arrived: Array, lost: Array, noise: Array) -> Array | None:
    """The steady covariances of e+ = F e + noise, where F is `arrived` or `lost` as the chain decides.

    None if they are unbounded. That is so exactly when unit noise gives no positive definite solution.
    """
    n = len(lost)
    couplings = np.maximum(np.abs(arrived).reshape(-1, n, n).max(axis=0), np.abs(lost))
    if not np.isfinite(couplings).all():
        return None
    sizes = exact(sizes_from(couplings, np.sqrt(np.abs(noise.diagonal(0, 1, 2)).max(axis=0))))
    way, units = (
        _solve_switched if noise.size <= _LARGEST_SOLVE else _iterate_switched,
        np.outer(sizes, sizes),
    )
    found = way(fates, in_units(arrived, sizes), in_units(lost, sizes), noise / units)
    return None if found is None else found * units


def _solve_switched(fates: Fates, arrived: Array, lost: Array, noise: Array) -> Array | None:
    states, n = len(fates.loss), len(lost)
    loss, F = fates.loss[:, None, None], np.broadcast_to(arrived, (states, n, n))
    squared = np.einsum("sab,scd->sacbd", F, F).reshape(states, n * n, n * n)
    per_state = loss * np.einsum("ab,cd->acbd", lost, lost).reshape(n * n, -1) + (1 - loss) * squared
    operator = np.einsum("ji,iab->jaib", fates.backward, per_state).reshape(states * n * n, -1)
    sources = np.column_stack([noise.ravel(), np.tile(np.eye(n).ravel(), states)])
    try:
        solution, probe = np.linalg.solve(np.eye(len(operator)) - operator, sources).T.reshape(
            2, states, n, n
        )
    except np.linalg.LinAlgError:
        return None
    stable = np.abs(probe).max() < 1e14 and np.linalg.eigvalsh(symmetric(probe)).min() > 0.5
    return symmetric(solution) if stable else None


def _iterate_switched(fates: Fates, arrived: Array, lost: Array, noise: Array) -> Array | None:
    """By plain iteration, which takes a system at the very edge of stability for an unstable one."""
    loss, P = fates.loss[:, None, None], noise
    for _ in range(_ROUNDS * _STEPS_PER_ROUND):
        moved = loss * (lost @ P @ lost.T) + (1 - loss) * (arrived @ P @ arrived.swapaxes(-1, -2))
        before, P = P, mix_states(fates, moved) + noise
        if P.max() > 1e30 * noise.max():
            break
        if _settled(P, before, _LOOSE):
            return P
    return None


def _eagerly(model: Model, fates: Fates, P: Array) -> Array | None:
    """Away from the edge of stability, a few steps give a gain from which Newton's method soon ends."""
    with np.errstate(all="ignore"):
        for _ in range(2 * len(model.A) + 4):
            P = riccati_step(model, fates, P)
        for _ in range(_EAGER_STEPS if np.abs(P).max() < 1e200 else 0):
            better = _steady_with_gain(model, fates, predictor_gain(model, P))
            if better is None or _settled(better, P):
                return better
            P = better
    return None


def _newton(model: Model, fates: Fates, P: Array) -> Array | None:
    solution = None
    for _ in range(_NEWTON_STEPS):
        better = _steady_with_gain(model, fates, predictor_gain(model, P))
        if better is None or _settled(better, P):
            return solution if better is None else better
        P = solution = better
    return solution


def _steady_with_gain(model: Model, fates: Fates, L: Array) -> Array | None:
    noise = riccati_step(model, fates, np.zeros((len(fates.loss), *model.A.shape)), L)
    return switched_covariance(fates, model.A - L @ model.C, model.A, noise)


def _settled(P: Array, before: Array, tolerance: float = _TOLERANCE) -> bool:
    variances, earlier = P.diagonal(0, 1, 2), before.diagonal(0, 1, 2)
    if (np.abs(variances - earlier) > tolerance * np.abs(variances)).any():  # the quick half of the test
        return False
    deviations = np.sqrt(np.abs(variances))
    return bool((np.abs(P - before) <= tolerance * deviations[:, :, None] * deviations[:, None, :]).all())
