"""Predicting by rehearsal, wherever no closed form is exact."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from farstate.assembly.calibration import claims_of
from farstate.assembly.loop import loop_of
from farstate.assembly.rehearsal import Rehearsal, has_logs
from farstate.prediction.rare_events import Rare, rarest
from farstate.prediction.stability import Setting
from farstate.scenario.scenario import Scenario
from farstate.scoring.control import ControlBlock, ControlBoard
from farstate.scoring.growth import Growth
from farstate.scoring.running_mean import EPISODES_FOR_AN_ERROR, Mean
from runtime.arrays import Array
from runtime.core import ROLES, Event
from runtime.errors import RunError
from runtime.settings.section import Own

PRECISION = 0.015
ROUGHEST = 0.25  # a prediction whose standard error is a larger share of it than this is left out
PATIENT_STEPS = 10**7  # when a precision is asked for
_FEWEST_EVENTS = 10  # of a rare kind, before their scatter shows in the standard error
_LEAST_STEPS, _FEWEST_TO_STOP = 500, 10_000


class Effort(NamedTuple):
    seconds: float
    """Of a desktop's time, by a reckoning that needs no clock."""
    steps: int = 10**6
    show: Callable[[float], None] | None = None
    """Is given the share that is done."""
    warm_up: int = 0
    """Steps that are left out of an episode which is as the run will be."""
    precision: float = PRECISION
    """A standard error, as a share of its mean, that is small enough to stop at."""


@dataclass
class Simulated:
    steps: int = 0
    errors: dict[str, Mean] = field(default_factory=dict)
    priors: dict[str, Mean] = field(default_factory=dict)
    squares: dict[str, Array] = field(default_factory=dict)
    """The sum over the steps of each state's squared error."""
    cost: Mean = field(default_factory=Mean)
    fall: str | None = None
    """In words, if the loop fell."""
    notes: list[str] = field(default_factory=list)
    is_steady: bool = False
    """Whether it is of the steady state."""
    rarest: dict[Mean, Rare] = field(default_factory=dict)
    claims: dict[Mean, list[Mean]] = field(default_factory=dict)
    """Each state's variance, by the error that it is a part of. A slow one's drift hides in that."""

    def steps_needed(self, mean: Mean) -> float:
        return _FEWEST_EVENTS * self.rarest.get(mean, Rare()).every

    def left_out(self, mean: Mean, shortcoming: str) -> str:
        words = f"{self.steps:,} simulated steps {shortcoming}, so their figure is left out"
        is_in_reach = self.steps_needed(mean) <= PATIENT_STEPS
        return f"{words}; `farstate design --precision 0.1` simulates for longer" if is_in_reach else words

    def knows(self, mean: Mean, share: float) -> bool:
        return is_within(mean, share) and not self.shortcoming(mean, share)  # the quick test first

    def shortcoming(self, mean: Mean, share: float = ROUGHEST) -> str | None:
        """Why the steps so far do not give this mean to within a share of it, as words that follow them."""
        if self.steps < self.steps_needed(mean):
            rare = self.rarest[mean]
            every = f"{rare.every:,.0f}" if rare.every < 1e9 else "over a billion"
            return f"hold too few {rare.what}, which come once in {every} steps"
        if self.is_steady and (mean.drift or any(each.drift > 0 for each in self.claims.get(mean, ()))):
            return "are too few for the error to settle"
        return None if is_within(mean, share) else f"do not give the error to within {share:.0%}"


def is_within(mean: Mean, share: float) -> bool:
    """Whether its standard error is known to be at most this share of it."""
    return mean.value == 0 or (
        mean.value is not None and mean.error is not None and mean.error <= share * mean.value
    )


def simulate(setting: Setting, names: Collection[str], with_cost: bool, effort: Effort) -> Simulated | None:
    """The errors of the estimators that are named. None if the scenario cannot be rehearsed."""
    scenario, control = setting.scenario, setting.scenario.control
    feedback = bool(control and control.has_feedback)
    if not can_rehearse(setting):
        return None
    exact_claims = (
        setting.conditions.inputs_known
        and scenario.model.is_linear
        and not setting.has_rare_noise
        and not isinstance(scenario.settings.schedule, Own)  # it may look at the estimate
        and not any(sensor.trigger.watches_error for sensor in scenario.sensors)
        and not any(getattr(scenario.estimators[name], "damp_outliers", False) for name in names)
    )
    length = _length(scenario, logged := follows_logs(setting))
    first = [next(iter(scenario.estimators))] * (feedback or bool(scenario.settings.schedule))
    few = scenario.with_seed(scenario.settings.seed)
    few.estimators = {name: each for name, each in scenario.estimators.items() if name in (*first, *names)}
    noisy = with_cost or not exact_claims
    if logged:  # with no truth, the prediction is what the estimators will claim
        claims = {name: each for name, each in claims_of(scenario).items() if name in few.estimators}
        rehearsal = Rehearsal(few, "logs", length, effort.warm_up, claims)
    else:
        rehearsal = Rehearsal(few, "noisy" if noisy else "quiet", length, effort.warm_up)
    found = Simulated(errors={name: Mean() for name in names}, priors={name: Mean() for name in names})
    if length is None:
        found.is_steady = True
        in_doubt = feedback and not setting.conditions.inputs_known
        delays = {name: each.delay(setting.conditions) for name, each in few.estimators.items()}
        for name, mean in found.errors.items():
            found.rarest[mean] = rarest(setting, delays[name], of_the_loop=in_doubt)
        if with_cost and feedback:
            found.rarest[found.cost] = rarest(setting, delays[first[0]], of_the_loop=True)
        if len(scenario.model.states) > 1:
            found.claims = {mean: [Mean() for _ in scenario.model.states] for mean in found.errors.values()}
    growth = Growth(scenario) if feedback and noisy and Growth.applies_to(scenario) else None
    score = _LoopScore(scenario, found.cost, growth)
    if feedback and noisy:
        rehearsal.on_episode = score.begin
    most = int(max(min(effort.seconds / rehearsal.seconds_a_step(), effort.steps), _LEAST_STEPS))
    whole = length or 1  # stopping within it would leave a part out
    if whole > most:
        found.notes.append(f"the simulation covers only the first {most:,} of {whole:,} steps")
    most = most // whole * whole or most
    if with_cost and _LEAST_STEPS <= whole < most < EPISODES_FOR_AN_ERROR * whole:
        most = whole  # too few episodes to show their scatter would tell little more than one
    model, means = scenario.model, [*found.errors.values(), *[found.cost] * with_cost]
    means = [mean for mean in means if found.steps_needed(mean) <= most]  # the others are not worth the wait
    try:
        for block in rehearsal.blocks():
            for name in (name for name in names if name in block.claims):
                moments = block.claims[name] if exact_claims else block.moments.get(name, block.claims[name])
                with np.errstate(over="ignore", invalid="ignore"):
                    found.errors[name].extend(moments.trace(0, 1, 2))
                    for place, state in enumerate(found.claims.get(found.errors[name], ())):
                        state.extend(block.claims[name][:, place, place])
                    found.squares[name] = found.squares.get(name, 0) + moments.diagonal(0, 1, 2).sum(axis=0)
                    found.priors[name].extend(
                        (moments * (model.A.T @ model.A)).sum(axis=(1, 2)) + model.Q.trace()
                    )
            found.steps = rehearsal.steps
            if whole > 1 and found.steps % whole == 0:
                score.settle()
                for mean in (*found.errors.values(), found.cost):
                    mean.end_episode()
            if effort.show:
                effort.show(
                    min(max(found.steps / most, _share_done(means, found.steps, effort.precision)), 1)
                )
            if growth and growth.finding:
                raise RunError
            may_stop = found.steps >= _FEWEST_TO_STOP and found.steps % whole == 0
            if found.steps >= most or (
                may_stop and all(m.value is None or found.knows(m, effort.precision) for m in means)
            ):
                break
            for name in names if may_stop and whole == 1 else ():
                if found.knows(found.errors[name], effort.precision / 2):
                    rehearsal.spare(name)
    except RunError as error:
        if not feedback or "x = [" in str(error):  # the second is a fault of the user's own function
            return None
        found.fall = f"in a simulation the plant fell within {rehearsal.steps:,} steps"
    return found


class _LoopScore:
    def __init__(self, scenario: Scenario, cost: Mean, growth: Growth | None) -> None:
        self._scenario, self._cost, self._growth = scenario, cost, growth
        self._board: ControlBoard | None = None

    def settle(self) -> None:
        if self._board:
            self._board.settle(final=True)

    def begin(self, warm_up: int) -> Callable[[Event], None]:
        self.settle()
        board = self._board = ControlBoard(self._scenario, ROLES)
        board.warm_up, growth = warm_up, self._growth
        board.followers.append(self._follow)

        def note(event: Event) -> None:
            board.note(event)
            if growth:
                growth.note(event)

        return note

    def _follow(self, block: ControlBlock) -> None:
        self._cost.extend(block.cost[~np.isnan(block.cost)])


def can_rehearse(setting: Setting) -> bool:
    scenario = setting.scenario
    sources = [sensor.source for sensor in scenario.sensors]
    if has_logs(scenario) and not all(isinstance(source, Path) and source.exists() for source in sources):
        return False
    if any(event.is_fault for event in scenario.settings.event):
        return False
    if (scenario.control or scenario.settings.schedule) and (
        scenario.has_outside_controller or isinstance(next(iter(scenario.estimators.values())), Own)
    ):
        return False
    return not setting.over_tcp and not (scenario.at_ip_level and len(scenario.sensors) > 1)


def follows_logs(setting: Setting) -> bool:
    """Only a noisy plant shows a watching trigger's real error, so it stands in for logs that are whole."""
    scenario = setting.scenario
    is_plain = scenario.model.is_linear and not (scenario.model.inputs or setting.logs_have_gaps)
    watches = any(each.trigger.watches_error for each in scenario.sensors)
    return has_logs(scenario) and not (
        watches and is_plain and not any(each.std for each in scenario.sensors)
    )


def _length(scenario: Scenario, logged: bool) -> int | None:
    """Of each episode, where the run is not one of a steady state."""
    if logged:
        return scenario.steps
    control, steps = scenario.control, scenario.settings.steps
    steered = control and (
        control.reference or isinstance(control.source, Path) or loop_of(scenario).targets.has_loads
    )
    if steered or scenario.settings.event or not scenario.model.is_linear:
        return steps or _FEWEST_TO_STOP
    traces = [trace for link in scenario.links if (trace := scenario.link_settings(link).trace)]
    if packets := max((len(trace.delays) for trace in traces if trace.start == "first"), default=0):
        return min(steps or 10**9, packets * math.ceil(_FEWEST_TO_STOP / packets))
    return None


def _share_done(means: Collection[Mean], steps: int, precision: float) -> float:
    """A standard error falls as the root of the steps."""
    shares = [(precision * mean.value / mean.error) ** 2 for mean in means if mean.value and mean.error]
    return min([*shares, steps / _FEWEST_TO_STOP])
