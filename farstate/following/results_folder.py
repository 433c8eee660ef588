"""The files that a run writes under --out as it goes."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from farstate.scenario.scenario import Scenario
from farstate.scoring.control import ControlBlock, ControlBoard
from runtime.core import Event
from runtime.files.folder import preparing
from runtime.files.line_file import LineFile
from runtime.files.mcap.layout import part_path, parts_of
from runtime.tables.writer import csv_line
from sensor_node.core import Truth

ESTIMATES_FILE = "estimates.csv"
TRUTH_FILE = "true_states.csv"
INPUTS_FILE = "inputs.csv"
SUMMARY_FILE = "summary.json"
RECORDING_FILE = "recording.mcap"


class ResultsFolder:
    """It replaces what an earlier run left, but never a file that the scenario reads."""

    def __init__(self, scenario: Scenario, out: Path, *, patient: bool, recording: bool) -> None:
        self._scenario, self._out, self._patient = scenario, out, patient
        self._truth: LineFile | None = None
        self._inputs: LineFile | None = None
        with preparing(out):
            (out / SUMMARY_FILE).unlink(missing_ok=True)
            for number in parts_of(out / RECORDING_FILE) if recording else ():
                part_path(out / RECORDING_FILE, number).unlink()

    def keep_truth(self) -> None:
        model = self._scenario.model
        self._truth = LineFile(
            self._out / TRUTH_FILE, csv_line(["step", *model.states, *model.targets]), patient=self._patient
        )

    def keep_inputs(self, board: ControlBoard, warn: Callable[[str], None]) -> None:
        path, control = self._out / INPUTS_FILE, self._scenario.control
        assert control is not None
        read = [control.source, *(control.reference.places if control.reference else ())]
        if any(isinstance(file, Path) and file.resolve() == path.resolve() for file in read):
            warn(f"{path} is read by this scenario, so the applied inputs are not written over it")
            return
        inputs = self._scenario.model.inputs
        header = ["step", "time", *(f"{name}_{what}" for what in ("commanded", "applied") for name in inputs)]
        header += [*(f"{name}_reference" for name in board.names), "cost"]
        self._inputs = LineFile(path, csv_line(header), patient=self._patient)
        board.followers.append(self._write_inputs)

    def note(self, event: Event) -> None:
        if self._truth and isinstance(event, Truth):
            self._truth.put(csv_line([event.step, *event.values.tolist()]))

    def close(self) -> list[str]:
        """Says what could not be written."""
        files = list(filter(None, [self._truth, self._inputs]))
        for file in files:
            file.close()
        return list(filter(None, (file.problem() for file in files)))

    def _write_inputs(self, block: ControlBlock) -> None:
        assert self._inputs is not None
        rows = np.column_stack([block.commanded, block.applied, block.reference, block.cost]).tolist()
        for step, row in zip(block.steps.tolist(), rows, strict=True):
            time = round(step * self._scenario.model.dt, 9)
            self._inputs.put(csv_line([step, time, *(None if value != value else value for value in row)]))
