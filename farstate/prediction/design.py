"""`farstate design`: what theory says of a scenario, as plain data."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from estimator_node.estimators.settings import Conditions
from farstate.prediction import critical
from farstate.prediction.advice import hidden_part
from farstate.prediction.curves import curves
from farstate.prediction.forecast import smart_forecast
from farstate.prediction.results import (
    Critical,
    Design,
    Details,
    EstimatorDesign,
    ModelFacts,
)
from farstate.prediction.sending import sending
from farstate.prediction.simulation import PATIENT_STEPS, ROUGHEST, Effort
from farstate.prediction.stability import Setting
from farstate.prediction.theories import theory_for
from farstate.prediction.verdicts import verdicts_in
from farstate.scenario.scenario import Scenario
from runtime import limits
from runtime.errors import InputError, located
from runtime.theory import structure
from runtime.theory.riccati import ideal_prior, ideal_visible

_SECONDS = 3.0
_PATIENT_SECONDS = 600.0  # when a precision is asked for
_FINEST = 1e-4
_OF_ANY_LINK = ("gains", "gains_by_history", "min_window", "bound_trace", "bound")
_MOMENTS = (2, 4, 6)


def design(
    scenario: Scenario, show: Callable[[float], None] | None = None, precision: float | None = None
) -> Design:
    """`show` is given the share of the work that is done."""
    scenario.need_matrices("design")
    tell = show or (lambda _: None)
    effort = _effort(precision)._replace(show=lambda share: tell(0.6 * share))
    with located(scenario.path):
        setting = Setting(scenario)
        conditions, found = setting.conditions, verdicts_in(setting, effort)
        estimators: dict[str, EstimatorDesign] = {}
        drawn = curves(setting)
        tell(0.9)
        for name, settings in scenario.estimators.items():
            details = theory_for(settings).details(conditions)
            if not setting.is_plain:
                details = cast(
                    Details, {key: value if key in _OF_ANY_LINK else None for key, value in details.items()}
                )
            estimators[name] = {**found.estimators[name], **drawn[name], **details}
        model, traffic = conditions.model, conditions.traffic
        prior, filtered = (
            (None, None) if setting.has_rare_noise else (ideal_prior(model), ideal_visible(model))
        )
        fail, recover = traffic.link.chain.fail_and_recover()
        report: Design = {
            "stable": found.stable,
            "model": _model(conditions),
            "link": {
                "loss": traffic.link.chain.mean_loss,
                "fail": fail,
                "recover": recover,
                "bursty": traffic.link.chain.bursty,
                "on_time": traffic.link.arrival(0),
                "delay_steps": {f"p{p}": traffic.link.delay_quantile(p / 100) for p in (50, 90, 99)},
                "queue_full": {
                    scenario.sensors[index].name: each.share
                    for index, each in setting.crowded_out.items()
                    if not each.collides
                },
            },
            "sensors": sending(setting),
            "ideal_prior_trace": None if prior is None else model.visible(prior).trace(),
            "ideal_mse": None if filtered is None else filtered.trace(),
            "least_mse": None
            if not setting.is_plain or model.N.any() or setting.has_rare_noise
            else smart_forecast(model, traffic, limits.MAX_DELAY).mse,
            "critical": _critical(conditions),
            "control": found.control,
            "estimators": estimators,
        }
    return cast(Design, _plain(report))


def short_of(report: Design, precision: float) -> list[str]:
    """The names of those whose standard error is a larger share than this."""
    figures = {
        name: (e["predicted_mse"], e["predicted_mse_error"]) for name, e in report["estimators"].items()
    }
    if control := report["control"]:
        figures["control"] = control["predicted_cost"], control["predicted_cost_error"]
    return [name for name, (value, error) in figures.items() if value and error and error > precision * value]


def _effort(precision: float | None) -> Effort:
    if precision is None:
        return Effort(_SECONDS)
    if not isinstance(precision, float) or not _FINEST <= precision <= ROUGHEST:
        raise InputError(
            f"precision: expected a share from {_FINEST:g} to {ROUGHEST:g}, such as 0.005; "
            f"found {precision!r}"
        )
    return Effort(_PATIENT_SECONDS, PATIENT_STEPS, precision=precision)


def _model(conditions: Conditions) -> ModelFacts:
    A, C = conditions.model.own.A, conditions.model.own.C
    index = structure.observability_index(A, C)
    return {
        "spectral_radius": structure.spectral_radius(A),
        "observable": index is not None,
        "detectable": structure.detectable(A, C),
        "hidden": None if index else hidden_part(conditions.model.own),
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
