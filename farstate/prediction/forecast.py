"""Whether an estimator's error stays bounded, and how large it will be."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array
from runtime.model.model import Model
from runtime.theory.delay_buffer import affordable, design_buffer
from runtime.theory.riccati import coast, ideal_filtered
from runtime.theory.structure import detectable, non_degenerate, observability_index, spectral_radius
from runtime.theory.traffic import Cadence, Traffic
from runtime.theory.window import window_observer

_TERMS = 20_000


@dataclass(frozen=True, eq=False)
class Forecast:
    stable: bool | None
    """None where theory does not decide."""
    filtered: Array | None = None
    """The mean covariance of the published estimate's error."""
    prior: Array | None = None
    """The same, one step ahead."""
    is_bound: bool = False
    """Whether the real error may be smaller."""

    @classmethod
    def of(cls, model: Model, filtered: Array, prior: Array, is_bound: bool = False) -> "Forecast":
        """A stable one, from covariances that may be of further states too."""
        return cls(True, model.visible(filtered), model.visible(prior), is_bound)

    @property
    def mse(self) -> float | None:
        return None if self.filtered is None else float(self.filtered.trace())


def survives_outages(model: Model, traffic: Traffic, max_delay: int) -> bool | None:
    """Whether long outages get rarer faster than the error grows in them. Every estimator needs that."""
    radius = spectral_radius(model.A)

    def enough(cadence: Cadence) -> bool:
        return traffic.persistence(cadence, max_delay) * radius**2 < 1 - 1e-12

    if not detectable(model.A, model.C) or not enough(traffic.habit.busiest):
        return False
    return True if radius <= 1 or any(map(enough, traffic.habit.assured)) else None


def after_reset(model: Model, traffic: Traffic, max_delay: int, P: Array | None) -> Forecast:
    """For an estimator whose covariance is P after any packet: the sum of P(age = a) h^a(P) over a."""
    stable = survives_outages(model, traffic, max_delay)
    if not stable or P is None or traffic.habit.usual is None:
        return Forecast(stable)
    persistence = traffic.persistence(traffic.cadence, max_delay)
    growth = persistence * spectral_radius(model.A) ** 2
    if growth >= 1:
        return Forecast(stable)
    total, term = P.copy(), coast(model, P) - P
    for ratio in itertools.islice(traffic.outage(max_delay), _TERMS + traffic.cadence.every):
        term = ratio * term
        total += term
        if (np.abs(term.diagonal()) <= 1e-15 * total.diagonal()).all() or not np.abs(term).max() < 1e250:
            break
        term = model.A @ term @ model.A.T
    else:
        total += term * persistence / (1 - growth)  # by now the series is geometric
    is_bound = traffic.habit.usual != traffic.habit.busiest
    return Forecast.of(model, total, coast(model, total), is_bound)


def smart_forecast(model: Model, traffic: Traffic, max_delay: int, rounding: Array | None = None) -> Forecast:
    """For a sensor that sends its own estimate. No estimator does better with the same packet times."""
    P = ideal_filtered(model)
    if P is not None and rounding is not None:
        P = P + np.diag(np.pad(rounding, (0, len(P) - len(rounding))))
    return after_reset(model, traffic, max_delay, P)


def kalman_forecast(model: Model, traffic: Traffic, max_delay: int) -> Forecast:
    """For the exact filter, whose mean error has no formula. It is below that of any simpler filter."""
    stable = survives_outages(model, traffic, max_delay)
    if stable is False:
        return Forecast(False)
    index = observability_index(model.A, model.C)
    determined = index is not None and traffic.window >= index
    bounds = []
    if determined and not model.N.any():
        bounds.append(
            after_reset(model, traffic, max_delay, window_observer(model, traffic.window).covariance)
        )
    if traffic.habit.usual is not None and affordable(model, traffic):
        design = design_buffer(model, traffic, max_delay)
        bounds += [Forecast.of(model, design.filtered, design.prior)] if design else []

    best = min(bounds, key=lambda bound: math.inf if bound.mse is None else bound.mse, default=Forecast(None))
    if best.filtered is not None:
        exact = traffic.plain and all(traffic.link.arrival(age) in (0, 1) for age in range(max_delay + 1))
        return Forecast(True, best.filtered, best.prior, is_bound=not exact)
    return Forecast(
        stable if only_outages_matter(model.A, model.C, traffic.window, traffic.cadence.every) else None
    )


def only_outages_matter(A: Array, C: Array, window: int, every: int) -> bool:
    """Whether long outages are the only pattern of loss that can make a Kalman filter unstable."""
    index = observability_index(A, C)
    if (index is not None and window >= index) or spectral_radius(A) < 1:
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        sampled = np.linalg.matrix_power(A, every)
    if spectral_radius(A) == 1:
        return detectable(sampled, C)
    return bool(np.isfinite(sampled).all()) and non_degenerate(sampled, C)


def least_passing(passes: Callable[[int], object], most: int) -> int | None:
    """The least number from 0 to `most` that passes a test which larger ones also pass."""
    failing, passing = -1, 0
    while not passes(passing):  # from below, since small numbers are the quicker to test
        if passing == most:
            return None
        failing, passing = passing, min(4 * passing + 1, most)
    while passing - failing > 1:
        middle = (failing + passing) // 2
        failing, passing = (failing, middle) if passes(middle) else (middle, passing)
    return passing
