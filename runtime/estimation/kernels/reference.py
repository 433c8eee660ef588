"""The filter kernels in numpy."""

import numpy as np

from runtime import limits
from runtime.arrays import Array, nearest_turn, solve, square_root, symmetric
from runtime.estimation.kernels.buffers import Beliefs, Evidence, System
from runtime.estimation.kernels.doubt import DOUBTFUL, Playing

# An update that shrinks the covariance by more than this has cancelled too many digits to be trusted.
CANCELLATION = 1e6


def saturate(system: System, x: Array, P: Array, x_before: Array) -> tuple[Array, Array]:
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
    P = np.where(np.outer(sound, sound), P, system.diffuse * np.eye(len(x)))
    return np.where(sound, x, shrunk), P


def predict(system: System, evidence: Evidence, step: int, x: Array, P: Array) -> tuple[Array, Array]:
    """From the filtered estimate of `step` to the prior of the next: A x + m B u and A P A' + Q.

    An input whose fate is unknown enters by its mean m, and adds m (1 - m) B u u' B' to Q.
    """
    slot = step % evidence.slots
    A, Q, drive, applied = system.A, system.Q, evidence.drive[slot], evidence.applied[slot]
    if applied != applied:
        applied = evidence.applied_probability
        if 0 < applied < 1:
            Q = Q + applied * (1 - applied) * np.outer(drive, drive)
    doubt = evidence.doubt if applied == DOUBTFUL else None
    x_next = A @ x if doubt else A @ x + applied * drive

    if system.correlated and evidence.counts[slot]:
        # The reading's noise e = y - C x betrays part of w: w = J e + (something independent of e).
        y, C, R = present(system, evidence.readings[slot, 0])
        N = system.N[:, ~np.isnan(evidence.readings[slot, 0])]
        J = N @ np.linalg.pinv(R, hermitian=True)
        x_next += J @ (y - C @ x)
        A, Q = A - J @ C, Q - J @ N.T

    if doubt:
        drive, added = doubt.ahead(step, A)
        x_next, Q = x_next + drive, Q + added
    P = symmetric(A @ P @ A.T + Q)
    held = saturate(system, x_next, P, x)
    if doubt and held[1] is not P:
        del doubt.playing[step + 1]
    return held


def update(
    system: System, x: Array, P: Array, reading: Array, playing: Playing | None = None
) -> tuple[Array, Array, float, int]:
    """The Kalman update with the components of `reading` that are not NaN.

    Returns x, P, the normalised innovation squared, and the number of components used.
    """
    y, C, R = present(system, unwrapped(system, reading, x))
    innovation = y - C @ x
    CP = C @ P
    seen = CP[:, :0] if playing is None else C @ playing.cross
    sides = np.concatenate((CP, seen, innovation[:, None]), axis=1)
    solved = solve(CP @ C.T + R, sides)
    if (excess := innovation @ solved[:, -1] / system.outlying[len(y)]) > 1:
        # Huber's weight. The correction still grows to a limit and never falls to nothing, so no lock-out.
        R = R * np.sqrt(excess)
        solved = solve(CP @ C.T + R, sides)
    K = solved[:, : len(x)].T
    if playing:
        playing.learn(K, seen, solved[:, len(x) : -1], innovation)
    return x + K @ innovation, joseph(system, P, K, C, R), float(innovation @ solved[:, -1]), len(y)


def prior(system: System, evidence: Evidence, beliefs: Beliefs, step: int) -> tuple[Array, Array]:
    """The estimate of `step` before its own readings, from the checkpoint of the step before."""
    if step == beliefs.start:
        return beliefs.x0, beliefs.P0
    slot = (step - 1) % beliefs.slots
    return predict(system, evidence, step - 1, beliefs.x[slot], beliefs.P[slot])


def kalman_pass(system: System, evidence: Evidence, beliefs: Beliefs, first: int, last: int) -> None:
    """Run the Kalman filter over steps `first` to `last`, rewriting their checkpoints."""
    for step in range(first, last + 1):
        x, P = prior(system, evidence, beliefs, step)
        squared, freedom = 0.0, 0
        for reading in readings(evidence, step):
            x, P, nis, components = update(system, x, P, reading, playing_at(evidence, step))
            squared, freedom = squared + nis, freedom + components
        slot = step % beliefs.slots
        beliefs.x[slot], beliefs.P[slot], beliefs.innovations[slot] = x, P, (squared, freedom)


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
            beliefs.innovations[slot] += innovation @ solve(C @ P @ C.T + R, innovation), len(y)
        x, P = x + K @ innovation, joseph(system, P, K, C, R)
        if playing := playing_at(evidence, step):
            playing.correct(K, C)
    beliefs.x[slot], beliefs.P[slot] = x, P


def playing_at(evidence: Evidence, step: int) -> Playing | None:
    return evidence.doubt.playing.get(step) if evidence.doubt else None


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
