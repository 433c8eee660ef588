"""The error of `stationary`, with each compensation."""

from dataclasses import replace
from typing import get_args

import numpy as np

from estimator_node.estimators.settings import Conditions
from estimator_node.estimators.stationary import StationarySettings, sample_arrival
from farstate.prediction.forecast import Forecast, survives_outages
from farstate.prediction.results import Details
from farstate.prediction.theories.theory import Theory
from runtime.arrays import Array
from runtime.theory.compensation import (
    Compensation,
    compensated_filter,
    hold_spread,
    reading_spread,
)
from runtime.theory.delay_buffer import affordable
from runtime.theory.structure import spectral_radius, undriven_modes


class StationaryTheory(Theory[StationarySettings]):
    has_fixed_gains = True

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        model, traffic = conditions.model, conditions.traffic
        if undriven_modes(model).size or survives_outages(model, traffic, max_delay) is False:
            return Forecast(False)
        if not _predictable(conditions):
            return Forecast(None)
        errors = _steady_error(conditions, self.settings.compensation, max_delay)
        return Forecast.of(model, errors[1], errors[0]) if errors else Forecast(False)

    def assumptions(self, conditions: Conditions) -> list[str]:
        traffic, found = conditions.traffic, super().assumptions(conditions)
        if traffic.link.within(0).bursty:
            found.append("the gains are the best for independent loss, but this link loses in bursts")
        if traffic.cadence.every > 1 or traffic.habit.usual is None:
            found.append("the gains are the best for gaps that fall at random, but the trigger chooses them")
        return found

    def details(self, conditions: Conditions) -> Details:
        model, n, p = conditions.model, len(conditions.model.states), sample_arrival(conditions)
        report: Details = {}
        if design := compensated_filter(model, self.settings.compensation, p):
            gains = design.gains * design.scale  # on y - C x, as the optimal filter is usually written
            report["gains"] = {"K": gains[:n].tolist(), "J1": gains[-n:].tolist()} | (
                {"J2": gains[n:-n].tolist()} if model.targets else {}
            )
        if model.targets and (errors := _steady_error(conditions, self.settings.compensation)):
            report["predicted_target_mse"] = errors[1][n:, n:].trace()
        if spectral_radius(model.A) < 1 and 0 < p < 1:
            steady = {kind: _steady_error(conditions, kind) for kind in get_args(Compensation)}
            report["error_by_compensation"] = {
                kind: model.visible(errors[1]).trace() if errors else None for kind, errors in steady.items()
            }
            spread = reading_spread(model)
            deviations = np.sqrt(np.maximum(spread.diagonal(), 1e-300))
            delta = np.linalg.eigvalsh((hold_spread(model, p) - spread) / np.outer(deviations, deviations))
            report["zero_or_hold"] = "zero" if delta[0] >= 0 else "hold" if delta[-1] <= 0 else "depends"
        return report


def _predictable(conditions: Conditions) -> bool:
    traffic = replace(conditions.traffic, window=1)
    return traffic.habit.usual is not None and affordable(conditions.model, traffic)


def _steady_error(
    conditions: Conditions, kind: Compensation, max_delay: int = 0
) -> tuple[Array, Array] | None:
    """Of the gains that would be used, on the link and with the trigger as they are."""
    model, traffic = conditions.model, replace(conditions.traffic, window=1)
    design = compensated_filter(model, kind, sample_arrival(conditions, max_delay)) or compensated_filter(
        model, "optimal", 1
    )
    if design is None or not _predictable(conditions):
        return None
    fates = traffic.fates(max_delay)
    return design.steady_error(fates, traffic.present_states() @ fates.backward)
