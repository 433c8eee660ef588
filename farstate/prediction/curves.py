"""Error against the buffer's length, and against the window."""

import contextlib
import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from estimator_node.estimators.settings import DelayBufferSettings, EstimatorSettings
from farstate.prediction.results import (
    Curves,
    Point,
)
from farstate.prediction.simulation import Effort, simulate
from farstate.prediction.stability import Setting
from farstate.prediction.theories import theory_for
from farstate.prediction.verdicts import least_delay, prediction
from runtime.errors import InputError
from runtime.settings.section import Own
from runtime.theory import structure
from runtime.theory.delay_buffer import effort

_POINTS, _FEW_POINTS = 16, 5  # on a curve that is quick to work out, and on any other
_LONGEST_CURVE = 1000  # steps of delay
_SECONDS = 1.2  # for the simulated points of each kind of curve


def curves(setting: Setting) -> dict[str, Curves]:
    """By estimator. The points come from the closed forms where those hold, and otherwise from short
    simulations.
    """
    scenario, conditions = setting.scenario, setting.conditions
    found = {name: Curves() for name in scenario.estimators}
    by_delay: dict[str, tuple[EstimatorSettings, Point]] = {}
    by_window: dict[int, dict[str, tuple[EstimatorSettings, Point]]] = {}
    for name, settings in scenario.estimators.items():
        if isinstance(settings, DelayBufferSettings):
            least = found[name]["min_max_delay"] = least_delay(setting, settings)
            points = found[name]["error_by_max_delay"] = []
            for delay in _delays(setting, settings.delay(conditions), least or 0):
                points.append(
                    _joined({"max_delay": delay}, prediction(setting.judge(settings, delay).forecast))
                )
                by_delay[f"{name} {delay}"] = settings.model_copy(update={"max_delay": delay}), points[-1]
        if settings.uses_window and not conditions.alone:
            points = found[name]["error_by_window"] = []
            for window in _windows(setting, settings.delay(conditions)):
                wider = setting.with_window(window)
                forecast = wider.judge(settings, settings.delay(conditions)).forecast
                points.append(
                    _joined(
                        {"window": window},
                        prediction(forecast),
                        theory_for(settings).window_details(wider.conditions),
                    )
                )
                by_window.setdefault(window, {})[name] = settings, points[-1]
    if (
        not setting.is_plain
        and conditions.inputs_known
        and not setting.has_rare_noise
        and not any(s.trigger.watches_error for s in scenario.sensors)
    ):
        _fill_in(setting, by_delay, _SECONDS)
        for window, each in by_window.items():
            _fill_in(setting.with_window(window), each, _SECONDS / len(by_window))
    return found


def _delays(setting: Setting, own: int, least: int) -> list[int]:
    conditions = setting.conditions
    useful = max(min(conditions.traffic.link.delay_quantile(0.999), _LONGEST_CURVE), least)
    quick = setting.is_plain and useful <= 100 and effort(conditions.model, conditions.traffic) < 0.01
    spread = np.linspace(0, useful, _POINTS if quick else _FEW_POINTS).round().astype(int).tolist()
    return sorted({*spread, min(own, useful), least})


def _windows(setting: Setting, own: int) -> list[int]:
    model, traffic = setting.conditions.model, setting.conditions.traffic
    index = structure.observability_index(model.A, model.C) or 1
    extras = (
        (0, 1, 2, 3, 7, 15) if setting.is_plain and min(own, len(traffic.link.on_time)) <= 100 else (0, 3)
    )
    affordable = {
        index + extra for extra in extras if effort(model, replace(traffic, window=index + extra)) < 0.05
    }
    return sorted({1, traffic.window, *affordable})


def _fill_in(setting: Setting, wanted: Mapping[str, tuple[EstimatorSettings, Point]], seconds: float) -> None:
    """All in one rehearsal, so that they meet the same luck."""
    model, window = setting.conditions.model, setting.conditions.window
    scenario = copy.copy(setting.scenario)
    scenario.estimators = {}
    for name, (settings, point) in wanted.items():
        with contextlib.suppress(InputError):
            settings.check(model, window)
            if (
                point["stable"] is not False
                and not isinstance(settings, Own)
                and not getattr(settings, "damp_outliers", False)
            ):
                scenario.estimators[name] = settings
    found = (
        simulate(Setting(scenario), list(scenario.estimators), False, Effort(seconds))
        if scenario.estimators
        else None
    )
    for name, mean in found.errors.items() if found else ():
        assert found is not None
        if not found.shortcoming(mean):
            point = wanted[name][1]
            point["predicted_mse"], point["predicted_prior_trace"] = mean.value, found.priors[name].value
            point["predicted_mse_error"] = mean.error


def _joined(*parts: Mapping[str, object]) -> Point:
    return cast(Point, {key: value for part in parts for key, value in part.items()})
