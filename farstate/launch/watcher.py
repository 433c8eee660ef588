"""Following a run, however it is driven."""

import json
import signal
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING

from channel_emulator.change import Change
from farstate.assembly import BUILDERS, ESTIMATOR, SENSOR
from farstate.conditions import conditions_of
from farstate.design import control_verdict, verdicts
from farstate.scenario import Scenario
from farstate.scoring import Scoreboard
from farstate.summary import summarise
from runtime.core import Event, Notice, Report
from runtime.errors import InputError
from runtime.line_file import LineFile
from runtime.recording.layout import part_path, parts_of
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
        roles: Collection[str] = tuple(BUILDERS),
    ) -> None:
        self.scenario = scenario
        self.out = out
        self.reports: dict[str, Report] = {}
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
        self._verdicts: dict[str, Report] = {}
        self._truth_file: LineFile | None = None

    @property
    def tracing(self) -> bool:
        return self.records or bool(self.tracers)

    def predict(self) -> None:
        """Work out what theory expects of the run, and warn of anything unstable."""
        self._verdicts = verdicts(self.scenario)
        for name, verdict in self._verdicts.items():
            if verdict["stable"] is False:
                self._warn(f"{name} is {verdict['advice']}")
        control = control_verdict(self.scenario, conditions_of(self.scenario))
        if control and not control["stable"]:
            self._warn(f"the controller is {control['advice']}")

    def open_files(self, *, patient: bool, live: bool = True) -> None:
        """Call once the scenario is known to be sound, so that a mistake in it costs no earlier results."""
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
        try:
            out.mkdir(parents=True, exist_ok=True)
            (out / SUMMARY_FILE).unlink(missing_ok=True)
            for number in parts_of(out / RECORDING_FILE) if with_recording else ():
                part_path(out / RECORDING_FILE, number).unlink()
        except OSError as error:
            raise InputError(f"--out: cannot use the folder {out}: {error.strerror}") from None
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

    def summary(self, *, final: bool = False) -> Report:
        return summarise(self.scenario, self.reports, self.board, self._verdicts, final)

    def finish(self) -> Report:
        if self._recorder:
            self.failures += filter(None, [self._recorder.close()])
        if self._truth_file:
            self._truth_file.close()
            self.failures += filter(None, [self._truth_file.problem()])
        summary = self.summary(final=True)
        if self.out is not None:
            try:
                (self.out / SUMMARY_FILE).write_text(json.dumps(summary, indent=2) + "\n")
            except OSError as error:
                self.failures.append(f"{self.out / SUMMARY_FILE}: cannot write it: {error.strerror}")
        return summary

    def _warn(self, text: str) -> None:
        self.note(Notice(text))

    def interrupt(self, number: int) -> None:
        self.signal = number


@contextmanager
def on_stop_signal(handler: Callable[[int], None]) -> Iterator[None]:
    """Turn Ctrl-C, SIGTERM and a closed terminal into a call, so that the run can end in good order."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:  # under nohup
        numbers.remove(signal.SIGHUP)
    previous = {number: signal.signal(number, lambda caught, _: handler(caught)) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
