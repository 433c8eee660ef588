"""What is known beforehand of the explanations for a far reading. weighing.py uses it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array, symmetric
from runtime.model.model import Model
from runtime.model.noises import Outliers
from runtime.model.parts import Part, unrelated_parts

USUAL_THRESHOLD = 3.8414588206941245  # the NIS that 5% of sound components exceed
MAY_BE_WILD = 12.0
MAY_HAVE_JUMPED = 5.0
"""Below each of these NIS, that explanation is too unlikely to be worth following."""
_NOTICED_WITHIN = 10  # steps, in which a jump of a rate has time to show
LIKELY = 0.2  # but a jump is always followed if it is this likely, as after a long gap
WILD_TAIL = 0.01 / 28
"""Unless the model says more, one reading in a hundred is wild, and each of six powers of ten is as likely a
size, with either sign. The density of a wild innovation v is then this, divided by |v|.
"""


@dataclass(frozen=True, eq=False)
class Subject:
    """One of the model's unrelated parts. Each is weighed on its own."""

    states: NDArray[np.int64]
    outputs: NDArray[np.int64]
    A: Array
    chance: float
    """Of a jump in a step."""
    jump: Array
    """Its covariance, at the first step in which it can show."""
    recent_chance: float
    recent_risk: Array
    """Of an earlier jump that is only now beginning to show: its chance, and that times its covariance."""


class Odds:
    """`threshold` is the NIS from which a reading is damped, and is infinite if none is."""

    def __init__(self, model: Model, threshold: float) -> None:
        m, n = model.C.shape
        self.wild_chance, self.wild_variance = model.outliers or Outliers(np.zeros(m), np.zeros(m))
        self.may_be_wild = np.where(self.wild_chance > 0, MAY_BE_WILD, max(MAY_BE_WILD, threshold))
        """For each output, the NIS from which a reading may be wild."""
        self.shows_jumps = np.zeros(m, bool)
        """For each output, whether a reading of it that is not far rules a jump out."""
        self.too_small, self.lurking = np.zeros((n, n)), np.zeros((n, n))
        """What jumps add to Q by being too small to notice, and to each estimate by being too recent."""
        self.is_plain = model.is_linear and np.count_nonzero(model.R) == np.count_nonzero(model.R.diagonal())
        """Whether readings need neither linearising nor making independent."""
        parts = [part for part in unrelated_parts(model) if len(part.states) and len(part.outputs)]
        self.subjects = [self._subject(model, part) for part in parts]

    def _subject(self, model: Model, part: Part) -> Subject:
        states, outputs = (each.astype(np.int64) for each in part)
        block = np.ix_(states, states)
        A, C = model.A[block], model.C[np.ix_(outputs, states)]
        if not (model.jumps and model.jumps.covariance[block].any()):
            return Subject(states, outputs, A, 0.0, np.zeros_like(A), 0.0, np.zeros_like(A))
        chance, jump = model.jumps.chance, model.jumps.covariance[block]
        for _ in range(len(states) - 1 if model.is_linear else 0):
            if ((C @ jump) * C).any():
                break
            self.lurking[block] += chance * jump
            jump = symmetric(A @ jump @ A.T)
        noise = model.R.diagonal()[outputs] + ((C @ model.Q[block]) * C).sum(axis=1)
        noise += model.resolution[outputs] ** 2  # a reading that is one step off is never far
        strength = ((C @ jump) * C).sum(axis=1) / np.maximum(noise, 1e-200)
        self.shows_jumps[outputs] = (strength >= min(MAY_HAVE_JUMPED, strength.max() / 4)) | (
            not model.is_linear
        )
        later, at_first = jump, strength
        for _ in range(_NOTICED_WITHIN):
            later = A @ later @ A.T
            strength = np.fmax(strength, ((C @ later) * C).sum(axis=1) / np.maximum(noise, 1e-200))
        # Roughly the share of their variance that is in jumps whose effect stays within the noise.
        self.too_small[block] = chance * jump * (1 + strength.max()) ** -1.5
        grows = model.is_linear and (strength > 2 * at_first).any()
        steps, sizes = _unnoticed(A, C, jump, noise) if grows else (0.0, np.zeros_like(A))
        return Subject(states, outputs, A, chance, jump, chance * steps, chance * sizes)


def _unnoticed(A: Array, C: Array, jump: Array, noise: Array) -> tuple[float, Array]:
    """Over the last few steps, the sum of the chances that a jump then has given no far reading yet; and of
    those times its covariance now.

    A reading that is not far counts as a measurement of 0, with a deviation that reaches to the threshold.
    """
    unnoticed, steps, sizes = 1.0, 0.0, np.zeros_like(A)
    for _ in range(1, _NOTICED_WITHIN):
        for c, allowed in zip(C, MAY_HAVE_JUMPED * np.maximum(noise, 1e-200), strict=True):
            cross = jump @ c
            S = max(float(c @ cross), 0.0) + allowed
            remainder = np.eye(len(A)) - np.outer(cross / S, c)
            jump = remainder @ jump @ remainder.T + allowed * np.outer(cross / S, cross / S)
            unnoticed *= (allowed / S) ** 0.5
        jump = symmetric(A @ jump @ A.T)
        steps, sizes = steps + unnoticed, sizes + unnoticed * jump
    return steps, sizes
