"""Following a run, however it is driven."""

import shlex
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Protocol, cast

from channel_emulator.change import Change
from estimator_node.noise_check import naming
from farstate.following.keeping import KeptLog
from farstate.following.results_folder import RECORDING_FILE, SUMMARY_FILE, ResultsFolder
from farstate.prediction.results import ControlVerdict
from farstate.scenario.scenario import Scenario
from farstate.scoring.control import ControlBoard
from farstate.scoring.expectations import Expectations
from farstate.scoring.growth import Growth
from farstate.scoring.results import Expected, Summary
from farstate.scoring.scoreboard import Scoreboard
from farstate.scoring.summary import Reports, summarise
from runtime.core import ESTIMATOR, ROLES, SENSOR, Event, Notice
from runtime.errors import InputError, RunError, located
from runtime.files.folder import write_json
from sensor_node.core import Read, Truth
from sensor_node.sources.table import log_doubts

if TYPE_CHECKING:
    from farstate.recording.recorder import Recorder

_SECONDS_TO_PREDICT = 2.0
_WARNINGS_KEPT = 100


class _Scorer(Protocol):
    @property
    def wanted(self) -> Collection[type[Event]]:
        """The kinds of event that `note` has a use for."""

    def note(self, event: Event) -> None: ...


class Watcher:
    """Gathers events and reports, keeps the score, and knows why the run ended.

    Unless it `simulates` and follows every node, its predictions are only those that a formula gives.
    """

    def __init__(
        self,
        scenario: Scenario,
        out: Path | None,
        warn: Callable[[str], None],
        roles: Collection[str] = ROLES,
        *,
        simulates: bool = True,
    ) -> None:
        self._simulates, self._is_whole = simulates, {*roles} == {*ROLES}
        self.scenario = scenario
        self.out = out
        self.reports = Reports()
        self.failures: list[str] = []
        self.signal: int | None = None
        self.is_decided = False
        """Set it to end a virtual run early, because the rest could not change what is wanted of it."""
        self.mistake: str | None = None
        """What a node found wrong with the scenario, once it had started."""
        self._senses = SENSOR in roles
        self._has_truth = scenario.has_truth and {SENSOR, ESTIMATOR} <= {*roles}
        self.board = Scoreboard(scenario.model, scenario.estimators, self._has_truth)
        self.control: ControlBoard | None = None
        if scenario.control and {SENSOR, ESTIMATOR} & {*roles}:
            with located(scenario.path):
                self.control = ControlBoard(scenario, roles)
        self.records = ESTIMATOR in roles and bool(out or scenario.settings.recording.to)
        self.pulses: list[Callable[[], None]] = []
        """Each is called several times a second in a live run."""
        self.wants_reports = False
        """Whether a pulse needs `reports` to be fresh."""
        self.changes: SimpleQueue[Change] = SimpleQueue()
        """For the emulator, from any thread."""
        self._recorder: Recorder | None = None
        self._kept: dict[int, KeptLog] = {}
        self._recording: Path | None = None
        self.tracers: list[Callable[[Event], None]] = []
        """Each is given every event, those of single packets too. Add them before the run."""
        self.readers: list[Callable[[Event], None]] = []
        """Likewise, and for these the sensors tell of every reading."""
        self._say = warn
        self._warnings: dict[str, None] = {}
        self._expected: dict[str, Expected] = {}
        self._loop_verdict: ControlVerdict | None = None
        self._folder: ResultsFolder | None = None
        with located(scenario.path):
            self.expectations = (
                Expectations(scenario) if scenario.settings.expect and self._is_whole else None
            )
            self.growth = Growth(scenario) if self._has_truth and Growth.applies_to(scenario) else None
        self._scorers: defaultdict[type[Event], list[Callable[[Event], None]]] = defaultdict(list)
        scorers: list[_Scorer | None] = [self.board, self.control, self.expectations, self.growth]
        for scorer in filter(None, scorers):
            for kind in scorer.wanted:
                self._scorers[kind].append(scorer.note)

    @property
    def tracing(self) -> bool:
        return self.records or bool(self.tracers)

    def predict(self) -> None:
        """Work out what to expect of the run, and warn of anything unstable.

        It takes no longer than a short run.
        """
        if self.scenario.is_bare:
            return
        from farstate.prediction.simulation import Effort
        from farstate.prediction.verdicts import verdicts

        effort = Effort(_SECONDS_TO_PREDICT, 2 * (self.scenario.settings.steps or 10**6))
        found = verdicts(self.scenario, effort if self._simulates and self._is_whole else None)
        for name, verdict in found.estimators.items():
            self._expected[name] = cast(Expected, {key: verdict.get(key) for key in Expected.__annotations__})
            if verdict["stable"] is False:
                self._warn(f"{name} is {verdict['advice']}")
        control = self._loop_verdict = found.control
        is_in_doubt = control and control["stable"] is None and self._simulates and not found.held
        if control and (control["stable"] is False or is_in_doubt):
            self._warn(f"the controller is {control['advice']}")
        for warning in (*found.starved, *(control["warnings"] if control else ())):
            if not any(warning in each for each in self._warnings):
                self._warn(warning)

    def open_files(self, *, patient: bool, live: bool = True) -> None:
        """Call once the scenario is known to be sound, so that a mistake in it costs no earlier results."""
        for doubt in self.scenario.doubts():
            self._warn(doubt)
        for index, log in self.scenario.logs.items() if self._senses else ():
            for doubt in log_doubts(self.scenario.model, self.scenario.sensors[index], log):
                self._warn(doubt)
        for index in self.scenario.running if self._senses else ():
            if kept := (sensor := self.scenario.sensors[index]).keep:
                inputs = bool(self.scenario.control) and not index
                self._kept[index] = KeptLog(
                    kept, self.scenario.model, sensor, self.scenario.origin, live=live, with_inputs=inputs
                )
        path = self.scenario.settings.recording.to
        if self.out:
            replaces = self.records and (
                path is None or path.resolve() != (self.out / RECORDING_FILE).resolve()
            )
            self._folder = ResultsFolder(self.scenario, self.out, patient=patient, recording=replaces)
            if self._senses and self.scenario.simulated:
                self._folder.keep_truth()
                self._scorers[Truth].append(self._folder.note)
            if self.control:
                self._folder.keep_inputs(self.control, self._warn)
            path = path or self.out / RECORDING_FILE
        if self.records and path:
            from farstate.recording.recorder import Recorder

            self._recorder = Recorder(
                self.scenario, path, self._warn, has_truth=self._has_truth, patient=not live
            )
            self._recording = path
            self.tracers.append(self._recorder.note)
            self.pulses.append(self._recorder.pulse)
            if self.control:
                self.control.followers.append(self._recorder.follow_control)

    def note(self, event: Event) -> None:
        for read in self.readers:
            read(event)
        if type(event) is Read:
            if event.sensor in self._kept:
                self._kept[event.sensor].note(event)
            return
        for score in self._scorers[type(event)]:
            score(event)
        for trace in self.tracers:
            trace(event)
        if type(event) is Notice:
            text = naming(event.text, shlex.quote(str(self._recording))) if self._recording else event.text
            self._say(text)
            if len(self._warnings) < _WARNINGS_KEPT:
                self._warnings[text] = None

    def pulse(self) -> None:
        for pulse in self.pulses:
            pulse()

    def summary(self, *, final: bool = False) -> Summary:
        summary = summarise(self.scenario, self.reports, self.board, self._expected, final)
        if self.control:
            verdict = self._loop_verdict
            summary["control"] = {
                **self.control.report(final=final),
                "predicted_cost": verdict["predicted_cost"] if verdict else None,
                "predicted_cost_error": verdict["predicted_cost_error"] if verdict else None,
                "stable": verdict["stable"] if verdict else None,
            }
        summary["runaway"] = self.growth.finding if self.growth else None
        summary["warnings"] = list(self._warnings)
        if self.expectations:
            summary["expectations"] = self.expectations.outcomes(summary, final=final)
        return summary

    def finish(self) -> Summary:
        if self.growth and self.growth.finding and not self.failures:
            # With no controller to hold it, an unstable plant does no more than was asked of it.
            if self.control:
                self.failures.append(self.growth.finding)
            else:
                self._warn(self.growth.finding)
        summary = self.summary(final=True)
        self.failures += filter(None, [log.close() for log in self._kept.values()])
        if self._recorder:
            self.failures += filter(None, [self._recorder.close()])
        self.failures += self._folder.close() if self._folder else []
        if self.out is not None:
            with self.noting_failure():
                write_json(self.out / SUMMARY_FILE, summary)
        if self.mistake:
            raise InputError(self.mistake)
        return summary

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        try:
            yield
        except RunError as error:
            self.failures.append(str(error))

    def _warn(self, text: str) -> None:
        self.note(Notice(text))

    def interrupt(self, number: int) -> None:
        self.signal = number
