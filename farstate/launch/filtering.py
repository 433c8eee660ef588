"""`farstate filter`: the estimators over a log, with no network."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from estimator_node.report import PacketCounts
from farstate.assembly.calibration import claims_of
from farstate.assembly.estimator import build_bank
from farstate.assembly.sensor import build_sender, logged_inputs
from farstate.scenario.scenario import Scenario
from runtime.arrays import Array
from runtime.core import Event, Notice
from runtime.errors import InputError, located
from runtime.estimation.estimator import USED
from runtime.tables.log import Log, LogReport
from runtime.wire.messages import Data, Samples
from sensor_node.sources.table import log_readings

_RESERVED = ("step", "arrival", "applied", "applied_arrival")


class LogFilter:
    """Reads and checks everything when it is made, so that a mistake comes before the first row of output."""

    def __init__(self, scenario: Scenario, path: Path) -> None:
        model, control = scenario.model, scenario.control
        self._log = log = scenario.sensors[0].read_log(path, model)
        self._readings = [log_readings(model, sensor, log) for sensor in scenario.sensors]
        for name in (*model.outputs, *model.inputs):
            column = next((s.column(name) for s in scenario.sensors if name in s.columns), name)
            if column.lower() in _RESERVED:
                raise InputError(
                    f"{scenario.path}: the column {column!r} has its own meaning in a log; "
                    "name another in sensor.columns"
                )
        if control and control.plans(model):
            raise InputError(
                f"{scenario.path}: control: a log's inputs are those that acted, so horizon, on_loss and lag "
                "do not apply to it; remove [control] to filter it"
            )
        self._arrivals = _steps(log, "arrival", log.steps)
        self._acknowledgements = _acknowledgements(log) if model.inputs else {}
        has_inputs = any(log.table.has(scenario.sensors[0].column(name)) for name in model.inputs)
        self._acknowledges = [sensor.ack for sensor in scenario.sensors]
        with located(scenario.path):
            self._bank = build_bank(scenario, log.length, acknowledged=bool(self._acknowledgements))
            self._bank.claims = claims_of(scenario)
            self._senders = [build_sender(scenario, index) for index in range(len(scenario.sensors))]
            self._inputs: Array | None
            if (
                control
                and not has_inputs
                and (control.constant is not None or isinstance(control.source, Path))
                and not control.has_feedback
            ):
                self._inputs = np.clip(control.schedule(model), *control.bounds(model))
            else:
                self._inputs = logged_inputs(scenario, log) if model.inputs else None

    def events(self) -> Iterator[Event]:
        """The log is what the sensor read. Its packets are made as in a run, and arrive as the log says."""
        yield from map(Notice, self._log.doubts())
        rows_by_step = self._log.rows_by_step()
        lost_inputs = {
            step for known in self._acknowledgements.values() for step, applied in known if not applied
        }
        in_flight: defaultdict[float, list[tuple[int, Data]]] = defaultdict(list)
        for step in range(self._log.length):
            rows = rows_by_step.get(step, [])
            for index, sender in enumerate(self._senders):
                for message in sender.step(step, list(self._readings[index][rows])):
                    arrival = self._arrivals[
                        rows[message.samples[-1].reading if isinstance(message, Samples) else -1]
                    ]
                    if arrival < self._log.length:
                        in_flight[arrival].append((index, message))
                    elif arrival < math.inf:
                        self._bank.refuse("after_end")
            for index, message in in_flight.pop(step, ()):
                if self._bank.deliver(message) == USED and self._acknowledges[index]:
                    self._senders[index].delivered(message)
            for earlier, applied in self._acknowledgements.get(step, ()):
                self._bank.acknowledge(earlier, applied)
            published = self._bank.publish(step)
            if self._inputs is not None:
                u = self._inputs[min(step, len(self._inputs) - 1)]
                self._bank.command(step, u)
                self._senders[0].applied(step, u * (step not in lost_inputs))
            yield from self._bank.take_notices()
            yield published

    def report(self) -> tuple[LogReport, dict[str, PacketCounts]]:
        return self._log.report(), self._bank.report()


def _steps(log: Log, column: str, earliest: list[int]) -> list[float]:
    """A column of arrival steps. A blank, or no such column, means the earliest; `inf` means never."""
    if not log.table.has(column):
        return list(earliest)
    steps = []
    for row, (value, least) in enumerate(zip(log.table.numbers(column).tolist(), earliest, strict=True)):
        if not math.isnan(value) and (value < least or not (value == math.inf or value.is_integer())):
            raise log.table.fault(row, column, f"a whole step, {least} or later, or inf for never")
        steps.append(least if math.isnan(value) else value)
    return steps


def _acknowledgements(log: Log) -> dict[float, list[tuple[int, bool]]]:
    """(k, v[k]) pairs, by the step at which they become known."""
    known: defaultdict[float, list[tuple[int, bool]]] = defaultdict(list)
    if log.table.has("applied"):
        arrivals = _steps(log, "applied_arrival", [step + 1 for step in log.steps])
        for row, applied in enumerate(log.table.flags("applied")):
            if applied is not None:
                known[arrivals[row]].append((log.steps[row], applied))
    return known
