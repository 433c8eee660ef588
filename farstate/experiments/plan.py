"""An experiment file, and the cases that it spells out."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from farstate.experiments.choosing import ChooseSettings
from farstate.experiments.merging import assign, flattened, merged
from farstate.experiments.results import Score, sensor_figure
from farstate.scenario.document import (
    Document,
    Source,
    links_with_traces,
    open_source,
    read_document,
    value_text,
)
from farstate.scenario.scenario import Recipe, Scenario
from runtime import limits
from runtime.devices.loading import load_function
from runtime.devices.places import Function, Udp
from runtime.errors import InputError, located
from runtime.model.names import check_distinct, check_name
from runtime.settings.section import Name, Settings, one_or_many, place_among, validate

Point = dict[str, Any]
"""A value for each key that is swept."""


class ExperimentSettings(Settings):
    title: str | None = Field(default=None, max_length=200)
    runs: int = Field(default=100, ge=1, le=limits.RUNS)
    warm_up: int = Field(default=0, ge=0)
    score: Score = "mse"
    choose: ChooseSettings | None = None
    scenario: Any
    variant: Annotated[list[dict[str, Any]], BeforeValidator(one_or_many)] = Field(default_factory=list)
    sweep: dict[str, Any] = Field(default_factory=dict)
    labels: dict[str, Any] = Field(default_factory=dict)
    metrics: dict[Name, Annotated[Function, place_among(Function)]] = Field(
        default_factory=dict, max_length=20
    )


@dataclass(frozen=True, eq=False)
class Case:
    """One variant at one point of the sweep."""

    variant: str
    shared: Point
    """The part of the point that all variants have."""
    sweep: Point
    scenario: Scenario

    @property
    def label(self) -> str:
        return _label(self.variant, self.sweep)


@dataclass(frozen=True)
class Experiment:
    path: Path
    title: str
    runs: int
    warm_up: int
    labels: Mapping[str, str]
    cases: list[Case]
    score: Score
    choose: ChooseSettings | None
    links: list[str]
    """The scenario's own, in words."""
    metrics: Mapping[str, Function]


def load_experiment(source: Source, *, runs: int | None = None, overrides: Point | None = None) -> Experiment:
    """`overrides` are the command line's changes to the scenario."""
    path, document = open_source(source, "experiment")
    with located(path):
        if "model" in document and "scenario" not in document:
            raise InputError(
                f'this is a scenario; an experiment has scenario = "{path.name}" and [[variant]] tables'
            )
        if misplaced := document.keys() & {"seed", "steps", "deadline", "emit"}:
            raise InputError(f"{min(misplaced)!r} belongs under [scenario]")
        settings = validate(
            ExperimentSettings, document | ({} if runs is None else {"runs": runs}), path.parent
        )
        for name, place in settings.metrics.items():
            with located(f"metrics.{name}"):
                load_function(place)
        home, base = _base(path, settings.scenario)
        variants = _variants(settings)
        count = sum(_size(settings.sweep) * _size(own) for _, _, own in variants)
        if count > limits.CASES or count * settings.runs > limits.RUNS:
            raise InputError(
                f"{count:,} cases of {settings.runs:,} runs are too many; "
                f"the limits are {limits.CASES:,} cases and {limits.RUNS:,} runs in all"
            )
        cases = [
            _case(
                home, merged(base, changes), name, shared, shared | point, overrides or {}, settings.warm_up
            )
            for shared in _points(settings.sweep)
            for name, changes, own in variants
            for point in _points(own)
        ]
        for case in cases:
            if settings.score == "cost" and not case.scenario.control:
                raise InputError(f'score = "cost" needs [control], which {case.label} lacks')
        used = (
            {settings.choose.minimise, *settings.choose.max, *settings.choose.min}
            if settings.choose
            else set()
        )
        for key, section in (("cost", "control"), ("passed", "expect")):
            if key in used and not any(getattr(case.scenario.settings, section) for case in cases):
                raise InputError(f"choose: {key} needs [{section}] in the scenario")
        for key in sorted(used):
            whose, figure = sensor_figure(key) or (None, key)
            sensors = [each for case in cases for each in case.scenario.sensors if whose in (None, each.name)]
            if not sensors:
                raise InputError(f"choose: there is no sensor {whose!r}")
            if figure == "energy" and not any(each.energy for each in sensors):
                raise InputError(f"choose: {key} needs [sensor] energy in the scenario")
    labels = {key: str(text) for key, text in flattened(settings.labels)}
    title, runs = settings.title or path.name, settings.runs
    is_bare = all(case.scenario.is_bare for case in cases)  # then there is no error to score
    return Experiment(
        path,
        title,
        runs,
        settings.warm_up,
        labels,
        cases,
        "cost" if is_bare else settings.score,
        settings.choose,
        _links(base),
        settings.metrics,
    )


def _links(document: Document) -> list[str]:
    links = document.get("channel", {})
    alike: dict[str, list[str]] = {}
    for name, link in links.items() if isinstance(links, dict) else ():
        if isinstance(link, dict) and link:
            keys = ", ".join(f"{key} = {value_text(value)}" for key, value in flattened(link))
            alike.setdefault(keys, []).append(f"channel.{name}")
    return [
        f"{' and '.join(names)} {'have' if names[1:] else 'has'} {keys}" for keys, names in alike.items()
    ] or ["every link is perfect"]


def _label(variant: str, point: Point) -> str:
    return ", ".join(
        [f"variant {variant!r}", *(f"{key} = {value_text(value)}" for key, value in point.items())]
    )


def _base(path: Path, scenario: object) -> tuple[Path, Document]:
    """The file that paths are relative to, and the scenario."""
    if isinstance(scenario, dict):
        return path.absolute(), scenario
    if not isinstance(scenario, str):
        raise InputError(f"scenario: expected a table or the name of a file, found {scenario!r}")
    with located("scenario"):
        home = path.parent / Path(scenario).expanduser()
        return home.absolute(), read_document(home)


def _variants(settings: ExperimentSettings) -> list[tuple[str, Document, Document]]:
    """Each one's name, changes and own sweep."""
    variants = []
    for number, table in enumerate(settings.variant or [{"name": "base"}], start=1):
        with located(f"variant[{number}]"):
            changes = dict(table)
            if "name" not in changes:
                raise InputError("name: missing")
            name, own = check_name(changes.pop("name")), changes.pop("sweep", {})
            if not isinstance(own, dict):
                raise InputError(f"sweep: expected a table, found {own!r}")
            variants.append((name, changes, own))
            if swept := dict(flattened(changes)).keys() & dict(flattened(settings.sweep | own)).keys():
                raise InputError(f"{min(swept)} is swept, which would undo this variant's value; keep one")
        if "seed" in (*changes, *own, *settings.sweep):
            raise InputError("seed belongs under [scenario], so that all variants meet the same luck")
    check_distinct([name for name, _, _ in variants], "variants")
    return variants


def _size(sweep: Document) -> int:
    for key, values in flattened(sweep):
        if not isinstance(values, list) or not values:
            raise InputError(f"sweep: {key}: expected a list of values, found {values!r}")
    return math.prod(len(values) for _, values in flattened(sweep))


def _points(sweep: Document) -> Iterator[Point]:
    lists = dict(flattened(sweep))
    return (dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values()))


def _case(
    home: Path, document: Document, name: str, shared: Point, point: Point, overrides: Point, warm_up: int
) -> Case:
    with located(_label(name, point)):
        if swept := overrides.keys() & point.keys():
            raise InputError(f"{min(swept)} is swept, so it cannot also be an option")
        for key, value in (overrides | point).items():
            with located(key):
                assign(document, key, value)
        document = {key: value for key, value in document.items() if key not in ("output", "recording")}
        try:
            Scenario(Recipe(home, document))  # so that mistakes are told in the words of the file
            _scatter_traces(document)
            scenario = Scenario(Recipe(home, document))
        except InputError as error:
            raise InputError(str(error).removeprefix(f"{home}: ")) from None
        if scenario.has_devices or any(isinstance(use, Udp) for use in scenario.own_code):
            raise InputError("a real device or program cannot repeat a run; use a simulated plant or a log")
        if not scenario.has_truth:
            raise InputError("the error cannot be measured without the truth; set sensor.truth")
        if scenario.steps is None:
            raise InputError("steps: missing; each run needs an end")
        if warm_up >= scenario.steps:
            raise InputError(f"warm_up: expected fewer than the {scenario.steps} steps, found {warm_up}")
    return Case(name, shared, point, scenario)


def _scatter_traces(document: Document) -> None:
    """Each run gets its own stretch of a trace, or all would meet just its first packets."""
    for link in links_with_traces(document):
        trace = link["trace"]
        link["trace"] = {"start": "random"} | ({"path": trace} if isinstance(trace, str) else trace)
