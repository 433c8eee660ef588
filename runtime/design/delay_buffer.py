"""Gains and expected error of a filter that waits up to D steps for each reading.

V_h is the expected prior covariance for the step of age h - 1. With l_h = P(delay <= h):

    V_D = Phi_{l_D}(V_D),    V_{D+1} = V_D,    V_h = Phi_{l_h}(V_{h+1}),    K_h = K(V_{h+1}).

Where bursts, windows or a trigger tie the fates of samples together, there is a V_h for each hidden state.
"""

from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array
from runtime.design.riccati import filter_gain, filtered, mix_states, riccati_step, steady_prior
from runtime.design.traffic import Traffic
from runtime.model.model import Model

MOST_STATES = 300
"""Hidden states beyond which the design takes too long to be worth asking for."""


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
    from above. Those returned are the first hidden state's, so they are of use when there is only one.
    """
    depth = max_delay + traffic.window - 1

    def fixed(age: int) -> Array | None:
        return None if gains is None else model.A @ gains[age]

    fates = traffic.fates(max_delay)
    V = steady_prior(model, fates, fixed(depth))
    if V is None:
        return None
    best = np.empty((depth + 1, *model.C.T.shape))
    for age in range(depth, -1, -1):
        if age < min(max_delay, len(traffic.link.on_time)):
            fates = traffic.fates(age)
        best[age] = filter_gain(model, V[0])
        newest, V = V, riccati_step(model, fates, V, fixed(age))

    lost, shares = fates.loss[:, None, None], traffic.present_states()
    published = lost * newest + (1 - lost) * filtered(model, newest, None if gains is None else gains[0])
    return BufferDesign(
        best if gains is None else gains,
        np.tensordot(shares, V, axes=1),
        np.tensordot(shares, mix_states(fates, published), axes=1),
    )
