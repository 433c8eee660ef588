"""Damping outliers, and letting go of an estimate that the readings keep contradicting."""

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array

USUAL_THRESHOLD = 3.8414588206941245  # the NIS that 5% of sound components exceed
FAR = 9.0  # times the threshold: a component beyond this counts towards letting go
FEWEST, MOST = 2, 10  # far readings in a row, each within half of the one before, that can make it let go
_VOUCHING = 20  # intervals between such readings, for which another output's last sound one still vouches
RUN, INNOVATION, HEARD, SUPPORT = range(4)
"""What is remembered of each output: its far readings in a row, the last innovation, that one's step, and the
number of its readings that have borne the estimate out.
"""


def damped(R: Array, excess: Array) -> Array:
    """Each component's variance is multiplied by its own NIS over the threshold, where that exceeds 1."""
    factors = np.sqrt(np.maximum(excess, 1))
    return np.asarray(R * np.outer(factors, factors))


def let_go(
    memory: Array, step: int, rows: NDArray[np.intp], innovation: Array, excess: Array, C: Array, P: Array
) -> Array:
    """Notes the components `rows` of a reading in `memory`.

    Returns P, widened if it is the estimate that is wrong.

    It is, if far readings agree with each other and outnumber those that bore it out, and no other outputs
    vouch for what they measure. So a bad first reading is soon forgotten, while a short burst of outliers is
    not believed.
    """
    run, before, heard, support = memory[rows].T
    agrees, far = np.abs(innovation - before) < np.abs(innovation) / 2, excess > FAR
    memory[rows] = np.column_stack(
        [(run * agrees + 1) * far, innovation, np.full(len(rows), step), support + ~far]
    )
    for row, error, since in zip(rows, innovation, heard, strict=True):
        if memory[row, RUN] < np.clip(memory[row, SUPPORT] + 1, FEWEST, MOST):
            continue
        sound = C[(memory[:, RUN] == 0) & (memory[:, HEARD] >= max(step - _VOUCHING * (step - since), 0))]
        unseen = C[row] - C[row] @ np.linalg.pinv(sound) @ sound
        cross = P @ C[row]
        if np.linalg.norm(unseen) > 0.1 * np.linalg.norm(C[row]) and (variance := C[row] @ cross) > 0:
            involved = (C[row] != 0) | (cross**2 > 0.01 * variance * P.diagonal())
            factors = np.where(involved, max(abs(error) / np.sqrt(variance), 1), 1)
            P = P * np.outer(factors, factors)
            memory[row, [RUN, SUPPORT]] = 0
    return P
