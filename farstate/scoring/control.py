"""Scoring a control loop: what it cost, how near it kept to its set points, and which inputs it applied."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimator_node.control.loop import Commanded
from estimator_node.control.reference import Reference
from farstate.assembly.loop import loop_of
from farstate.scenario.scenario import Scenario
from farstate.scoring.results import ControlScore
from farstate.scoring.running_mean import Mean
from runtime.arrays import Array
from runtime.core import ESTIMATOR, SENSOR, Event
from sensor_node.actuator import Applied
from sensor_node.core import Truth

_BLOCK, _BLOCK_IN_A_NODE = 256, 16
_UNMATCHED = 10_000  # steps that one node's events wait for another's


@dataclass(frozen=True, eq=False)
class ControlBlock:
    """A row for each step in which an input acted, with NaN for what is not known."""

    steps: NDArray[np.intp]
    commanded: Array
    applied: Array
    reference: Array
    cost: Array


class ControlBoard:
    """`roles` are the nodes whose events it is given."""

    wanted = (Truth, Commanded, Applied)

    def __init__(self, scenario: Scenario, roles: Collection[str]) -> None:
        assert scenario.control is not None
        self.warm_up = 0
        self.followers: list[Callable[[ControlBlock], None]] = []
        model, control = scenario.model, scenario.control
        self._reference = Reference(control.reference, model)
        self.names = self._reference.names
        self._lag, self._weights, self._bounds = control.lag, control.weights(model), control.bounds(model)
        self._targets = loop_of(scenario).targets if ESTIMATOR in roles else None
        self._states, self._blank_input = len(model.states), np.full(len(model.inputs), np.nan)
        self._blank_truth = np.full(self._states + len(model.targets), np.nan)
        self._set_points = self._reference.at(0, 1)[0]
        self._truths: dict[int, Array] = {}
        self._commands: dict[int, Commanded] = {}
        self._applied: dict[int, Applied] = {}
        self._newest = {role: -1 for role in (SENSOR, ESTIMATOR) if role in roles}
        self._block = _BLOCK if len(self._newest) > 1 else _BLOCK_IN_A_NODE
        self._cost, self._tracking, self._served, self._saturated = Mean(), Mean(), Mean(), Mean()
        self._tracked = self.names or model.states
        self._squares = np.zeros(len(self._tracked))

    def note(self, event: Event) -> None:
        if type(event) is Truth:
            self._truths[event.step] = event.values
            return
        if type(event) is Commanded:
            self._commands[event.step + self._lag], self._newest[ESTIMATOR] = event, event.step
        elif type(event) is Applied:
            self._applied[event.step], self._newest[SENSOR] = event, event.step - self._lag
        else:
            return
        if not event.step % self._block:
            self.settle()

    def settle(self, *, final: bool = False) -> None:
        """Score the steps of which all is known."""
        newest = self._newest.values()
        end = 1 + (max(newest) if final else max(min(newest), max(newest) - _UNMATCHED))
        known = self._applied if SENSOR in self._newest else self._commands
        steps = sorted(step for step in known if self.warm_up <= step < end)
        if steps:
            block = self._score(steps)
            for follow in self.followers:
                follow(block)
        for waiting in (self._truths, self._commands, self._applied):
            for step in [step for step in waiting if step < end]:
                del waiting[step]

    def report(self, *, final: bool) -> ControlScore:
        self.settle(final=final)
        tracking = self._tracking.value
        return {
            "cost": self._cost.value,
            "cost_error": self._cost.error,
            "tracking_rms": None if tracking is None else math.sqrt(tracking),
            "tracking_by_name": {}
            if tracking is None
            else dict(
                zip(self._tracked, np.sqrt(self._squares / self._tracking.weight).tolist(), strict=True)
            ),
            "has_set_points": bool(self.names),
            "applied": self._served.value,
            "saturated": self._saturated.value,
        }

    def _score(self, steps: list[int]) -> ControlBlock:
        commanded, references = [], []
        for command in map(self._commands.get, steps):
            self._set_points = command.reference if command else self._set_points
            commanded.append(command.plan[0] if command else self._blank_input)
            references.append(self._set_points)
        applied = [self._applied[step] for step in steps if step in self._applied]
        u = np.array([each.u for each in applied] or [self._blank_input] * len(steps))
        if applied:
            self._served.extend(np.array([float(each.from_a_packet) for each in applied]))
            self._saturated.extend(
                ((u <= self._bounds[0]) | (u >= self._bounds[1])).any(axis=1).astype(float)
            )
        x = np.array([self._truths.get(step, self._blank_truth) for step in steps])[:, : self._states]
        r = np.array(references)
        if self._targets is None:
            x, r = x * np.nan, r * np.nan
        else:
            misses = _times(x, self._reference.chosen) + self._reference.offsets - r
            x = (
                x
                - _times(x, self._targets.state_from_state)
                - r @ self._targets.state_from_reference.T
                - self._targets.state_at_rest
            )
            squares = (misses if self.names else x) ** 2
            squares = squares[~np.isnan(squares).any(axis=1)]
            self._tracking.extend(squares.sum(axis=1))
            self._squares += squares.sum(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            x = x + 0 * self._reference.offsets.sum()  # NaN if there is no telling where the state should be
            cost = _weighed(x, self._weights[0]) + _weighed(u, self._weights[1])
        self._cost.extend(cost[~np.isnan(cost)])
        return ControlBlock(np.array(steps), np.array(commanded), u, r, cost)


def _times(rows: Array, matrix: Array) -> Array:
    """Each row times the matrix's transpose. An unknown value spoils only the results that depend on it."""
    unknown = np.isnan(rows)
    return np.where(unknown @ (matrix.T != 0), np.nan, np.where(unknown, 0, rows) @ matrix.T)


def _weighed(rows: Array, weight: Array) -> Array:
    used = weight.any(axis=0)
    return np.asarray(((rows[:, used] @ weight[np.ix_(used, used)]) * rows[:, used]).sum(axis=1))
