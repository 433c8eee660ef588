"""Following a run, however it is driven."""

import json
import signal
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from farstate.assembly import BUILDERS, ESTIMATOR, SENSOR
from farstate.conditions import conditions_of
from farstate.design import control_verdict, verdicts
from farstate.scenario import Scenario
from farstate.scoring import Scoreboard
from farstate.summary import summarise
from runtime.core import Event, Notice, Report
from runtime.errors import InputError
from runtime.line_file import LineFile
from runtime.tables.writer import csv_line
from sensor_node.core import Truth

ESTIMATES_FILE = "estimates.csv"
TRUTH_FILE = "true_states.csv"
SUMMARY_FILE = "summary.json"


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
        simulated = SENSOR in roles and scenario.simulated
        self.board = Scoreboard(
            scenario.model, scenario.estimators, scenario.has_truth and {SENSOR, ESTIMATOR} <= {*roles}
        )
        self.tracers: list[Callable[[Event], None]] = []
        """Each is given every event, those of single packets too. Add them before the run."""
        self._warn = warn
        self._verdicts: dict[str, Report] = {}
        self._simulated = simulated
        self._truth_file: LineFile | None = None

    @property
    def tracing(self) -> bool:
        return bool(self.tracers)

    def predict(self) -> None:
        """Work out what theory expects of the run, and warn of anything unstable."""
        self._verdicts = verdicts(self.scenario)
        for name, verdict in self._verdicts.items():
            if verdict["stable"] is False:
                self._warn(f"{name} is {verdict['advice']}")
        control = control_verdict(self.scenario, conditions_of(self.scenario))
        if control and not control["stable"]:
            self._warn(f"the controller is {control['advice']}")

    def open_folder(self, *, patient: bool) -> None:
        """Call once the scenario is known to be sound, so that a mistake in it costs no earlier results."""
        if self.out is None:
            return
        try:
            self.out.mkdir(parents=True, exist_ok=True)
            (self.out / SUMMARY_FILE).unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"--out: cannot use the folder {self.out}: {error.strerror}") from None
        if self._simulated:
            model = self.scenario.model
            header = ["step", *model.states, *model.targets]
            self._truth_file = LineFile(self.out / TRUTH_FILE, csv_line(header), patient=patient)

    def note(self, event: Event) -> None:
        self.board.note(event)
        for trace in self.tracers:
            trace(event)
        if isinstance(event, Notice):
            self._warn(event.text)
        elif self._truth_file and isinstance(event, Truth):
            self._truth_file.put(csv_line([event.step, *event.values.tolist()]))

    def finish(self) -> Report:
        if self._truth_file:
            self._truth_file.close()
            self.failures += filter(None, [self._truth_file.problem()])
        summary = summarise(self.scenario, self.reports, self.board, self._verdicts)
        if self.out is not None:
            try:
                (self.out / SUMMARY_FILE).write_text(json.dumps(summary, indent=2) + "\n")
            except OSError as error:
                self.failures.append(f"{self.out / SUMMARY_FILE}: cannot write it: {error.strerror}")
        return summary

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
