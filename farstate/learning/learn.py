"""From a log, and perhaps a scenario, to a scenario that fits it."""

import contextlib
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from estimator_node.prior_check import PriorCheck
from farstate.learning import columns
from farstate.learning.candidate import Candidate
from farstate.learning.cautions import Cautions
from farstate.learning.checking import check
from farstate.learning.choosing import Account, Chooser, with_rates
from farstate.learning.fitting import Fit
from farstate.learning.given import allowed_in, as_plain_data, given_readings, read_truth
from farstate.learning.judging import FITTED, coverage, judge, truth_judgement, widening
from farstate.learning.results import Interval, Learnt, Noise
from farstate.learning.scores import Scorer
from farstate.learning.signals import choose_signal, in_one_preset, signal
from farstate.learning.survey import Hints, survey
from farstate.learning.writing import new_scenario, with_noise, with_source
from farstate.offline.readings import Readings, logged_readings
from farstate.scenario.document import Source
from farstate.scenario.scenario import Recipe, Scenario
from runtime.arrays import Array
from runtime.errors import InputError, located
from runtime.estimation.series import Series
from runtime.features import Feature
from runtime.files.mcap.reader import is_recording
from runtime.model.parts import Part
from runtime.model.presets import CHAINS

if TYPE_CHECKING:
    from farstate.learning.plants.driven import Driven

_TO_CHOOSE = 10_000  # steps with readings, on which the model and the kind of noise are chosen
_MOST_STREAMS = 50
_KINDS_OF_NOISE = frozenset({Feature.DAMPING, Feature.OUTLIERS, Feature.JUMPS, Feature.WANDER})

Parts = list[tuple[Part, Account]]


class Learning:
    """`tick` is called for each trial of a model."""

    def __init__(
        self,
        log: Path,
        scenario: Source | None,
        hints: Hints,
        white: bool,
        tick: Callable[[], None],
        truth: Path | None = None,
        second: Path | None = None,
    ) -> None:
        self._log, self._tick, self._cautions = log, tick, Cautions()
        self._is_given = scenario is not None or is_recording(log)
        if self._is_given and hints != Hints():
            raise InputError(
                "the scenario already tells the columns, the step and the states; leave those options out"
            )
        streams, self._text = given_readings(log, scenario) if self._is_given else self._surveyed(hints)
        if len(streams) > _MOST_STREAMS:
            self._cautions.note(f"only the first {_MOST_STREAMS} of its {len(streams):,} streams are used")
        series = Series.joined([each.series for each in streams[:_MOST_STREAMS]])
        self.readings = replace(streams[0], series=series)
        known = self.readings.scenario
        self._allowed = allowed_in(known) - (_KINDS_OF_NOISE if white else frozenset())
        if any(sensor.report == "change" for sensor in known.sensors):  # a value that is held is never wild
            self._allowed -= {Feature.DAMPING, Feature.OUTLIERS, Feature.WANDER}
        method: Any = getattr(next(iter(known.estimators.values())), "method", "extended")
        self.scorer = Scorer(series, method, self.readings.applied_probability)
        self._described: str | None = None
        self.plant: Driven | None = None
        other = second and self._second_series(second)
        if truth:  # so that a mistake in it is told at once
            read_truth(self.readings, self._text, truth, is_given=self._is_given)
        with located(log):
            self._cautions.count(known.model.outputs, series)
            heard = np.unique(series.steps[~np.isnan(series.readings).all(axis=1)])
            heard = heard[: round(_TO_CHOOSE / FITTED)]
            self._first = replace(
                self.scorer,
                series=series.part(0, int(heard[-1]) + 1),
                end=int(heard[int(FITTED * len(heard))]),
            )
            self._sensed = self._of_the_sensors()
            if self._is_given:
                start, trial, parts = self._from_the_scenario()
            else:
                start, trial, parts = (
                    self._from_inputs(hints) if hints.inputs or hints.order else self._from_columns()
                )
        angles = self._sensed.get("angles")
        self._truth = (
            read_truth(self.readings, self._text, truth, is_given=True, angles=angles) if truth else None
        )
        with located(log):
            if self._truth is not None:
                parts = [(part, self._against_truth(part, account, self._truth)) for part, account in parts]
            self._finish(start, trial, parts)
        if second and other:
            found, fault = check(
                replace(self.scorer, series=other), self.candidate, simulates=bool(self.plant)
            )
            self.result["check"] = found
            self.result["usable"] &= found["passes"]
            if fault:
                self.result["notes"].append(f"the model fails on {second.name}: {fault}")

    def _second_series(self, path: Path) -> Series:
        known = self.readings.scenario
        streams = given_readings(path, None)[0] if is_recording(path) else logged_readings(known, path)
        series = Series.joined([each.series for each in streams[:_MOST_STREAMS]])
        with located(path):
            if streams[0].scenario.model.outputs != known.model.outputs:
                raise InputError(f"expected a recording of the outputs {', '.join(known.model.outputs)}")
            Cautions().count(known.model.outputs, series)
        return series

    def _surveyed(self, hints: Hints) -> tuple[list[Readings], str]:
        """Read with a stand-in for the model."""
        model, sensor, notes = survey(self._log, hints)
        for note in notes:
            self._cautions.note(note)
        m, p = len(model["outputs"]), len(hints.inputs)
        stand_in = model | {"A": 1, "C": [[1]] * m, "Q": 1, "R": 1} | ({"B": [[1] * p]} if p else {})
        scenario = Scenario(Recipe(self._log, {"model": stand_in, "sensor": sensor}))
        # The stand-in's R is made up, so only the doubts about the log itself are kept.
        streams = [
            replace(each, doubts=each.log.doubts()) for each in logged_readings(scenario, None) if each.log
        ]
        return streams, new_scenario(model, sensor)

    def _of_the_sensors(self) -> dict[str, Any]:
        """The keys `angles` and `resolution`, where the columns show them and the scenario has not said."""
        scenario, keys = self.readings.scenario, dict[str, Any]()
        model, said = scenario.model, scenario.settings.model.model_fields_set
        values = [column[~np.isnan(column)] for column in self.scorer.series.readings.T]
        units = dict(scenario.settings.model.angles or {})
        if "angles" not in said and Feature.ANGLES in self._allowed:
            found = zip(model.outputs, map(columns.angle_unit, values), strict=True)
            if units := {name: unit for name, unit in found if unit}:
                keys["angles"] = units
        turns = [columns.TURNS.get(units.get(name, ""), 0.0) for name in model.outputs]
        steps = np.array([*map(columns.resolution, values, turns)])
        if "resolution" not in said and Feature.RESOLUTION in self._allowed and steps.any():
            keys["resolution"] = steps
        for name, column, step in zip(
            model.outputs, values, np.maximum(steps, model.resolution), strict=True
        ):
            if not any(each.report == "change" and each.measures(name) for each in scenario.sensors):
                self._cautions.look_at(name, column, step)
        return keys

    def _from_the_scenario(self) -> tuple[Candidate, Candidate, Parts]:
        """The model; the one that is fitted to the first part of the log; and that one's parts."""
        known = self.readings.scenario
        arguments = known.settings.model.arguments() | self._sensed
        if known.model.is_linear and PriorCheck(known.model).look_at(self.scorer.series):
            arguments["P0"] = self._sensed["P0"] = "unknown"
            self._cautions.note('the first readings contradict x0 and P0, so P0 is now "unknown"')
        start = Candidate.of(arguments)
        if not (start.Q.any() or start.R.any()):
            raise InputError(
                "model: Q and R are all zeros, and zeros stay; give each noise that there may be a first "
                "guess"
            )
        return start, start, self._chosen(start)

    def _from_inputs(self, hints: Hints) -> tuple[Candidate, Candidate, Parts]:
        # SciPy's signal takes a second to load.
        from farstate.learning.plants.driven import identify
        from farstate.learning.plants.undriven import identify_undriven

        names, first = self.readings.scenario.model, self._first.series.part(0, self._first.end or 0)
        if hints.inputs:
            plant = self.plant = identify(self.scorer.series, names, hints.order, self._tick)
            self._allowed -= {Feature.WANDER}  # which would take the loads' place
            keys, earlier, order = plant.keys, plant.trial_keys, plant.order
            for objection in plant.objections:
                self._cautions.note(objection, usable=False)
        else:
            order = hints.order or 1
            earlier = keys = identify_undriven(self.scorer.series, names.outputs, order, self._tick)
            with contextlib.suppress(InputError):
                earlier = identify_undriven(first, names.outputs, order, self._tick)
        self._described = f"a state-space model of order {order}"
        if any(name.endswith("_load") for name in keys["states"][len(names.outputs) :]):
            self._described += ", with a load that drifts"
        self._write_model(keys)
        trial = start = Candidate.of(self._scenario().settings.model.arguments() | self._sensed)
        if earlier is not keys and earlier["states"] == keys["states"]:
            trial = Candidate.of({**start.arguments, **earlier})  # which has not seen the end of the log
        else:
            self._cautions.note("the log is too short to judge the model on steps that it has not seen")
        whole = Part(np.arange(len(start.Q)), np.arange(len(start.R)))
        return start, trial, [(whole, self._chooser(whole).choose(start))]

    def _from_columns(self) -> tuple[Candidate, Candidate, Parts]:
        keys = tomllib.loads(self._text)["model"] | self._sensed
        alone = [Part(np.arange(0), np.array([place])) for place in range(len(keys["outputs"]))]
        # A value that is held has no rate to carry on with.
        presets = ["level"] if self.readings.scenario.sensors[0].report == "change" else CHAINS
        accounts = [
            choose_signal(keys, place, self._chooser(part), _of_part(self._first, part), presets)
            for place, part in enumerate(alone)
        ]
        preset, parts = in_one_preset(keys, accounts)
        self._described = f"the preset {preset}"
        self._write_model({"preset": preset})
        start = signal(preset, keys, [*range(len(alone))])
        return start, start, parts

    def _write_model(self, keys: dict[str, Any]) -> None:
        document = tomllib.loads(self._text)
        preset = {key: keys[key] for key in keys.keys() & {"preset"}}
        self._text = new_scenario(preset | document["model"] | keys, document["sensor"])

    def _scenario(self) -> Scenario:
        return Scenario(Recipe(self._log, tomllib.loads(self._text)))

    def _chooser(self, part: Part) -> Chooser:
        return Chooser(_of_part(self._first, part), self._allowed & _KINDS_OF_NOISE, self._tick)

    def _chosen(self, start: Candidate) -> Parts:
        return [(part, self._chooser(part).choose(each)) for part, each in start.parts()]

    def _against_truth(self, part: Part, account: Account, truth: Array) -> Account:
        own = truth[: len(self._first.series), part.states]
        return (
            account if np.isnan(own[: self._first.end]).all() else self._chooser(part).against(own, account)
        )

    def _refitted(self, part: Part, account: Account) -> tuple[Candidate, list[Interval]]:
        """The account's candidate, fitted again to the whole series."""
        found = account.candidate
        truth = None if self._truth is None or account.scorer.truth is None else self._truth[:, part.states]
        scorer = replace(_of_part(self.scorer, part), ahead=account.scorer.ahead, truth=truth)
        scorer = scorer.labelled_by(found)
        found = with_rates(scorer, found)
        return Fit(found, scorer, self._tick, near=True, fine=not (scorer.ahead or scorer.labels)).cautious()

    def _finish(self, start: Candidate, trial: Candidate, parts: Parts) -> None:
        known, cautions = self.readings.scenario, self._cautions
        tried = self._joined(trial, [(part, account.candidate) for part, account in parts], self._first)
        fits = [self._refitted(part, account) for part, account in parts]
        best = self._joined(
            start, [(part, fit) for (part, _), (fit, _) in zip(parts, fits, strict=True)], self.scorer
        )
        unused = _with_own_deviations(best.model.outputs, self.scorer.series)
        intervals = [interval for _, each in fits for interval in each if interval["name"] not in unused]
        cautions.about_innovations(self.scorer, best, intervals)
        held_out = replace(self._first, end=None)
        assert self._first.end is not None
        if trial is not start and (factor := widening(held_out, self._first.end, tried)) > 1:
            tried, best = replace(tried, Q=factor * tried.Q), replace(best, Q=factor * best.Q)
            intervals = [each for each in intervals if not each["name"].startswith("Q ")]
            cautions.note(
                f"Q is {factor:g} times what fits this log best, because the model errs that much more on "
                "steps that it has not seen. The coverage is with that Q, so --check on a second log is a "
                "fairer test"
            )
        self.candidate, self.model = best, best.model

        before = None
        if self._is_given:
            before = replace(Candidate.of(known.settings.model.arguments() | self._sensed), damps=tried.damps)
        verdict = judge(held_out, self._first.end, tried, before)
        covered = coverage(held_out, self._first.end, tried) if verdict else {}
        true = None if self._truth is None else truth_judgement(held_out, self._first.end, tried, self._truth)
        block = self.scorer.filtered(best)
        if not self.plant:
            cautions.about_inputs(best.model.inputs, self.scorer.series)
        cautions.about_intervals(intervals)
        if known.tracker and self._truth is None:
            cautions.about_position()
        cautions.about_parts([account for _, account in parts], has_truth=self._truth is not None)
        for _, account in parts:
            cautions.about_spells(account)
        cautions.about_judgement(verdict, covered, true, is_rounded=bool(best.model.resolution.all()))
        text = with_noise(self._text, best, self._sensed, intervals)
        cautions.as_filter_would(self.scorer, best, block, next(iter(known.estimators)))
        self.result: Learnt = {
            "Q": best.Q.tolist(),
            "R": best.R.tolist(),
            "log_likelihood": block.log_likelihood,
            "noise": _kind_of(best),
            "further": {
                key: as_plain_data(value)
                for key, value in (self._sensed | best.noise).items()
                if key not in ("Q", "R", "P0")
            },
            "model": self._described,
            "simulation_rms": plant.simulation_rms if (plant := self.plant) else None,
            "gains": plant.gains.tolist() if plant else None,
            "resting": plant.resting.tolist() if plant else None,
            "time_constants": plant.time_constants.tolist() if plant else None,
            "intervals": intervals + (plant.intervals if plant else []),
            "check": None,
            "judgement": verdict,
            "coverage": {str(ahead): share.value for ahead, share in covered.items()},
            "truth": true,
            "usable": cautions.usable,
            "notes": [*self.readings.doubts, *cautions.notes],
            "toml": text if self._is_given else with_source(text, self._log),
        }

    def _joined(self, start: Candidate, parts: list[tuple[Part, Candidate]], scorer: Scorer) -> Candidate:
        """`damp_outliers` is for all outputs, and would slow the following of a jump, so it gives way."""
        if Feature.DAMPING in self._allowed and all(each.jump is None for _, each in parts):
            return start.joined(parts)
        own = [
            (
                part,
                with_rates(_of_part(scorer, part).labelled_by(each), each, as_key=True)
                if each.damps
                else each,
            )
            for part, each in parts
        ]
        return start.joined(own)


def _of_part(scorer: Scorer, part: Part) -> Scorer:
    series = scorer.series
    variances = None if series.variances is None else np.ascontiguousarray(series.variances[:, part.outputs])
    readings = np.ascontiguousarray(series.readings[:, part.outputs])
    return replace(scorer, series=replace(series, readings=readings, variances=variances))


def _with_own_deviations(outputs: Sequence[str], series: Series) -> list[str]:
    """The entries of R that play no part, since every reading brings its own."""
    if series.variances is None:
        return []
    is_covered = np.isnan(series.readings) | ~np.isnan(series.variances)
    return [f"R of {outputs[place]}" for place in np.flatnonzero(is_covered.all(axis=0)).tolist()]


def _kind_of(candidate: Candidate) -> Noise:
    if candidate.wander:
        return "coloured"
    if candidate.jump is not None:
        return "jumps"
    return "outliers" if candidate.has_tails else "white"
