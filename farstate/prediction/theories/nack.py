"""Bounds on the error of `nack`."""

from typing import ClassVar

from estimator_node.estimators.nack import NackSettings
from estimator_node.estimators.settings import Conditions
from farstate.prediction.forecast import Forecast, kalman_forecast, smart_forecast
from farstate.prediction.lost_inputs import burst_bound, white_bound
from farstate.prediction.results import Details, NackBounds
from farstate.prediction.theories.theory import Theory
from runtime import limits


class NackTheory(Theory[NackSettings]):
    needs = "information"

    foresees_lost_inputs: ClassVar[bool] = True

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        model, traffic, inputs = conditions.model, conditions.traffic, conditions.inputs
        told = kalman_forecast(model, traffic, max_delay)
        if conditions.inputs_known or not told.stable:
            return told
        bound = Forecast(True)
        if (
            self.settings.memory != "exact" or conditions.plans
        ):  # merging may cost more than these bounds spare
            return bound
        if inputs is not None and (inputs == inputs[0]).all() and len(model.A) < limits.DIMENSION:
            bound = burst_bound(model, traffic, max_delay, inputs[0], conditions.control)
        elif inputs is not None and not conditions.control.bursty:
            bound = white_bound(model, traffic, max_delay, inputs)
        return Forecast(True, bound.filtered, bound.prior, is_bound=True)

    def assumptions(self, conditions: Conditions) -> list[str]:
        if conditions.plans:
            return ["with plans, nack is the same as buffered"]
        if conditions.inputs_known:
            return []
        found, chain = [], conditions.control.recurrent()
        if chain.bursty and self.settings.memory == 0:
            found.append("memory = 0 is overconfident when inputs are lost in bursts; use 1 or more")
        if chain.bursty and sorted(chain.loss) != [0, 1]:
            found.append(
                "lost inputs are taken to follow a two-state chain, which is only a fit to this link"
            )
        return found

    def details(self, conditions: Conditions) -> Details:
        model, traffic, max_delay = conditions.model, conditions.traffic, self.settings.delay(conditions)
        inputs = conditions.inputs
        if conditions.alone or conditions.plans:
            return {}
        bounds: NackBounds = {
            "lower": smart_forecast(model, traffic, max_delay).mse,
            "with_ack": kalman_forecast(model, traffic, max_delay).mse,
            "upper": None if inputs is None else white_bound(model, traffic, max_delay, inputs).mse,
            "upper_holds": not conditions.control.bursty,
        }
        return {"nack_bounds": bounds}
