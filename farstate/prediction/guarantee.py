"""The chance that the prior covariance is below a bound M, when any packet brings it below M_bar.

    1 - e(k_min) <= P(prior <= M) <= 1 - e(k_max)

e(k) is the chance of an outage of k steps. k_min is the least k with h^k(M_bar) not <= M, and k_max the
least with h^k(P_bar) > M, where P_bar is the steady prior with no loss.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from runtime import limits
from runtime.arrays import Array, symmetric
from runtime.model.model import Model
from runtime.theory.riccati import coast
from runtime.theory.traffic import Traffic
from runtime.theory.window import at_most

_HORIZON = 10_000  # steps of outage looked at


@dataclass(frozen=True)
class Guarantee:
    k_min: int | None
    k_max: int | None
    """Either is None if no outage does that."""
    low: float
    high: float


def guarantee(
    model: Model, best: Array, worst: Array, M: Array, traffic: Traffic, max_delay: int
) -> Guarantee:
    """The probability for a bound. `best` is P_bar, and `worst` is M_bar."""
    k_min = _first(model, worst, lambda P: not at_most(P, M))
    k_max = _first(model, best, lambda P: bool(np.linalg.eigvalsh((P - M) / _units(P))[0] > 1e-13))
    low = 1 - traffic.outage_chance(_HORIZON if k_min is None else k_min, max_delay)
    return Guarantee(k_min, k_max, low, 1.0 if k_max is None else 1 - traffic.outage_chance(k_max, max_delay))


def bound_for(
    model: Model, worst: Array, probability: float, traffic: Traffic, max_delay: int
) -> Array | None:
    """A bound that holds with at least this probability: it covers every outage that is not rarer."""
    M, P, chance = model.visible(worst), worst, 1.0
    for _, ratio in zip(range(_HORIZON), traffic.outage(max_delay), strict=False):
        chance *= ratio
        if 1 - chance >= probability - 1e-12:
            return M
        P = coast(model, P)
        if P.max() > limits.MAGNITUDE:
            break
        # h^k(M_bar) need not rise in every direction.
        values, vectors = np.linalg.eigh((model.visible(P) - M) / _units(M))
        M = symmetric(M + (vectors * np.maximum(values, 0)) @ vectors.T * _units(M))
    return None


def greatest_loss(k_min: int, probability: float) -> float:
    """The most independent loss with which e(k_min) is at most 1 - probability."""
    return math.pow(1 - probability, 1 / k_min)


def least_recover(k_min: int, probability: float, fail: float) -> float | None:
    """The same for a Markov link, where e(k) = fail / (fail + recover) (1 - recover)^(k-1)."""
    from scipy.optimize import brentq

    def excess(recover: float) -> float:
        return fail / (fail + recover) * (1 - recover) ** (k_min - 1) - (1 - probability)

    if not fail:
        return 0.0
    return float(brentq(excess, 0, 1)) if excess(1) <= 0 else None


def _first(model: Model, P: Array, crossed: Callable[[Array], bool]) -> int | None:
    for k in range(_HORIZON):
        if crossed(model.visible(P)):
            return k
        before, P = P, coast(model, P)
        if P.max() > 1e200 or np.allclose(P, before, rtol=1e-14, atol=0):
            break
    return None


def _units(P: Array) -> Array:
    deviations = np.sqrt(np.where(P.diagonal() > 0, P.diagonal(), 1))
    return np.outer(deviations, deviations)
