"""Gains and expected error of a filter that waits up to D steps for each reading.

V_h is the expected prior covariance for the step of age h - 1. With l_h = P(delay <= h):

    V_D = Phi_{l_D}(V_D),    V_{D+1} = V_D,    V_h = Phi_{l_h}(V_{h+1}),    K_h = K(V_{h+1}).

Where bursts, windows or a trigger tie the fates of samples together, there is a V_h for each hidden state.
"""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from runtime.arrays import Array
from runtime.model.model import Model
from runtime.theory.riccati import filter_gain, filtered, mix_states, riccati_step, steady_prior
from runtime.theory.traffic import Traffic


@dataclass(frozen=True, eq=False)
class BufferDesign:
    gains: Array
    """gains[h] is the filter gain for the step of age h."""
    prior: Array
    """The expected covariance one step ahead, V_0."""
    filtered: Array
    """The expected covariance of the published estimate."""


def design_buffer(
    model: Model, traffic: Traffic, max_delay: int, gains: Array | None = None
) -> BufferDesign | None:
    """The steady behaviour of these gains in this traffic, or None if the error is unbounded.

    Without `gains`, the best for each age and hidden state are used. Their error bounds the Kalman filter's
    from above. Those returned are their mean over the states in which the sample is there.
    """
    depth = max_delay + traffic.window - 1

    def fixed(age: int) -> Array | None:
        return None if gains is None else model.A @ gains[age]

    by_age = [traffic.fates(age) for age in range(min(max_delay + 1, len(traffic.link.on_time)))]
    by_age += by_age[-1:] * (depth + 1 - len(by_age))
    V = steady_prior(model, by_age[-1], fixed(depth))
    if V is None:
        return None
    laws = list(accumulate(by_age, lambda law, fates: law @ fates.backward, initial=traffic.present_states()))
    best = np.empty((depth + 1, *model.C.T.shape))
    for age in range(depth, -1, -1):
        fates = by_age[age]
        if gains is None:
            weights = laws[age + 1] * (1 - fates.loss + 1e-12)
            best[age] = np.tensordot(weights / weights.sum(), filter_gain(model, V), axes=1)
        newest, V = V, riccati_step(model, fates, V, fixed(age))

    lost, shares = fates.loss[:, None, None], traffic.present_states()
    published = lost * newest + (1 - lost) * filtered(model, newest, None if gains is None else gains[0])
    return BufferDesign(
        best if gains is None else gains,
        np.tensordot(shares, V, axes=1),
        np.tensordot(shares, mix_states(fates, published), axes=1),
    )


def effort(model: Model, traffic: Traffic) -> float:
    """Roughly the seconds that `design_buffer` takes on a desktop, leaving out the buffer's length."""
    states, n = traffic.hidden_states, len(model.A)
    return states * n * n * (8 * n + states) / 2e7


def affordable(model: Model, traffic: Traffic) -> bool:
    return traffic.plain or (traffic.hidden_states <= 300 and effort(model, traffic) < 1)
