"""Noticing that the true state has run away, however well it is being estimated."""

import operator
from collections.abc import Iterator

import numpy as np

from estimator_node.control.loop import Commanded
from farstate.assembly.loop import loop_of
from farstate.scenario.scenario import Scenario
from runtime.arrays import Array
from runtime.balancing import sizes_from
from runtime.core import Event
from runtime.model.discretise import repeat
from runtime.theory.riccati import ideal_visible
from runtime.theory.structure import spectral_radius
from sensor_node.core import Truth

_FACTOR = 1000
_STEPS = 10_000  # over which the plant on perfect links is looked at, if the run has no end


class Growth:
    """A state has run away when it is a thousand times as far from x0 as it would be with perfect links."""

    wanted = (Truth, Commanded)

    def __init__(self, scenario: Scenario) -> None:
        model, n = scenario.model, len(scenario.model.A)
        self.finding: str | None = None
        self._model, self._peak, self._reference = model, 1.0, b""
        self._pushes: tuple[Array, Array] = np.zeros(n), np.zeros((n, 0))
        self._responses = np.zeros((1, n, n))  # to a constant push, after 1, 2, 4, ... steps
        moving, usual = model.A @ model.x0 + model.drift - model.x0, model.P0 + model.Q
        usual = usual + (model.jumps.covariance if model.jumps else 0)
        if scenario.control and scenario.control.has_feedback:
            law, steps = loop_of(scenario).law, scenario.settings.steps or _STEPS
            feedback = model.B @ law.gain
            self._pushes = (
                moving + model.B @ law.schedule[0] - feedback @ model.x0,
                model.B @ law.from_reference,
            )
            if spectral_radius(closed := model.A - feedback) <= 1 + 1e-5:
                error, pushed = ideal_visible(scenario.measured_model), model.B * np.ptp(law.schedule, axis=0)
                noise = (
                    usual
                    - model.P0
                    + pushed @ pushed.T * steps
                    + feedback @ (model.P0 if error is None else error) @ feedback.T
                )
                usual = usual + repeat(closed, noise, steps)[1] + repeat(closed, model.P0, 100)[1] / 10
                self._responses = np.array([*_sums_of_powers(closed, steps)])
            moving = 0 * moving
        self._limits = _FACTOR * sizes_from(model.A, np.sqrt(usual.diagonal()) + np.abs(moving) * _STEPS)
        self._start, self._shares = model.x0.tolist(), (1 / self._limits).tolist()
        if not self._pushes[1].size:
            self._allow_for(np.zeros(0))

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
        if type(event) is Truth:
            ways = map(operator.sub, event.values.tolist(), self._start)
            if (size := max(map(operator.mul, map(abs, ways), self._shares))) > self._peak:
                x, self._peak = event.values[: len(self._start)], size
                worst = int(np.abs((x - self._model.x0) / self._limits).argmax())
                reached = f"{x[worst]:.1e} in {self._model.states[worst]}"
                self.finding = (
                    f"the plant ran away: by step {event.step:,} its true state had reached {reached}"
                )
        elif (
            type(event) is Commanded and len(event.reference) and event.reference.tobytes() != self._reference
        ):
            self._reference = event.reference.tobytes()
            self._allow_for(event.reference)

    def _allow_for(self, reference: Array) -> None:
        """The way to these set points."""
        furthest = np.abs(self._responses @ (self._pushes[0] + self._pushes[1] @ reference)).max(axis=0)
        self._limits = np.maximum(self._limits, _FACTOR * furthest)
        self._shares = (1 / self._limits).tolist()


def _sums_of_powers(A: Array, steps: int) -> Iterator[Array]:
    total = np.eye(len(A))
    for _ in range(steps.bit_length() + 1):
        yield total
        total, A = total + A @ total, A @ A
