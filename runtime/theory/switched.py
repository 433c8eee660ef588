"""Gains that are chosen by which of the last few samples were lost, for a link that loses in bursts."""

from typing import NamedTuple

import numpy as np

from runtime.arrays import Array
from runtime.model.model import Model
from runtime.theory.link import Fates, LossChain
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
    chain, states = LossChain.two_state(fail, recover), np.arange(2 ** (memory + 1))
    backward = np.zeros((len(states),) * 2)
    for earlier in (0, 1):  # a chain of two states is the same backwards
        backward[states, (states >> 1) + (earlier << memory)] = chain.transition[states >> memory, earlier]
    shares = chain.stationary[states & 1]
    for bit in range(memory):
        shares = shares * chain.transition[(states >> bit) & 1, (states >> bit + 1) & 1]
    if (priors := steady_prior(model, Fates(states % 2.0, backward))) is None:
        return None
    after = priors.copy()
    after[::2] = filtered(model, priors[::2])
    means = (np.tensordot(shares, each, 1) for each in (after, priors))
    return SwitchedDesign(filter_gain(model, priors[::2]), *means)
