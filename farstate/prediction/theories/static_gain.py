"""The error of `static-gain`."""

from estimator_node.estimators.settings import Conditions
from estimator_node.estimators.static_gain import StaticGainSettings, design_gains
from farstate.prediction.forecast import Forecast, survives_outages
from farstate.prediction.results import Details
from farstate.prediction.theories.theory import Theory
from runtime.theory.delay_buffer import affordable, design_buffer
from runtime.theory.structure import undriven_modes
from runtime.theory.traffic import Traffic


class StaticGainTheory(Theory[StaticGainSettings]):
    has_fixed_gains = True

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        model, traffic = conditions.model, conditions.traffic
        if undriven_modes(model).size or survives_outages(model, traffic, max_delay) is False:
            return Forecast(False)
        design = design_gains(model, traffic, max_delay)
        if traffic.habit.usual is None or not affordable(model, traffic):
            return Forecast(None)
        if traffic.hidden_states > 1:
            in_use = design or design_buffer(model, Traffic(), max_delay + traffic.window - 1)
            design = in_use and design_buffer(model, traffic, max_delay, in_use.gains)
        return Forecast.of(model, design.filtered, design.prior) if design else Forecast(False)

    def assumptions(self, conditions: Conditions) -> list[str]:
        traffic, found = conditions.traffic, super().assumptions(conditions)
        if traffic.link.chain.bursty:
            found.append("the gains are designed for independent arrivals, but this link loses in bursts")
        if traffic.habit.usual is None:
            found.append(
                "the gains are designed for a sensor that sends all it can, but the trigger holds back"
            )
        return found

    def details(self, conditions: Conditions) -> Details:
        design = design_gains(conditions.model, conditions.traffic, self.settings.delay(conditions))
        return {"gains": design.gains.tolist() if design else None}
