"""Whether an estimator's error stays bounded, by an argument whose assumptions the scenario meets."""

import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from estimator_node.estimators.settings import Conditions, EstimatorSettings
from farstate.assembly.conditions import conditions_of
from farstate.prediction.crowding import STARVED, Crowded, crowded_out
from farstate.prediction.forecast import Forecast, only_outages_matter
from farstate.prediction.outages import Outages, Route, evidence
from farstate.prediction.routes import data_route
from farstate.prediction.theories import theory_for
from farstate.scenario.scenario import Scenario
from runtime.balancing import balanced
from runtime.core import DATA, lane
from runtime.settings.section import Own
from runtime.theory.structure import MARGIN, detectable, seen_part, spectral_radius, undriven_modes

_SURE = 0.002  # a persistence that is found on a grid may be off by this


@dataclass(frozen=True, eq=False)
class Judgement:
    forecast: Forecast
    """With figures only where a closed form holds."""
    reason: str | None = None
    """Why it is not stable, or not known to be, where the closed forms have no say."""


class Setting:
    """A scenario, as theory sees it."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.conditions: Conditions = conditions_of(scenario)
        self._sensors = self.conditions.alone or ((self.conditions.model, self.conditions.traffic),)
        self.routes: list[Route] = [
            data_route(scenario, i, traffic) for i, (_, traffic) in enumerate(self._sensors)
        ]

    def with_window(self, window: int) -> "Setting":
        scenario = copy.copy(self.scenario)
        scenario.sensors = [sensor.model_copy(update={"window": window}) for sensor in scenario.sensors]
        return self if window == self.conditions.window else Setting(scenario)

    @property
    def over_tcp(self) -> bool:
        return self.scenario.at_ip_level and self.scenario.settings.transport.kind == "mqtt"

    @property
    def has_rare_noise(self) -> bool:
        """Which leaves stability as it is, but no formula for the error."""
        return bool(self.scenario.model.jumps or self.scenario.model.outliers)

    @cached_property
    def crowded_out(self) -> dict[int, Crowded]:
        scenario = self.scenario
        is_shared = len(self.routes) > 1 and not scenario.at_ip_level and not scenario.has_outside_controller
        is_shared &= any(
            route.settings.shared and (route.may_queue or bool(route.settings.slots)) for route in self.routes
        )
        can_rehearse = not isinstance(next(iter(scenario.estimators.values())), Own)
        return crowded_out(scenario) if is_shared and can_rehearse else {}

    @cached_property
    def is_plain(self) -> bool:
        """Whether the closed forms describe the sender and its link exactly."""
        scenario, habit = self.scenario, self.conditions.traffic.habit
        crowded = scenario.at_ip_level and len(scenario.links) > 1  # they share the emulator's luck
        if (
            len(self.routes) > 1
            or scenario.settings.event
            or not scenario.model.is_linear
            or scenario.sensors[0].std
            or self.over_tcp
            or crowded
            or self._longest_gap(0) is not None
        ):
            return False
        return self.routes[0].is_plain and habit.usual in (None, habit.busiest)

    def judge(self, settings: EstimatorSettings, max_delay: int) -> Judgement:
        found = self._judge_matrices(settings, max_delay)
        if self.scenario.model.is_linear:
            return found
        near = {True: "stable", False: "unstable", None: "undecided too"}[found.forecast.stable]
        return Judgement(Forecast(None), f"the model is nonlinear; linearised at x0 it is {near}")

    def _judge_matrices(self, settings: EstimatorSettings, max_delay: int) -> Judgement:
        theory, model = theory_for(settings), self.conditions.model
        if self.is_plain:
            forecast = theory.expectation(self.conditions, max_delay)
            is_exact = not (self.has_rare_noise or getattr(settings, "damp_outliers", False))
            return Judgement(forecast if is_exact else Forecast(forecast.stable))
        if not detectable(model.A, model.C):
            return Judgement(Forecast(False))
        if self.over_tcp:
            return Judgement(
                Forecast(None),
                "TCP turns loss into delay, which neither a formula nor the virtual clock covers",
            )
        outages = [self._outages(index, max_delay) for index in range(len(self.routes))]
        if reason := self._certain_failure(outages):
            return Judgement(Forecast(False), reason)
        if theory.needs is None:
            if theory.has_fixed_gains and undriven_modes(model).size:
                return Judgement(Forecast(False))
            return Judgement(Forecast(None), "no formula shows that fixed gains survive this link's gaps")
        if any(event.add for event in self.scenario.settings.event):
            return Judgement(Forecast(None), "no formula covers what an event adds to a link")
        if self.scenario.settings.event and spectral_radius(model.A) > 1:
            return Judgement(
                Forecast(None), "an event may let the error grow far, however the link is afterwards"
            )
        return self._proof(outages, theory.needs == "packets", uses_window=settings.uses_window)

    def _outages(self, index: int, max_delay: int) -> Outages:
        if (crowded := self.crowded_out.get(index)) and crowded.share >= STARVED:
            return Outages(1.0, 1.0, crowded.words)
        scenario, link = self.scenario, lane(DATA, index)
        for number, event in enumerate(scenario.settings.event, start=1):
            if event.cut and event.duration is None and scenario.concerns(event, link):
                name = scenario.sensors[index].name
                return Outages(1.0, 1.0, f"event[{number}] cuts the link of {name}, and never ends")
        found, gap = self.routes[index].outages(max_delay), self._longest_gap(index)
        if scenario.settings.schedule:
            return Outages(found.low, 1.0, "its packets wait for the schedule's grants")
        if gap:
            return Outages(
                found.low,
                1.0,
                "a log shows only the gaps that it happens to hold",
                max(gap, found.longest or 0),
                found.high < 1 or found.all_end,
            )
        return found

    @property
    def logs_have_gaps(self) -> bool:
        return any(self._longest_gap(index) is not None for index in range(len(self.routes)))

    def _longest_gap(self, index: int) -> int | None:
        """In a sensor's log, in steps. None unless it has a log that differs from one whole reading a
        step.
        """
        scenario, sensor = self.scenario, self.scenario.sensors[index]
        if not isinstance(sensor.source, Path) or not sensor.source.exists() or index not in scenario.logs:
            return None
        log = scenario.logs[index]
        columns = [
            log.table.numbers(sensor.column(name)) for name in sensor.outputs or scenario.model.outputs
        ]
        steps = log.steps
        gaps = [
            np.diff(np.unique([-1, *steps[np.isfinite(column)], log.length])).max() - 1 for column in columns
        ]
        return None if not max(gaps) and len(steps) == log.length else int(max(gaps))

    def _certain_failure(self, outages: list[Outages]) -> str | None:
        """A mode is lost while all the sensors that show it are out at once."""
        A, _, sizes = balanced(self.conditions.model.A, self.conditions.model.C)
        values, vectors = np.linalg.eig(A)
        for radius, vector in zip(np.abs(values).tolist(), vectors.T, strict=True):
            showing = [
                each
                for each, (model, _) in zip(outages, self._sensors, strict=True)
                if (np.abs(model.C * sizes @ vector) > 1e-9 * np.abs(model.C * sizes).max(axis=1)).any()
            ]
            low, radius = (
                float(np.prod([each.low for each in showing])),
                1.0 if abs(radius - 1) < MARGIN else radius,
            )
            if showing and (low * radius**2 > 1 + _SURE or (low >= 1 - 1e-12 and radius >= 1)):
                return evidence(
                    Outages(min(low, 1.0) if low < 1 - 1e-12 else 1.0, 1.0, showing[0].obstacle), radius
                )
        return None

    def _proof(self, outages: list[Outages], resets: bool, uses_window: bool) -> Judgement:
        """Each sensor that is enough for its own part of the state counts, and together those must cover
        it.
        """
        rows, reason = [np.zeros((1, len(self.conditions.model.A)))], None
        for (model, traffic), each, sensor in zip(self._sensors, outages, self.scenario.sensors, strict=True):
            A, C = seen_part(model.A, model.C)
            radius = spectral_radius(A) if len(A) else 0.0
            comes = each.high < 1 or each.all_end
            if radius >= 1 and not (comes if radius == 1 else each.high * radius**2 < 1 - _SURE):
                reason = evidence(Outages(0.0, each.high, each.obstacle, each.longest), radius)
                if each.high < 1:
                    reason = (
                        f"a long outage goes on with a chance of up to {each.high:.3g} a step, "
                        f"and only one below {radius**-2:.3g} is safe"
                    )
            elif (
                radius < 1
                or (resets and (len(outages) == 1 or sensor.send == "estimate"))
                or only_outages_matter(A, C, traffic.window if uses_window else 1, traffic.cadence.every)
            ):
                rows.append(model.C)
            else:
                reason = (
                    "one reading cannot tell apart some modes that grow alike, so short gaps may matter too"
                )
        if detectable(self.conditions.model.A, np.vstack(rows)):
            return Judgement(Forecast(True))
        return Judgement(Forecast(None), reason)
