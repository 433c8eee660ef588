"""`farstate design`: what theory says of a scenario, as plain data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from estimator_node.estimators import ESTIMATORS
from estimator_node.estimators.settings import Conditions, DelayBufferSettings, EstimatorSettings
from farstate.assembly.conditions import conditions_of
from farstate.prediction import critical
from farstate.prediction.advice import hidden_part, remedy
from farstate.prediction.forecast import Forecast, least_passing, smart_forecast
from farstate.prediction.results import (
    ControlVerdict,
    Critical,
    Curves,
    Design,
    EstimatorDesign,
    ModelFacts,
    Point,
    Prediction,
    Verdict,
)
from farstate.prediction.theories import theory_for
from farstate.scenario.scenario import Scenario
from runtime import limits
from runtime.errors import located
from runtime.theory import structure
from runtime.theory.delay_buffer import effort
from runtime.theory.riccati import ideal_filtered, ideal_prior, switched_covariance

_MOMENTS = (2, 4, 6)
_POINTS = 16  # on a curve that is quick to work out
_LONGEST_CURVE = 1000  # steps of delay


def verdicts(scenario: Scenario) -> dict[str, Verdict]:
    """For each estimator: whether it is stable, its predicted error, and what to do if it is not."""
    with located(scenario.path):
        conditions = conditions_of(scenario)
        return {name: _verdict(scenario, entry, conditions) for name, entry in scenario.estimators.items()}


def design(scenario: Scenario) -> Design:
    with located(scenario.path):
        conditions = conditions_of(scenario)
        estimators: dict[str, EstimatorDesign] = {
            name: {
                **_verdict(scenario, settings, conditions),
                **_curves(settings, conditions),
                **theory_for(settings).details(conditions),
            }
            for name, settings in scenario.estimators.items()
        }
        model, traffic = conditions.model, conditions.traffic
        prior, filtered = ideal_prior(model), ideal_filtered(model)
        fail, recover = traffic.link.chain.fail_and_recover()
        report: Design = {
            "model": _model(conditions),
            "link": {
                "loss": traffic.link.chain.mean_loss,
                "fail": fail,
                "recover": recover,
                "bursty": traffic.link.chain.bursty,
                "on_time": traffic.link.arrival(0),
                "delay_steps": {f"p{p}": traffic.link.delay_quantile(p / 100) for p in (50, 90, 99)},
            },
            "ideal_prior_trace": None if prior is None else prior.trace(),
            "ideal_mse": None if filtered is None else filtered.trace(),
            "least_mse": None
            if conditions.alone or model.N.any()
            else smart_forecast(model, traffic, limits.MAX_DELAY).mse,
            "critical": _critical(conditions),
            "control": control_verdict(scenario, conditions),
            "estimators": estimators,
        }
    return cast(Design, _plain(report))


def control_verdict(scenario: Scenario, conditions: Conditions) -> ControlVerdict | None:
    """Whether feedback would hold the plant in mean square, over this control link, given the true state."""
    if scenario.control is None or not scenario.control.has_feedback:
        return None
    model, fates, loss = scenario.model, conditions.control.fates(), conditions.control.mean_loss
    gain = scenario.control.feedback(model)
    closed, noise = model.A - model.B @ gain, np.tile(np.eye(len(model.A)), (len(fates.loss), 1, 1))
    stable: bool | None = switched_covariance(fates, closed, model.A, noise) is not None
    radius = structure.spectral_radius(closed)
    advice = "stable"
    if radius >= 1:
        advice = (
            f'unstable: A - B gain has spectral radius {radius:.4g}; change the gain, or use kind = "lqr"'
        )
    elif not stable:
        advice = f"unstable: this gain cannot hold the plant when {loss:.1%} of inputs are lost or late"
    elif not conditions.inputs_known and not scenario.control.ack:
        stable = None
        advice = (
            "undecided: a lost input adds an error that feedback turns into a larger input; set ack = true"
        )
    return {"gain": gain.tolist(), "loss": loss, "stable": stable, "advice": advice}


def _verdict(scenario: Scenario, settings: EstimatorSettings, conditions: Conditions) -> Verdict:
    forecast = theory_for(settings).expectation(conditions, settings.delay(conditions))
    least = None if forecast.stable else _least_delay(settings, conditions)
    verdict: Verdict = {
        "kind": ESTIMATORS.kind_of(settings),
        "max_delay": settings.delay(conditions),
        **_point(forecast),
        "advice": remedy(settings, conditions, forecast, least),
        "assumes": _assumptions(scenario, settings, conditions, forecast),
    }
    if scenario.at_ip_level and scenario.settings.transport.kind == "mqtt":
        advice = "undecided: TCP turns loss into delay, which no formula here covers"
        return {**verdict, **_point(Forecast(None)), "advice": advice, "assumes": []}
    return verdict


def _assumptions(
    scenario: Scenario, settings: EstimatorSettings, conditions: Conditions, forecast: Forecast
) -> list[str]:
    traffic = conditions.traffic
    found = [*traffic.link.caveats, *theory_for(settings).assumptions(conditions)]
    if traffic.habit.usual is None and forecast.stable is not False:
        found.append("no formula predicts the error when sending depends on the data; only a run can tell")
    elif traffic.habit.usual and traffic.habit.usual != traffic.habit.busiest:
        found.append("the packets that max_silence adds are left out")
    if scenario.sensors[0].retries and scenario.sensors[0].send == "estimate":
        found.append("retransmitted estimates are left out")
    if getattr(settings, "damp_outliers", False) and forecast.mse is not None:
        found.append("the prediction is for Gaussian noise, and no damping of outliers")
    if scenario.control and conditions.inputs is None and not conditions.inputs_known:
        found.append("stability holds while the input stays bounded, which feedback does not assure")
    return found


def _least_delay(settings: EstimatorSettings, conditions: Conditions) -> int | None:
    longest = len(conditions.traffic.link.on_time) - 1
    return least_passing(lambda delay: theory_for(settings).expectation(conditions, delay).stable, longest)


def _curves(settings: EstimatorSettings, conditions: Conditions) -> Curves:
    report: Curves = {}
    theory = theory_for(settings)
    own = settings.delay(conditions)
    if isinstance(settings, DelayBufferSettings):
        least = report["min_max_delay"] = _least_delay(settings, conditions)
        useful = max(min(conditions.traffic.link.delay_quantile(0.999), _LONGEST_CURVE), least or 0)
        points = _POINTS if useful <= 100 and effort(conditions.model, conditions.traffic) < 0.05 else 5
        delays = {*np.linspace(0, useful, points).round().astype(int).tolist(), min(own, useful), least or 0}
        report["error_by_max_delay"] = [
            _joined({"max_delay": delay}, _point(theory.expectation(conditions, delay)))
            for delay in sorted(delays)
        ]
    if settings.uses_window and not conditions.alone:
        index = structure.observability_index(conditions.model.A, conditions.model.C) or 1
        extras = (0, 1, 2, 3, 7, 15) if min(own, len(conditions.traffic.link.on_time)) <= 100 else (0, 3)
        windows = {1, *(index + extra for extra in extras), conditions.window}
        report["error_by_window"] = [
            _joined({"window": window}, _point(theory.expectation(wider, own)), theory.window_details(wider))
            for window in sorted(windows)
            for wider in [replace(conditions, traffic=replace(conditions.traffic, window=window))]
            if window in (1, conditions.window) or effort(wider.model, wider.traffic) < 0.2
        ]
    return report


def _joined(*parts: Mapping[str, object]) -> Point:
    return cast(Point, {key: value for part in parts for key, value in part.items()})


def _point(forecast: Forecast) -> Prediction:
    prior = None if forecast.prior is None else float(forecast.prior.trace())
    return {
        "stable": forecast.stable,
        "predicted_mse": forecast.mse,
        "predicted_is_bound": forecast.is_bound and forecast.mse is not None,
        "predicted_prior_trace": prior,
    }


def _model(conditions: Conditions) -> ModelFacts:
    A, C = conditions.model.A, conditions.model.C
    index = structure.observability_index(A, C)
    return {
        "spectral_radius": structure.spectral_radius(A),
        "observable": index is not None,
        "detectable": structure.detectable(A, C),
        "hidden": None if index else hidden_part(conditions.model),
        "min_window": index,
        "non_degenerate": structure.non_degenerate(A, C),
    }


def _critical(conditions: Conditions) -> Critical:
    model = conditions.model
    if not structure.detectable(model.A, model.C):
        return Critical(static_gain=None, smart=None, markov_recover=None, poisson_rate=None, moments=[])
    return {
        "static_gain": critical.static_gain_arrival(model),
        "smart": critical.outage_arrival(model),
        "markov_recover": critical.outage_arrival(model),
        "poisson_rate": critical.poisson_rate(model),
        "moments": [
            {
                "order": order,
                "arrival": critical.outage_arrival(model, order),
                "poisson_rate": critical.poisson_rate(model, order),
            }
            for order in _MOMENTS
        ],
    }


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
