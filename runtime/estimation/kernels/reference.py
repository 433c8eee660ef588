"""The filter kernels in numpy."""

from typing import NamedTuple

import numpy as np

from runtime import limits
from runtime.arrays import Array, inverse, nearest_turn, solve, square_root, symmetric
from runtime.estimation.kernels import no_prior
from runtime.estimation.kernels.buffers import Beliefs, Evidence, System
from runtime.estimation.kernels.doubt import DOUBTFUL, Playing
from runtime.estimation.kernels.odds import MAY_BE_WILD

# An update that shrinks the covariance by more than this has cancelled too many digits to be trusted.
CANCELLATION = 1e6
SMOOTHING_CANCELLATION = 1e4


class Bounds(NamedTuple):
    """As `System` has them, for a vector other than the state."""

    diffuse: Array
    ceiling: Array


def saturate(system: System | Bounds, x: Array, P: Array, x_before: Array) -> tuple[Array, Array]:
    """Give up on states whose variance has passed the ceiling, instead of letting them overflow.

    Such a state gets a diffuse prior: a lower variance, a mean shrunk to match, and no correlation with the
    others. Were it held at the ceiling, every step would wipe the correlation by which readings reach it.
    """
    variances = P.diagonal()
    sound = (variances < system.ceiling) & (np.abs(x) < limits.MAGNITUDE)
    if sound.all():
        return x, P
    shrunk = np.where(np.abs(x) < limits.MAGNITUDE, x, x_before) * np.sqrt(
        system.diffuse / np.fmax(variances, system.diffuse)
    )
    P = np.where(np.outer(sound, sound), P, np.diag(system.diffuse))
    return np.where(sound, x, shrunk), P


def transition(
    system: System, evidence: Evidence, step: int, x: Array, P: Array
) -> tuple[Array, Array, Array]:
    """From the filtered estimate of `step`: the next mean A x + m B u + drift, and the A and Q of the step.

    An input whose fate is unknown enters by its mean m, and adds m (1 - m) B u u' B' to Q.
    """
    slot = step % evidence.slots
    A, Q, drive, applied = system.A, system.Q, evidence.drive[slot], evidence.applied[slot]
    doubt, B = evidence.doubt if applied == DOUBTFUL else None, None
    share = 1.0 if doubt else applied if applied == applied else evidence.applied_probability
    if system.dynamics and system.input_gain:
        u = evidence.inputs[slot]
        x_next, A, Q = system.dynamics(x, P, share * u)
        if doubt or 0 < share < 1:
            drive = (B := system.input_gain(x, share * u)) @ u
            x_next = x_next - drive * bool(doubt)
    else:
        x_next = (A @ x if doubt else A @ x + share * drive) + system.drift
    if 0 < share < 1:
        Q = Q + share * (1 - share) * np.outer(drive, drive)

    if system.correlated and evidence.counts[slot]:
        # The reading's noise e = y - C x betrays part of w: w = J e + (something independent of e).
        y, C, R = present(system, evidence.readings[slot, 0])
        N = system.N[:, ~np.isnan(evidence.readings[slot, 0])]
        J = N @ inverse(R)
        x_next += J @ (y - C @ x)
        A, Q = A - J @ C, Q - J @ N.T

    if evidence.added is not None:
        Q = Q + evidence.added
    if doubt:
        drive, added = doubt.ahead(step, A, B)
        x_next, Q = x_next + drive, Q + added
    return x_next, A, Q


def update(
    system: System, evidence: Evidence, beliefs: Beliefs, step: int, row: int, x: Array, P: Array
) -> tuple[Array, Array]:
    """The Kalman update with those components of a reading that are not NaN."""
    slot, known = step % beliefs.slots, step % evidence.slots
    reading, R = evidence.readings[known, row], system.R
    if not len(rows := np.flatnonzero(~np.isnan(reading))):
        return x, P
    expected, whole_C, scatter = (
        system.measurement(x, P) if system.measurement else (system.C @ x, system.C, None)
    )
    R = R if evidence.variances is None else with_variances(R, evidence.variances[known, row])
    R = R if scatter is None else R + scatter
    innovation = (
        (nearest_turn(reading, expected, system.turns) if system.has_angles else reading) - expected
    )[rows]
    C, R = whole_C[rows], R[rows][:, rows]
    S = C @ P @ C.T + R

    if beliefs.vague[slot]:
        K, beliefs.unknown[slot], spare = no_prior.gain(P, beliefs.unknown[slot], C, S, system.sizes)
        beliefs.vague[slot] = beliefs.unknown[slot].size
        _score(beliefs, slot, spare @ innovation, spare @ S @ spare.T)
        return x + K @ innovation, joseph(system, P, K, C, R)

    _score(beliefs, slot, innovation, S)
    if system.odds or system.outlying < np.inf:
        deviations = np.sqrt(np.maximum(S.diagonal(), 1e-300))
        nis = (
            np.minimum(np.maximum(np.abs(innovation) - system.slack[rows], 0), 1e50 * deviations) / deviations
        ) ** 2
        if system.odds:
            beliefs.surprise[rows] = np.maximum(beliefs.surprise[rows], nis)
            beliefs.innovations[slot, 5:] += nis[nis <= MAY_BE_WILD].sum(), (nis <= MAY_BE_WILD).sum()
        factors = np.sqrt(np.maximum(nis / system.outlying, 1))  # each component is damped by its own NIS
        R = R * np.outer(factors, factors)
        S = C @ P @ C.T + R
    K = solve(S, C @ P).T
    if playing := playing_at(evidence, step):
        playing.learn(K, seen := C @ playing.cross, solve(S, seen), innovation)
    if beliefs.notes is not None:
        M, information = beliefs.notes[: len(x)], beliefs.notes[len(x) :]
        information += np.vstack([(through := C @ M).T, innovation]) @ inverse(S) @ through
        M -= K @ through
    return x + K @ innovation, joseph(system, P, K, C, R)


def _score(beliefs: Beliefs, slot: int, innovation: Array, S: Array) -> None:
    if len(innovation):
        sign, logarithm = np.linalg.slogdet(S)
        squared = innovation @ solve(S, innovation)
        beliefs.innovations[slot, :3] += np.array([squared, len(S), logarithm if sign > 0 else 0])
        beliefs.leaning[slot] += (innovation / np.sqrt(np.maximum(S.diagonal(), 1e-300))).sum()


def with_variances(R: Array, variances: Array) -> Array:
    """R with its correlations, and these variances where they are not NaN."""
    own = np.where(np.isnan(variances), R.diagonal(), variances)
    factors = np.sqrt(own / np.where(R.diagonal() > 0, R.diagonal(), np.inf))
    R = np.asarray(R * np.outer(factors, factors))
    np.fill_diagonal(R, own)
    return R


def prior(system: System, evidence: Evidence, beliefs: Beliefs, step: int) -> tuple[Array, Array]:
    """The estimate of `step` before its own readings, from the checkpoint of the step before."""
    slot, earlier = step % beliefs.slots, (step - 1) % beliefs.slots
    if step == beliefs.start:
        if beliefs.no_prior:
            beliefs.vague[slot], beliefs.unknown[slot] = True, np.diag(system.sizes)[:, : system.shown]
        return beliefs.x0, beliefs.P0
    x, A, Q = transition(system, evidence, step - 1, beliefs.x[earlier], beliefs.P[earlier])
    P = symmetric(A @ beliefs.P[earlier] @ A.T + Q)
    x, held = saturate(system, x, P, beliefs.x[earlier])
    if held is not P and evidence.doubt:
        evidence.doubt.forget(step)
    if beliefs.vague[earlier]:
        beliefs.unknown[slot] = no_prior.carried(A, beliefs.unknown[earlier], system.sizes)
    beliefs.vague[slot] = beliefs.vague[earlier] and beliefs.unknown[slot].size
    if beliefs.notes is not None:
        beliefs.notes[: len(x)], beliefs.notes[len(x) :] = A * (held is P), 0
    return x, held


def kalman_pass(system: System, evidence: Evidence, beliefs: Beliefs, first: int, last: int) -> None:
    """Run the Kalman filter over steps `first` to `last`, rewriting their checkpoints."""
    for step in range(first, last + 1):
        slot, earlier, is_first = step % beliefs.slots, (step - 1) % beliefs.slots, step == beliefs.start
        x, P = prior(system, evidence, beliefs, step)
        beliefs.innovations[slot] = beliefs.leaning[slot] = 0
        beliefs.surprise[:] = 0
        for row in range(evidence.counts[step % evidence.slots]):
            x, P = update(system, evidence, beliefs, step, row, x, P)
        before = 0.0 if is_first else beliefs.leaning[earlier]
        alike = np.sign(beliefs.leaning[slot]) * np.sign(before)
        beliefs.innovations[slot, 3:5], beliefs.leaning[slot] = (
            (alike, abs(alike)),
            beliefs.leaning[slot] or before,
        )
        beliefs.x[slot], beliefs.P[slot] = x, P


def smooth_back(x: Array, P: Array, notes: Array, r: Array, N: Array, step: int, known_from: int) -> int:
    """Smooths the steps before `step`, as smoother.py describes. Returns the earliest that is done.

    It stops at `known_from`, and before a step that would cancel; r and N have then been carried to that one.
    In each step's notes, I and i give way to the N and r of the step before.
    """
    n = len(r)
    while step > known_from:
        M, before = notes[step, :n], P[step - 1]
        r[:], N[:] = notes[step, -1] + r @ M, symmetric(notes[step, n:-1] + M.T @ N @ M)
        notes[step, n:-1], notes[step, -1] = N, r
        after = before - before @ N @ before
        if not (after.diagonal() * SMOOTHING_CANCELLATION >= before.diagonal()).all():
            break
        x[step - 1], P[step - 1] = x[step - 1] + before @ r, symmetric(after)
        step -= 1
    return step


def static_gain_pass(system: System, evidence: Evidence, beliefs: Beliefs, gains: Array, last: int) -> None:
    """Filter the whole buffer up to step `last`, using gains[h] for the step of age h.

    P is the covariance that these gains really give for the readings that really came. The one solve is
    a diagnostic, made as a step leaves the buffer; the estimate does not depend on it.
    """
    for step in range(max(last - len(gains) + 1, beliefs.start), last + 1):
        static_gain_step(system, evidence, beliefs, gains, step, last)


def static_gain_step(
    system: System, evidence: Evidence, beliefs: Beliefs, gains: Array, step: int, last: int
) -> None:
    x, P = prior(system, evidence, beliefs, step)
    slot = step % beliefs.slots
    beliefs.innovations[slot] = 0
    for reading in readings(evidence, step):
        y, C, R = present(system, unwrapped(system, reading, x))
        K = gains[last - step][:, ~np.isnan(reading)]
        innovation = y - C @ x
        if last - step == len(gains) - 1:
            beliefs.innovations[slot, :2] += np.append(
                innovation @ solve(C @ P @ C.T + R, innovation), len(y)
            )
        x, P = x + K @ innovation, joseph(system, P, K, C, R)
        if playing := playing_at(evidence, step):
            playing.correct(K, C)
    beliefs.x[slot], beliefs.P[slot] = x, P


def playing_at(evidence: Evidence, step: int) -> Playing | None:
    return evidence.doubt.at(step) if evidence.doubt else None


def readings(evidence: Evidence, step: int) -> Array:
    slot = step % evidence.slots
    return evidence.readings[slot, : evidence.counts[slot]]


def unwrapped(system: System, reading: Array, x: Array) -> Array:
    return nearest_turn(reading, system.C @ x, system.turns) if system.has_angles else reading


def present(system: System, reading: Array) -> tuple[Array, Array, Array]:
    """The components that are there, with their rows of C and R."""
    missing = np.isnan(reading)
    if not missing.any():
        return reading, system.C, system.R
    rows = ~missing
    return reading[rows], system.C[rows], system.R[np.ix_(rows, rows)]


def joseph(system: System, P: Array, K: Array, C: Array, R: Array) -> Array:
    """(I - K C) P (I - K C)' + K R K', which holds for any gain and stays positive semidefinite.

    P and K may be stacks.
    """
    remainder = system.identity - K @ C
    noise = K @ R @ K.swapaxes(-1, -2)
    updated = remainder @ P @ remainder.swapaxes(-1, -2) + noise
    if (updated.diagonal(0, -2, -1) * CANCELLATION < P.diagonal(0, -2, -1)).any():
        factor = remainder @ (square_root(P) if P.ndim == 2 else np.array([square_root(one) for one in P]))
        updated = factor @ factor.swapaxes(-1, -2) + noise
    return symmetric(updated)
