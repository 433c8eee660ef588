"""Gains and expected error of a filter that waits up to D steps for each reading.

V_h is the expected prior covariance for the step of age h - 1. With l_h = P(delay <= h):

    V_D = Phi_{l_D}(V_D),    V_{D+1} = V_D,    V_h = Phi_{l_h}(V_{h+1}),    K_h = K(V_{h+1}).
"""

from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array
from runtime.design.link import LinkProfile
from runtime.design.riccati import filter_gain, filtered, riccati_step, steady_prior
from runtime.model.model import Model


@dataclass(frozen=True, eq=False)
class BufferDesign:
    gains: Array
    """gains[h] is the filter gain for the step of age h."""
    prior: Array
    """The expected covariance one step ahead, V_0."""
    filtered: Array
    """The expected covariance of the published estimate."""


def design_buffer(
    model: Model, link: LinkProfile, max_delay: int, gains: Array | None = None
) -> BufferDesign | None:
    """The steady behaviour of these gains on this link, or None if the error is unbounded.

    Without `gains`, the best fixed ones are found. Their error bounds the Kalman filter's from above. On a
    bursty link they differ with the state of the link, and those returned are their mean.
    """
    link = LinkProfile(link.chain.recurrent(), link.on_time)
    shares = link.chain.stationary

    def fixed(age: int) -> Array | None:
        return None if gains is None else model.A @ gains[age]

    V = steady_prior(model, link.within(max_delay), fixed(max_delay))
    if V is None:
        return None
    best = np.empty((max_delay + 1, *model.C.T.shape))
    for age in range(max_delay, -1, -1):
        best[age] = np.tensordot(shares, filter_gain(model, V), axes=1)
        newest, V = V, riccati_step(model, link.within(age), V, fixed(age))

    lost = link.within(0).loss[:, None, None]
    published = lost * newest + (1 - lost) * filtered(model, newest, None if gains is None else gains[0])
    return BufferDesign(
        best if gains is None else gains,
        np.tensordot(shares, V, axes=1),
        np.tensordot(shares, published, axes=1),
    )
