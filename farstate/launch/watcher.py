"""Following a run, however it is driven."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING

from channel_emulator.change import Change
from farstate.assembly.conditions import conditions_of
from farstate.prediction.results import Verdict
from farstate.scenario.scenario import Scenario
from farstate.scoring.results import Summary
from farstate.scoring.scoreboard import Scoreboard
from farstate.scoring.summary import Reports, summarise
from runtime.core import ESTIMATOR, ROLES, SENSOR, Event, Notice
from runtime.errors import InputError, RunError
from runtime.files.folder import preparing, write_json
from runtime.files.line_file import LineFile
from runtime.files.mcap.layout import part_path, parts_of
from runtime.tables.writer import csv_line
from sensor_node.core import Truth

if TYPE_CHECKING:
    from farstate.recording.recorder import Recorder

ESTIMATES_FILE = "estimates.csv"
TRUTH_FILE = "true_states.csv"
SUMMARY_FILE = "summary.json"
RECORDING_FILE = "recording.mcap"


class Watcher:
    """Gathers events and reports, keeps the score, and knows why the run ended."""

    def __init__(
        self,
        scenario: Scenario,
        out: Path | None,
        warn: Callable[[str], None],
        roles: Collection[str] = ROLES,
    ) -> None:
        self.scenario = scenario
        self.out = out
        self.reports = Reports()
        self.failures: list[str] = []
        self.signal: int | None = None
        self.mistake: str | None = None
        """What a node found wrong with the scenario, once it had started."""
        self._senses = SENSOR in roles
        self._has_truth = scenario.has_truth and {SENSOR, ESTIMATOR} <= {*roles}
        self.board = Scoreboard(scenario.model, scenario.estimators, self._has_truth)
        self.records = ESTIMATOR in roles and bool(out or scenario.settings.recording.to)
        self.pulses: list[Callable[[], None]] = []
        """Each is called several times a second in a live run."""
        self.wants_reports = False
        """Whether a pulse needs `reports` to be fresh."""
        self.changes: SimpleQueue[Change] = SimpleQueue()
        """For the emulator, from any thread."""
        self._recorder: Recorder | None = None
        self.tracers: list[Callable[[Event], None]] = []
        """Each is given every event, those of single packets too. Add them before the run."""
        self._say = warn
        self._verdicts: dict[str, Verdict] = {}
        self._truth_file: LineFile | None = None

    @property
    def tracing(self) -> bool:
        return self.records or bool(self.tracers)

    def predict(self) -> None:
        """Work out what theory expects of the run, and warn of anything unstable."""
        from farstate.prediction.design import control_verdict, verdicts

        self._verdicts = verdicts(self.scenario)
        for name, verdict in self._verdicts.items():
            if verdict["stable"] is False:
                self._warn(f"{name} is {verdict['advice']}")
        control = control_verdict(self.scenario, conditions_of(self.scenario))
        if control and not control["stable"]:
            self._warn(f"the controller is {control['advice']}")

    def open_files(self, *, patient: bool, live: bool = True) -> None:
        """Call once the scenario is known to be sound, so that a mistake in it costs no earlier results."""
        for doubt in self.scenario.doubts():
            self._warn(doubt)
        for log in self.scenario.logs.values() if self._senses else ():
            for doubt in log.doubts():
                self._warn(doubt)
        path = self.scenario.settings.recording.to
        if self.out:
            self._open_folder(
                self.out,
                patient,
                with_recording=self.records
                and (path is None or path.resolve() != (self.out / RECORDING_FILE).resolve()),
            )
            path = path or self.out / RECORDING_FILE
        if self.records and path:
            from farstate.recording.recorder import Recorder

            self._recorder = Recorder(
                self.scenario, path, self._warn, has_truth=self._has_truth, patient=not live
            )
            self.tracers.append(self._recorder.note)
            self.pulses.append(self._recorder.pulse)

    def _open_folder(self, out: Path, patient: bool, with_recording: bool) -> None:
        with preparing(out):
            (out / SUMMARY_FILE).unlink(missing_ok=True)
            for number in parts_of(out / RECORDING_FILE) if with_recording else ():
                part_path(out / RECORDING_FILE, number).unlink()
        if self._senses and self.scenario.simulated:
            model = self.scenario.model
            header = ["step", *model.states, *model.targets]
            self._truth_file = LineFile(out / TRUTH_FILE, csv_line(header), patient=patient)

    def note(self, event: Event) -> None:
        self.board.note(event)
        for trace in self.tracers:
            trace(event)
        if isinstance(event, Notice):
            self._say(event.text)
        elif self._truth_file and isinstance(event, Truth):
            self._truth_file.put(csv_line([event.step, *event.values.tolist()]))

    def pulse(self) -> None:
        for pulse in self.pulses:
            pulse()

    def summary(self, *, final: bool = False) -> Summary:
        return summarise(self.scenario, self.reports, self.board, self._verdicts, final)

    def finish(self) -> Summary:
        if self._recorder:
            self.failures += filter(None, [self._recorder.close()])
        if self._truth_file:
            self._truth_file.close()
            self.failures += filter(None, [self._truth_file.problem()])
        summary = self.summary(final=True)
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
