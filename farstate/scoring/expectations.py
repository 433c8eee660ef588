"""Checking [[expect]] against a run."""

import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from channel_emulator.events import on_a_step
from channel_emulator.ip import IP_LINKS
from estimator_node.bank import Published
from farstate.scenario.expect import Expectation
from farstate.scenario.scenario import Scenario
from farstate.scoring.results import Outcome, Summary
from farstate.scoring.scoreboard import Scoreboard
from runtime.arrays import Array
from runtime.core import ACTUATION, POLL, READING, ROLES, Event, kind_of, sensor_of
from runtime.errors import InputError, located, suggest
from sensor_node.actuator import Applied
from sensor_node.core import Truth

_REASONS = [
    "too_late",
    "too_early",
    "duplicate",
    "superseded",
    "empty",
    "not_finite",
    "corrupt",
    "malformed",
    "wrong_version",
    "needs_key",
    "unauthenticated",
    "replayed",
    "unproven",
    "wrong_model",
    "wrong_kind",
    "unknown_sensor",
    "old_session",
    "after_end",
]
_OF_READINGS = [
    "readings",
    "unreadable",
    "partial_lines",
    "too_many",
    "of_unknown_age",
    "retained",
    "duplicate",
    "before_start",
    "not_finite",
]


class _Signal:
    """The extremes of one signal within a window."""

    def __init__(self, check: Expectation, scenario: Scenario) -> None:
        model, dt = scenario.model, scenario.model.dt
        self.kind, _, name = (check.signal or "").partition(".")
        known = {
            "truth": model.states + model.targets,
            "estimate": model.states,
            "error": model.states,
            "input": model.inputs,
        }
        if self.kind not in known or name not in known[self.kind]:
            signals = [f"{kind}.{each}" for kind, names in known.items() for each in names]
            raise InputError(f"signal: there is no {check.signal!r}; {suggest(check.signal or '', signals)}")
        self.estimator = check.estimator or next(iter(scenario.estimators), "")
        if scenario.is_bare and self.kind in ("estimate", "error"):
            raise InputError(f"signal: {check.signal!r} needs a model with matrices; use truth or input")
        if self.estimator and self.estimator not in scenario.estimators:
            raise InputError(
                f"no estimator {self.estimator!r}; {suggest(self.estimator, scenario.estimators)}"
            )
        self.place, self._dt = known[self.kind].index(name), dt
        self._first, self._end = (
            on_a_step(time, dt) / dt - 0.5 for time in (check.start, np.inf if check.to is None else check.to)
        )
        self.is_broken, self._limits = False, check.limits
        self.extremes: list[tuple[float, float]] = []
        """The least and the greatest value, each with its time."""

    def note(self, step: int, value: float) -> None:
        if self._first < step < self._end and value == value:
            if self.extremes and self.extremes[0][0] <= value <= self.extremes[1][0]:
                return
            seen = value, round(step * self._dt, 9)
            self.is_broken |= not self._limits[0] <= value <= self._limits[1]
            least, most = self.extremes or (seen, seen)
            self.extremes = [seen if value < least[0] else least, seen if value > most[0] else most]


class Expectations:
    """Making one refuses any check that names something which the run cannot have."""

    def __init__(self, scenario: Scenario) -> None:
        self._checks = [check for check in scenario.settings.expect if not check.is_of_a_margin]
        self._signals = dict[int, _Signal]()
        self._keys = dict(_numbers(Summary, (), scenario)) if any(each.value for each in self._checks) else {}
        for place, check in enumerate(self._checks):
            with located(f"expect[{scenario.settings.expect.index(check) + 1}]"):
                if check.value is None:
                    self._signals[place] = _Signal(check, scenario)
                elif check.value not in self._keys:
                    hint = suggest(check.value, self._keys)
                    hint = hint if len(hint) < 200 else "docs/commands.md lists its keys"
                    raise InputError(f"value: the summary has no number {check.value!r}; {hint}")
        self._pairing = Scoreboard(scenario.model, (), scenario.has_truth)  # ours has no warm-up
        self._pairing.followers.append(self._follow)
        self._of_truth, self._of_inputs = (
            [each for each in self._signals.values() if each.kind == kind] for kind in ("truth", "input")
        )
        self._of_estimates = len(self._signals) > len(self._of_truth) + len(self._of_inputs)
        uses = {Published: self._of_estimates, Truth: self._signals, Applied: self._of_inputs}
        self.wanted = [kind for kind, is_used in uses.items() if is_used]

    @property
    def needs_a_summary(self) -> bool:
        return len(self._signals) < len(self._checks)

    @property
    def is_broken(self) -> bool:
        """Whether a signal has already left its limits."""
        return any(signal.is_broken for signal in self._signals.values())

    def note(self, event: Event) -> None:
        if self._of_estimates:
            self._pairing.note(event)
        if type(event) is Truth:
            for signal in self._of_truth:
                signal.note(event.step, event.values.item(signal.place))
        elif type(event) is Applied:
            for signal in self._of_inputs:
                signal.note(event.step, event.u.item(signal.place))

    def outcomes(self, summary: Summary, *, final: bool) -> list[Outcome]:
        self._pairing.report(final=final)
        outcomes: list[Outcome] = []
        for place, check in enumerate(self._checks):
            seen: Sequence[tuple[float, float | None]]
            if check.value is None:
                seen = self._signals[place].extremes
            else:
                value = _look_up(summary, self._keys[check.value])
                seen = [] if value is None else [(value, None)]
            least, most = check.limits
            found, time = min(
                seen, key=lambda each: min(each[0] - least, most - each[0]), default=(None, None)
            )
            holds = found is not None and least <= found <= most
            outcomes.append(
                {"name": check.title, "holds": holds, "found": found, "time": time, "wanted": check.wanted}
            )
        return outcomes

    def _follow(self, block: Sequence[Published], truths: Array | None) -> None:
        for signal in self._signals.values():
            if signal.kind == "estimate" or (signal.kind == "error" and truths is not None):
                estimates = [published.estimates[signal.estimator] for published in block]
                values = np.array([e.x[signal.place] for e in estimates])
                if signal.kind == "error" and truths is not None:
                    values -= self._pairing.facing(estimates, truths)[:, signal.place]
                for estimate, value in zip(estimates, values.tolist(), strict=True):
                    if estimate.status != "waiting":  # with no data yet, it is only the prior
                        signal.note(estimate.step, value)


def _numbers(kind: Any, path: tuple[str, ...], scenario: Scenario) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Every dotted key under which a result of this type has a number, or a list to count."""
    origin = typing.get_origin(kind)
    if origin in (types.UnionType, typing.Union):
        for each in typing.get_args(kind):
            yield from _numbers(each, path, scenario)
    elif typing.is_typeddict(kind):
        for key, inner in typing.get_type_hints(kind).items():
            yield from _numbers(inner, (*path, key), scenario)
    elif origin is dict:
        for key in _names(path[-1], scenario):
            yield from _numbers(typing.get_args(kind)[1], (*path, key), scenario)
    elif kind in (int, float, bool) or origin is list:
        yield ".".join(path), path


def _names(key: str, scenario: Scenario) -> Sequence[str]:
    sensors = [sensor.name for sensor in scenario.sensors]
    lanes = [
        *scenario.lanes,
        *(f"{kind}/{index}" for kind in (READING, POLL) for index in range(len(sensors))),
    ]
    links = [*map(kind_of, lanes), *IP_LINKS, ACTUATION]
    links += [f"{kind_of(lane)}/{sensors[sensor_of(lane)]}" for lane in lanes if len(sensors) > 1]
    known = {
        "estimators": [*scenario.estimators],
        "sensors": sensors,
        "timing": [*ROLES],
        "links": links,
        "rejected": _REASONS,
    }
    return known.get(key, _OF_READINGS if key in ("source", "controller") else [])


def _look_up(summary: Summary, path: Sequence[str]) -> float | None:
    """A count that is left out because nothing happened is 0."""
    value: Any = summary
    for parent, key in zip(("", *path), path, strict=False):
        counted = parent == "rejected" or (isinstance(value, Mapping) and "readings" in value)
        value = value.get(key, 0 if counted else None) if isinstance(value, Mapping) else None
    return None if value is None else len(value) if isinstance(value, list) else value + 0
