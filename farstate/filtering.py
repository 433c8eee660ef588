"""`farstate filter`: the estimators over a log, with no network."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from estimator_node.controller import ControlLaw
from farstate.assembly import build_bank, logged_inputs
from farstate.scenario import Scenario
from runtime.core import Event, Report
from runtime.errors import located
from runtime.tables.log import Log
from runtime.wire.messages import Sample, Samples
from sensor_node.sources.table import log_readings


class LogFilter:
    """Reads and checks everything when it is made, so that a mistake comes before the first row of output."""

    def __init__(self, scenario: Scenario, path: Path) -> None:
        model, control = scenario.model, scenario.control
        self._log = log = scenario.sensor.read_log(path, model)
        self._readings = log_readings(model, scenario.sensor, log)
        self._arrivals = _steps(log, "arrival", log.steps)
        self._acknowledgements = _acknowledgements(log) if model.inputs else {}
        has_inputs = any(log.table.has(scenario.sensor.column(name)) for name in model.inputs)
        with located(scenario.path):
            self._bank = build_bank(scenario)
            self._law: ControlLaw | None
            if control and not has_inputs and not control.has_feedback:
                self._law = control.law(model)
            else:
                self._law = logged_inputs(scenario, log) if model.inputs else None

    def events(self) -> Iterator[Event]:
        rows = self._log.rows_by_step()
        in_flight: defaultdict[float, list[Samples]] = defaultdict(list)
        for step in range(self._log.length):
            for index, row in enumerate(rows.get(step, ())):
                if not np.isnan(self._readings[row]).all():
                    in_flight[self._arrivals[row]].append(
                        Samples((Sample(step, index, self._readings[row]),))
                    )
            for message in in_flight.pop(step, ()):
                self._bank.deliver(message)
            for earlier, applied in self._acknowledgements.get(step, ()):
                self._bank.acknowledge(earlier, applied)
            published = self._bank.publish(step)
            if self._law:
                self._bank.command(step, self._law(next(iter(published.estimates.values()))))
            yield from self._bank.take_notices()
            yield published

    def report(self) -> Report:
        return {"source": self._log.report(), "estimators": self._bank.report()}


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
