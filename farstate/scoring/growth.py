"""Noticing that the true state has run away, however well it is being estimated."""

import math

import numpy as np

from estimator_node.control.loop import Commanded
from farstate.assembly.loop import loop_of
from farstate.scenario.scenario import Scenario
from runtime.core import Event
from runtime.model.discretise import repeat
from runtime.theory.riccati import ideal_visible
from runtime.theory.structure import spectral_radius
from sensor_node.core import Truth

_FACTOR = 1000
_STEPS = 10_000  # over which the plant on perfect links is looked at, if the run has no end


class Growth:
    """A state has run away when it is a thousand times as large as it would be with perfect links."""

    def __init__(self, scenario: Scenario) -> None:
        model = scenario.model
        self.finding: str | None = None
        self._states, self._peak = len(model.A), 0.0
        self._usual = float(
            model.P0.trace() + model.Q.trace() + model.x0 @ model.x0 + model.drift @ model.drift * _STEPS**2
        )
        self._from_reference = np.zeros((self._states, 0))
        if scenario.control and scenario.control.has_feedback:
            loop, steps = loop_of(scenario), scenario.settings.steps or _STEPS
            closed, self._from_reference = (
                model.A - model.B @ loop.law.gain,
                loop.targets.state_from_reference,
            )
            if spectral_radius(closed) <= 1 + 1e-5:
                error, feedback = ideal_visible(scenario.measured_model), model.B @ loop.law.gain
                pushed = model.B @ np.diag(np.abs(loop.law.schedule).max(axis=0))
                noise = (
                    model.Q
                    + pushed @ pushed.T * steps
                    + feedback @ (model.P0 if error is None else error) @ feedback.T
                )
                start = model.P0 + np.outer(model.x0, model.x0)
                self._usual += float(
                    repeat(closed, noise, steps)[1].trace() + repeat(closed, start, 100)[1].trace() / 10
                )
        self._limit = _FACTOR**2 * self._usual

    @staticmethod
    def applies_to(scenario: Scenario) -> bool:
        """Any other plant may wander as far as it likes, or go where an outside controller wants it."""
        control = scenario.control
        if scenario.model.dynamics and not (control and control.has_feedback):
            return False
        if control and control.has_feedback:
            return scenario.simulated and not scenario.has_outside_controller
        return scenario.simulated and control is None and spectral_radius(scenario.model.A) > 1

    def note(self, event: Event) -> None:
        if isinstance(event, Truth):
            size = math.hypot(*event.values.tolist()[: self._states])
            size *= size
            if size > self._limit and size > self._peak:
                self._peak = size
                self.finding = (
                    f"the plant ran away: by step {event.step:,} its true state had reached {size**0.5:.1e}"
                )
        elif isinstance(event, Commanded) and len(event.reference):
            target = self._from_reference.dot(event.reference)
            self._limit = max(self._limit, _FACTOR**2 * float(target.dot(target)))
