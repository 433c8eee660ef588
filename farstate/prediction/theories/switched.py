"""The error of fixed gains that follow the recent losses."""

from estimator_node.estimators.settings import Conditions
from estimator_node.estimators.static_gain import StaticGainSettings
from estimator_node.estimators.stationary import StationarySettings
from estimator_node.estimators.switched import missing_samples
from farstate.prediction.forecast import Forecast, survives_outages
from farstate.prediction.results import Details
from farstate.prediction.theories.theory import Theory
from runtime.theory.structure import undriven_modes
from runtime.theory.switched import SwitchedDesign, design_switched


class SwitchedTheory(Theory[StaticGainSettings | StationarySettings]):
    has_fixed_gains = True

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        """It is exact where the samples that are missing follow a Gilbert chain, and stay missing."""
        model, traffic = conditions.model, conditions.traffic
        if undriven_modes(model).size or survives_outages(model, traffic, max_delay) is False:
            return Forecast(False)
        losses = sorted(missing_samples(conditions, max_delay).recurrent().loss.tolist())
        come_later = traffic.link.arrival(max_delay) > traffic.link.arrival(0) or traffic.window > 1
        if come_later or (len(losses) > 1 and losses != [0, 1]):
            return Forecast(None)
        design = self._design(conditions, max_delay)
        return Forecast.of(model, design.filtered, design.prior) if design else Forecast(False)

    def details(self, conditions: Conditions) -> Details:
        design = self._design(conditions, self.settings.delay(conditions))
        return {"gains_by_history": design.gains.tolist() if design else None}

    def _design(self, conditions: Conditions, max_delay: int) -> SwitchedDesign | None:
        rates = missing_samples(conditions, max_delay).fail_and_recover()
        return design_switched(conditions.model, *rates, self.settings.memory or 0)
