"""From a log, and perhaps a scenario, to a scenario that fits it."""

import tomllib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from estimator_node.prior_check import PriorCheck
from farstate.learning.judging import judge
from farstate.learning.noise import Candidate, Fit, fit_noise, has_outliers
from farstate.learning.results import Interval, Judgement, Learnt
from farstate.learning.scores import Scorer, usual_gap
from farstate.learning.state_space import identify
from farstate.learning.survey import Hints, survey
from farstate.learning.writing import new_scenario, with_noise
from farstate.offline.readings import Readings, logged_readings, read_readings
from farstate.scenario.document import Source
from farstate.scenario.scenario import Recipe, Scenario, load_scenario
from runtime import limits
from runtime.errors import InputError, located
from runtime.estimation.series import Series
from runtime.files.mcap.reader import is_recording
from runtime.files.text import read_text
from runtime.model.presets import CHAINS, chain
from runtime.tables.reader import read_table

_FITTED = 0.75  # of the readings, while the rest are kept to judge by
_TO_CHOOSE = 10_000  # steps with readings, on which the model and the kind of noise are chosen
_MOST_STREAMS = 50
_FEWEST, _FEW = 8, 50  # readings of an output
_WORTH_A_DERIVATIVE = 3.0  # in log-likelihood


class Learning:
    """`tick` is called for each trial of a model."""

    def __init__(
        self, log: Path, scenario: Source | None, hints: Hints, white: bool, tick: Callable[[], None]
    ) -> None:
        self._white, self._tick, self._notes = white, tick, list[str]()
        is_given = scenario is not None or is_recording(log)
        if is_given and hints != Hints():
            raise InputError(
                "the scenario already tells the columns, the step and the states; leave those options out"
            )
        streams, text = _given(log, scenario) if is_given else self._surveyed(log, hints)
        self.readings = replace(
            streams[0], series=Series.joined([each.series for each in streams[:_MOST_STREAMS]])
        )
        self._notes += [f"only the first {_MOST_STREAMS} of its {len(streams):,} streams are used"] * (
            len(streams) > _MOST_STREAMS
        )
        series, known = self.readings.series, self.readings.scenario
        with located(log):
            part, judged = self._parts(series)
            method: Any = getattr(next(iter(known.estimators.values())), "method", "extended")
            scorer, described, simulated = Scorer(part, method, self.readings.applied_probability), None, None
            old = start = trial = Candidate.of(known.settings.model.arguments())
            if is_given and known.model.is_linear and PriorCheck(known.model).look_at(series):
                old = start = trial = replace(old, arguments={**old.arguments, "P0": "unknown"})
                self._notes.append('the first readings contradict x0 and P0, so P0 is now "unknown"')
            elif not is_given:
                document = tomllib.loads(text)
                model, described, simulated = self._chosen(document["model"], series, scorer, hints)
                text = new_scenario(model, document["sensor"])
                start = trial = Candidate.of(
                    Scenario(Recipe(log, tomllib.loads(text))).settings.model.arguments()
                )
                if "A" in model:  # it has seen the end of the log, so another is judged in its place
                    trial = self._blind(start, part)
            noise, fit = fit_noise(trial, scorer, white, tick)
            verdict = judge(
                replace(fit.scorer, series=judged), len(part), fit.best.model, old.model if is_given else None
            )
            fit = Fit(
                fit.best if trial is start else start,
                replace(fit.scorer, series=series),
                tick,
                tied=fit.tied,
                near=trial is start,
            )
        self.model, self.scorer = fit.best.model, fit.scorer
        intervals = [*fit.intervals((self.model.states, self.model.outputs))]
        damp = noise != "white" and known.sensors[0].send == "measurement"
        self.result: Learnt = {
            "Q": fit.best.Q.tolist(),
            "R": fit.best.R.tolist(),
            "log_likelihood": replace(fit.scorer, ahead=0).filtered(self.model).log_likelihood,
            "noise": noise,
            "model": described,
            "simulation_rms": simulated,
            "intervals": intervals,
            "judgement": verdict,
            "notes": [
                *self.readings.doubts,
                *self._notes,
                *self._undetermined(intervals),
                *_shortfalls(verdict),
            ],
            "toml": with_noise(
                text,
                fit.best.Q,
                fit.best.R,
                no_prior=is_given and self.model.no_prior > known.model.no_prior,
                damp=damp,
            ),
        }

    def _surveyed(self, log: Path, hints: Hints) -> tuple[list[Readings], str]:
        """Read with a stand-in for the model."""
        model, sensor, self._notes = survey(read_table(log, hints.outputs), log, hints)
        m, p = len(model["outputs"]), len(hints.inputs)
        stand_in = model | {"A": 1, "C": [[1]] * m, "Q": 1, "R": 1} | ({"B": [[1] * p]} if p else {})
        return logged_readings(
            Scenario(Recipe(log, {"model": stand_in, "sensor": sensor})), None
        ), new_scenario(model, sensor)

    def _parts(self, series: Series) -> tuple[Series, Series]:
        """That which is fitted first; and that with the steps after it, which are judged."""
        for name, count in zip(
            self.readings.scenario.model.outputs, (~np.isnan(series.readings)).sum(axis=0), strict=True
        ):
            if count < _FEWEST:
                raise InputError(
                    f"{count} readings of {name} are too few to learn from; expected at least {_FEWEST}"
                )
            self._notes += [f"{count} readings of {name} are too few to determine much"] * int(count < _FEW)
        heard = np.unique(series.steps[~np.isnan(series.readings).all(axis=1)])[: round(_TO_CHOOSE / _FITTED)]
        return series.part(0, heard[int(_FITTED * len(heard))]), series.part(0, heard[-1] + 1)

    def _chosen(
        self, named: dict[str, Any], series: Series, scorer: Scorer, hints: Hints
    ) -> tuple[dict[str, Any], str, float | None]:
        """The keys of [model], those in words, and any error of its simulation."""
        if hints.inputs or hints.order:
            keys, error = identify(series, hints.order, self._tick)
            return named | keys, f"a state-space model of order {len(keys['A'])}", error
        best, score = "", -np.inf
        sizes = np.array([np.var(np.diff(column[~np.isnan(column)])) or 1.0 for column in series.readings.T])
        for name in CHAINS:
            fit = Fit(
                Candidate.of(chain(name, named["outputs"], sizes.tolist()) | {"dt": named["dt"], "R": sizes}),
                scorer,
                self._tick,
            )
            if not best and not self._white and has_outliers(fit):
                fit = Fit(fit.best, scorer := replace(scorer, ahead=usual_gap(series)), self._tick)
            determined = np.unique(scorer.series.steps)[len(CHAINS)] + scorer.ahead  # by then all are scored
            if (found := scorer.scores(fit.best.model)[determined:].sum()) < score + _WORTH_A_DERIVATIVE:
                break
            best, score, noise = (
                name,
                found,
                {"Q": fit.best.Q.diagonal()[-len(sizes) :], "R": fit.best.R.diagonal()},
            )
        return {"preset": best} | named | noise, f"the preset {best}", None

    def _blind(self, start: Candidate, part: Series) -> Candidate:
        try:
            return Candidate.of({**start.arguments, **identify(part, len(start.Q), self._tick)[0]})
        except InputError:
            self._notes.append("the log is too short to judge the model on steps that it has not seen")
            return start

    def _undetermined(self, intervals: list[Interval]) -> Iterator[str]:
        for name, column in zip(self.model.inputs, self.readings.series.inputs.T, strict=True):
            if not np.ptp(column):
                yield f"the input {name} never changes, so the log cannot show its effect"
        for name, column in zip(self.model.outputs, self.readings.series.readings.T, strict=True):
            if np.nanmin(column) == np.nanmax(column):
                yield (
                    f"{name} never changes, so its noise is below "
                    f"the sensor's resolution; set its R from that"
                )
        for interval in intervals:
            if interval["high"] is None:
                yield f"the log says nothing of {interval['name']}"
            elif not interval["low"]:
                yield f"{interval['name']} cannot be told from zero; it is at most {interval['high']:.3g}"


def _given(log: Path, scenario: Source | None) -> tuple[list[Readings], str]:
    if is_recording(log):
        if isinstance(scenario, dict):
            raise InputError("with a recording, give the scenario as a file")
        readings = read_readings(None if scenario is None else Path(scenario), log)  # type: ignore[arg-type]
    else:
        assert scenario is not None
        loaded = load_scenario(scenario)
        own = {sensor.source.resolve() for sensor in loaded.sensors if isinstance(sensor.source, Path)}
        readings = logged_readings(loaded, None if log.resolve() in own else log)  # one stands for them all
    if scenario is None or isinstance(scenario, dict):
        document = {
            key: value
            for key, value in readings[0].scenario.recipe.document.items()
            if scenario or key != "transport"
        }
        return readings, tomlkit.dumps(_plain(document))
    return readings, read_text(Path(scenario), limits.SCENARIO_BYTES)  # type: ignore[arg-type]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return (
        [*map(_plain, value)]
        if isinstance(value, list | tuple)
        else value.tolist()
        if hasattr(value, "tolist")
        else str(value)
        if isinstance(value, Path)
        else value
    )


def _shortfalls(verdict: Judgement | None) -> Iterator[str]:
    if verdict is None:
        yield "the log is too short to keep a part to judge by"
        return
    if verdict["better_than_before"] is False:
        yield "on the end of the log, the new values are no better than the scenario's own"
    if not verdict["better_than_last_reading"]:
        yield "on the end of the log, the model foretells readings no better than repeating the last one does"
