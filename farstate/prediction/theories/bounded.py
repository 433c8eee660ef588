"""The error of `bounded`, and the chance that its covariance is below a bound."""

from dataclasses import replace

from estimator_node.estimators.bounded import BoundedSettings
from estimator_node.estimators.settings import Conditions
from farstate.prediction import guarantee
from farstate.prediction.forecast import Forecast, after_reset
from farstate.prediction.results import Details, LinkForBoth, WindowDetails
from farstate.prediction.theories.theory import Theory
from runtime.arrays import covariance
from runtime.theory.riccati import ideal_prior
from runtime.theory.window import least_window, window_observer


class BoundedTheory(Theory[BoundedSettings]):
    needs = "packets"

    def forecast(self, conditions: Conditions, max_delay: int) -> Forecast:
        model, traffic = conditions.model, conditions.traffic
        if traffic.window < least_window(model):
            return Forecast(None)
        after_packet = window_observer(model, traffic.window).covariance
        return replace(after_reset(model, traffic, max_delay, after_packet), is_bound=True)

    def window_details(self, conditions: Conditions) -> WindowDetails:
        model, window = conditions.model, conditions.traffic.window
        return {
            "bound_trace": model.visible(window_observer(model, window).bound).trace()
            if window >= least_window(model)
            else None
        }

    def details(self, conditions: Conditions) -> Details:
        model, traffic = conditions.model, conditions.traffic
        worst = window_observer(model, traffic.window).bound
        report: Details = {
            "min_window": least_window(model),
            "bound_trace": model.visible(worst).trace(),
            "bound": model.visible(worst).tolist(),
        }
        best = ideal_prior(model)
        if best is None or traffic.habit.usual is None:
            return report
        wanted, max_delay = self.settings.probability or 0.95, self.settings.delay(conditions)
        if self.settings.bound is None or self.settings.probability is not None:
            M = guarantee.bound_for(model, worst, wanted, traffic, max_delay)
            trace, rows = (None, None) if M is None else (M.trace(), M.tolist())
            report["bound_for_probability"] = {"probability": wanted, "bound_trace": trace, "bound": rows}
        if self.settings.bound is not None:
            M = covariance("bound", self.settings.bound, model.shown)
            found = guarantee.guarantee(model, best, worst, M, traffic, max_delay)
            report["probability_for_bound"] = {
                "bound_trace": M.trace(),
                "k_min": found.k_min,
                "k_max": found.k_max,
                "low": found.low,
                "high": found.high,
            }
            if self.settings.probability is not None:
                report["link_for_both"] = _link_needed(found.k_min, wanted, conditions)
        return report


def _link_needed(k_min: int | None, probability: float, conditions: Conditions) -> LinkForBoth:
    """For a packet every step, on time. With k_min = 0 no link is good enough; with None any is."""
    fail, _ = conditions.traffic.link.chain.fail_and_recover()
    if not k_min:
        loss, recover = (1.0, 0.0) if k_min is None else (None, None)
        return {"max_loss": loss, "fail": fail, "min_recover": recover}
    recover = guarantee.least_recover(k_min, probability, fail)
    return {"max_loss": guarantee.greatest_loss(k_min, probability), "fail": fail, "min_recover": recover}
