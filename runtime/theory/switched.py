"""Gains that are chosen by which of the last few samples were lost, for a link that loses in bursts."""

from typing import NamedTuple

import numpy as np

from runtime.arrays import Array
from runtime.model.model import Model
from runtime.theory.link import LossChain
from runtime.theory.riccati import filter_gain, filtered, steady_prior


class SwitchedDesign(NamedTuple):
    gains: Array
    """Entry h is for a history whose bit i is 1 if the sample of i + 1 steps ago was lost."""
    filtered: Array
    prior: Array
    """The mean covariances that they give."""


def design_switched(model: Model, fail: float, recover: float, memory: int) -> SwitchedDesign | None:
    """The best such gains for a Gilbert chain, or None if none are stable.

    A state of the chain here is the history of `memory` steps, with the present step as its lowest bit.
    """
    fail, recover = np.clip([fail, recover], 1e-9, 1 - 1e-9)  # so that every history has a gain
    states = np.arange(2 ** (memory + 1))
    transition, loses = np.zeros((len(states),) * 2), np.where(states % 2, 1 - recover, fail)
    transition[states, 2 * states % len(states)] = 1 - loses
    transition[states, 2 * states % len(states) + 1] = loses
    chain = LossChain(transition, states % 2.0)
    if (priors := steady_prior(model, chain.fates())) is None:
        return None
    after = priors.copy()
    after[::2] = filtered(model, priors[::2])
    means = (np.tensordot(chain.stationary, each, 1) for each in (after, priors))
    return SwitchedDesign(filter_gain(model, priors[::2]), *means)
