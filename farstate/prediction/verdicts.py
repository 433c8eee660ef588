"""What to expect of a scenario: by a closed form where one is exact, and otherwise by simulation."""

from dataclasses import dataclass

import numpy as np

from estimator_node.estimators import ESTIMATORS
from estimator_node.estimators.settings import EstimatorSettings
from farstate.assembly.rehearsal import has_logs
from farstate.prediction.advice import remedy
from farstate.prediction.control import Holding, LoopTheory
from farstate.prediction.crowding import STARVED
from farstate.prediction.forecast import Forecast, least_passing, smart_forecast
from farstate.prediction.results import ControlVerdict, Prediction, Verdict
from farstate.prediction.simulation import Effort, Simulated, follows_logs, simulate
from farstate.prediction.stability import Judgement, Setting
from farstate.prediction.theories import theory_for
from farstate.scenario.scenario import Scenario
from farstate.scoring.running_mean import Mean
from runtime import limits
from runtime.errors import located
from runtime.settings.section import Own
from runtime.theory.structure import spectral_radius

_WORDS = {True: "stable", False: "unstable", None: "undecided"}


@dataclass(frozen=True)
class Verdicts:
    estimators: dict[str, Verdict]
    control: ControlVerdict | None
    held: bool = False
    """Whether the loop was simulated, and did not fall."""
    starved: tuple[str, ...] = ()
    """In words, for each sensor that a shared queue starves."""

    @property
    def stable(self) -> bool | None:
        """Of everything together."""
        each = [verdict["stable"] for verdict in self.estimators.values()]
        each += [self.control["stable"]] if self.control else []
        return False if False in each else None if None in each else True


def verdicts(scenario: Scenario, effort: Effort | None) -> Verdicts:
    """With no `effort`, nothing is simulated."""
    with located(scenario.path):
        return verdicts_in(Setting(scenario), effort)


def verdicts_in(setting: Setting, effort: Effort | None) -> Verdicts:
    scenario, conditions = setting.scenario, setting.conditions
    judged = {name: setting.judge(each, each.delay(conditions)) for name, each in scenario.estimators.items()}
    loop = LoopTheory(setting) if scenario.control and scenario.control.has_feedback else None
    holding, cost = None, None
    if loop:
        first, fed = next(iter(scenario.estimators.items()))
        forecast = judged[first].forecast
        holding = loop.judge(first, forecast.stable)
        if scenario.model.dynamics:
            near = _WORDS[loop.judge(first, True).stable]
            holding = Holding(None, f"the model is nonlinear; linearised at x0 the loop is {near}")
        is_the_mean = theory_for(fed).needs is not None and ESTIMATORS.kind_of(fed) != "bounded"
        is_the_mean &= conditions.rounding is None
        cost = loop.cost(forecast) if holding.stable and is_the_mean and not forecast.is_bound else None
    fallen = holding is not None and holding.stable is False
    wanted = [
        name
        for name, each in judged.items()
        if (each.forecast.mse is None or each.forecast.is_bound)
        and each.forecast.stable is not False
        and not isinstance(scenario.estimators[name], Own)
        and (conditions.inputs_known or not fallen)
    ]
    with_cost = loop is not None and cost is None and not fallen
    found = simulate(setting, wanted, with_cost, effort) if effort and (wanted or with_cost) else None
    if holding and found and found.fall:
        is_proven = holding.stable and not (loop and loop.is_limited)
        holding = Holding(None if is_proven else False, found.fall)
    return Verdicts(
        {name: _verdict(setting, name, each, holding, found) for name, each in judged.items()},
        _loop_verdict(loop, holding, cost, found) if loop and holding else None,
        held=bool(found and not found.fall and found.cost.weight),
        starved=tuple(each.words for each in setting.crowded_out.values() if each.share >= STARVED),
    )


def prediction(forecast: Forecast) -> Prediction:
    return {
        "stable": forecast.stable,
        "predicted_mse": forecast.mse,
        "predicted_is_bound": forecast.is_bound and forecast.mse is not None,
        "predicted_prior_trace": None if forecast.prior is None else float(forecast.prior.trace()),
    }


def least_delay(setting: Setting, settings: EstimatorSettings) -> int | None:
    longest = len(setting.conditions.traffic.link.on_time) - 1
    return least_passing(lambda delay: setting.judge(settings, delay).forecast.stable, longest)


def _verdict(
    setting: Setting, name: str, judged: Judgement, loop: Holding | None, found: Simulated | None
) -> Verdict:
    settings, conditions, forecast = setting.scenario.estimators[name], setting.conditions, judged.forecast
    states = setting.scenario.model.states
    least = None if forecast.stable or setting.over_tcp else least_delay(setting, settings)
    verdict: Verdict = {
        "kind": ESTIMATORS.kind_of(settings),
        "max_delay": settings.delay(conditions),
        **prediction(forecast),
        "predicted_mse_error": None if forecast.mse is None or forecast.is_bound else 0.0,
        "method": None if forecast.mse is None else "formula",
        "bound_mse": forecast.mse if forecast.is_bound else None,
        "predicted_by_state": None
        if forecast.filtered is None or forecast.is_bound
        else dict(zip(states, forecast.filtered.diagonal().tolist(), strict=True)),
        "advice": remedy(settings, conditions, forecast, least, judged.reason),
        "assumes": _assumptions(setting, settings),
    }
    if (
        forecast.stable
        and loop
        and not loop.stable
        and not conditions.inputs_known
        and not _input_is_bounded(setting)
    ):
        verdict["stable"] = loop.stable
        verdict["advice"] = (
            f"{_WORDS[loop.stable]}: its error grows with inputs that may not have arrived, "
            f"and the loop is {_WORDS[loop.stable]}"
        )
    if found and not found.fall and name in found.errors and (mean := found.errors[name]).value is not None:
        if not (shortcoming := found.shortcoming(mean) or _against_theory(setting, forecast, found, mean)):
            verdict["predicted_mse"], verdict["predicted_mse_error"] = mean.value, mean.error
            if mean.error and mean.error < 1e-12 * mean.value:  # every episode was the same
                verdict["predicted_mse_error"] = 0.0
            verdict["predicted_is_bound"], verdict["method"] = False, "simulation"
            verdict["predicted_prior_trace"] = found.priors[name].value
            verdict["predicted_by_state"] = dict(
                zip(states, (found.squares[name] / mean.weight).tolist(), strict=True)
            )
            if verdict["stable"] is None:
                verdict["advice"] = _held(found, verdict["advice"].removeprefix("undecided: "))
        else:
            verdict["assumes"].append(found.left_out(mean, shortcoming))
        verdict["assumes"] += found.notes + _heavy_tail(setting, settings)
    return verdict


def _held(found: Simulated, reason: str) -> str:
    return f"held for {found.steps:,} simulated steps, but not proven: {reason}"


def _against_theory(setting: Setting, forecast: Forecast, found: Simulated, mean: Mean) -> str | None:
    """A simulation that theory rules out has missed something, whatever its standard error says."""
    model, traffic = setting.conditions.model, setting.conditions.traffic
    if not (found.is_steady and setting.is_plain and mean.value) or model.N.any() or setting.has_rare_noise:
        return None
    margin = max(3 * (mean.error or 0), 0.002 * mean.value)
    if (least := smart_forecast(model, traffic, limits.MAX_DELAY).mse) and mean.value < least - margin:
        return "give less than any estimator can reach"
    return "give more than theory allows" if forecast.mse and mean.value > forecast.mse + margin else None


def _input_is_bounded(setting: Setting) -> bool:
    control = setting.scenario.control
    return control is not None and bool(np.isfinite(control.bounds(setting.scenario.model)).all())


def _assumptions(setting: Setting, settings: EstimatorSettings) -> list[str]:
    scenario = setting.scenario
    traces = [route.settings.trace for route in setting.routes]
    found = [doubt for trace in traces if trace for doubt in trace.measured.doubts]
    found += theory_for(settings).assumptions(setting.conditions)
    found += [each.words for each in setting.crowded_out.values()]
    if scenario.settings.plant:
        found.append("the prediction takes the plant to be just as the model says")
    if any(event.is_fault for event in scenario.settings.event):
        found.append("the verdict leaves out the faults of sensors and actuators, and there is no prediction")
    is_triggered = any(sensor.trigger.watches_error for sensor in scenario.sensors)
    if (is_triggered or not scenario.model.is_linear) and follows_logs(setting):
        found.append("the prediction is the covariance that the filter claims along the log")
    if any(sensor.std for sensor in scenario.sensors) and not has_logs(scenario):
        found.append("the prediction takes every reading's deviation to be as R says")
    if any(sensor.live for sensor in scenario.sensors):
        found.append("the source is taken to give one whole reading in every step")
    if any(isinstance(sensor.trigger, Own) for sensor in scenario.sensors):
        found.append("its covariance ignores what the silence of your own trigger implies")
    if scenario.has_outside_controller and not setting.conditions.inputs_known:
        found.append("stability holds while the outside controller's input stays bounded")
    return list(dict.fromkeys(found))


def _heavy_tail(setting: Setting, settings: EstimatorSettings) -> list[str]:
    radius, delay = spectral_radius(setting.conditions.model.A), settings.delay(setting.conditions)
    if radius <= 1 or max(route.outages(delay).low for route in setting.routes) * radius**4 < 1:
        return []
    return [
        "rare long outages make much of the mean error, so a simulation and a run both tend to show too "
        "little"
    ]


def _loop_verdict(
    loop: LoopTheory, holding: Holding, cost: float | None, found: Simulated | None
) -> ControlVerdict:
    playback, beyond = loop.loop.playback, loop.out_of_reach()
    advice = f"{_WORDS[holding.stable]}: {holding.reason}"
    simulated = (
        found.cost if found and not found.fall and cost is None and found.cost.value is not None else None
    )
    if holding.stable is False:
        advice += "" if beyond else loop.remedy()
    elif holding.stable:
        escape = " about its set point, though a disturbance that is large enough may escape its limits"
        advice = "stable" + escape * loop.is_limited
    elif simulated and found and not beyond:
        advice = _held(found, holding.reason)
    assumes = []
    if simulated and found and (shortcoming := found.shortcoming(simulated)):
        assumes, simulated = [found.left_out(simulated, shortcoming)], None
    return {
        "gain": loop.loop.law.gain.tolist(),
        "horizon": playback.horizon,
        "loss": max(1 - playback.served, 0.0),
        "late": loop.late,
        "stable": holding.stable,
        "advice": advice,
        "predicted_cost": simulated.value if simulated else cost,
        "predicted_cost_error": simulated.error if simulated else None if cost is None else 0.0,
        "method": "simulation" if simulated else None if cost is None else "formula",
        "assumes": assumes,
        "warnings": [beyond.reason] if beyond else [],
    }
