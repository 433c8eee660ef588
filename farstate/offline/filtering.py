"""`farstate filter`: the estimators over a log, with no network."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from estimator_node.bank import PublishedBlock
from estimator_node.health import STEPS_BETWEEN_CHECKS, Health
from estimator_node.report import PacketCounts
from farstate.assembly.calibration import claims_of
from farstate.assembly.estimator import build_bank
from farstate.assembly.sensor import build_sender
from farstate.offline.readings import doubts_of, inputs_of, series_of
from farstate.scenario.scenario import Scenario
from runtime import limits
from runtime.arrays import Array
from runtime.core import Event, Notice
from runtime.errors import InputError, located
from runtime.estimation.blocks import run_block
from runtime.estimation.estimator import USED
from runtime.tables.log import Log, LogReport, Steps
from runtime.wire.messages import Data, Samples
from sensor_node.sources.table import log_readings
from sensor_node.triggers import Periodic

_STEPS_AT_ONCE = 200 * STEPS_BETWEEN_CHECKS


class LogFilter:
    """Reads and checks everything when it is made, so that a mistake comes before the first row of output."""

    def __init__(self, scenario: Scenario, log: Log) -> None:
        scenario = scenario.without_rounding()
        model, control, sensors = scenario.model, scenario.control, scenario.sensors
        self.log, self._scenario = log, scenario
        self._readings = [log_readings(model, sensor, log) for sensor in sensors]
        if control and control.plans(model):
            raise InputError(
                f"{scenario.path}: control: a log's inputs are those that acted, so horizon, on_loss and lag "
                "do not apply to it; remove [control] to filter it"
            )
        if model.D.any() and log.table.has("applied"):
            raise InputError(
                f"{log.table.path}: with D, give the inputs as they acted, and no column 'applied'"
            )
        self._arrivals = _steps(log, "arrival", log.steps)
        self._acknowledgements = _acknowledgements(log) if model.inputs else {}
        self._inputs = inputs_of(scenario, log)
        with located(scenario.path):
            self._bank = build_bank(scenario, log.length, acknowledged=bool(self._acknowledgements))
            self._bank.claims = claims_of(scenario)
            self._senders = [build_sender(scenario, index) for index in range(len(sensors))]
        self._health = Health(
            self._bank.estimators, not any(sensor.trigger.watches_error for sensor in sensors)
        )

    def events(self) -> Iterator[Event]:
        yield from map(Notice, doubts_of(self._scenario, [self.log] * len(self._senders)))
        yield from self._in_blocks() if self._is_plain() else self._step_by_step()

    def report(self) -> tuple[LogReport, dict[str, PacketCounts]]:
        return self.log.report(), self._bank.report()

    def _is_plain(self) -> bool:
        """Whether every reading goes straight to every estimator, so that no packets need be made."""
        scenario = self._scenario
        return (
            all(
                s.send == "measurement" and s.window == 1 and s.trigger == Periodic()
                for s in scenario.sensors
            )
            and all(estimator.runs_in_blocks for estimator in self._bank.estimators.values())
            and not (
                scenario.model.targets or self._acknowledgements or (self._arrivals > self.log.steps).any()
            )
            and not any((np.abs(readings) > limits.MAGNITUDE).any() for readings in self._readings)
        )

    def _in_blocks(self) -> Iterator[Event]:
        series, estimators = series_of(self._scenario, [self.log] * len(self._senders)), self._bank.estimators
        yield from map(Notice, self._bank.prior_check.look_at(series))
        outputs = series.readings.shape[1]
        for estimator in estimators.values():
            estimator.used = sum(
                int((~np.isnan(each[:, :outputs]).all(axis=1)).sum()) for each in self._readings
            )
        for first in range(0, len(series), _STEPS_AT_ONCE):
            part = series.part(first, first + _STEPS_AT_ONCE)
            blocks = {name: run_block(estimator.buffer, part) for name, estimator in estimators.items()}
            yield PublishedBlock(first, blocks)
            yield from self._health.check_block(first, {name: block.totals for name, block in blocks.items()})

    def _step_by_step(self) -> Iterator[Event]:
        """The log is what the sensor read. Its packets are made as in a run, and arrive as the log says."""
        lost_inputs = {
            step for known in self._acknowledgements.values() for step, applied in known if not applied
        }
        in_flight: defaultdict[float, list[tuple[int, Data]]] = defaultdict(list)
        for step in range(self.log.length):
            rows = self.log.rows_at(step)
            if self._inputs is not None:
                u = self._inputs[min(step, len(self._inputs) - 1)]
                self._bank.command(step, u)
                self._senders[0].applied(step, u * (step not in lost_inputs))
            for index, sender in enumerate(self._senders):
                for message in sender.step(step, list(self._readings[index][rows])):
                    arrival = self._arrivals[
                        rows[message.samples[-1].reading if isinstance(message, Samples) else -1]
                    ]
                    if arrival < self.log.length:
                        in_flight[arrival].append((index, message))
                    elif arrival < math.inf:
                        self._bank.refuse("after_end")
            for index, message in in_flight.pop(step, ()):
                if self._bank.deliver(message) == USED and self._scenario.sensors[index].ack:
                    self._senders[index].delivered(message)
            for earlier, applied in self._acknowledgements.get(step, ()):
                self._bank.acknowledge(earlier, applied)
            published = self._bank.publish(step)
            yield from self._bank.take_notices()
            yield published
            if step + 1 == self.log.length or not (step + 1) % STEPS_BETWEEN_CHECKS:
                yield from self._health.check(step)


def _steps(log: Log, column: str, earliest: Steps) -> Array:
    """A column of arrival steps. A blank, or no such column, means the earliest; `inf` means never."""
    values = log.table.numbers(column) if log.table.has(column) else np.full(len(earliest), np.nan)
    values -= log.shift * (values >= log.shift)  # for a fleet, either count of steps will do
    values = np.where(np.isnan(values), earliest, values)
    if (is_wrong := (values < earliest) | (values != np.rint(values))).any():
        row = int(is_wrong.argmax())
        raise log.table.fault(row, column, f"a whole step, {earliest[row]} or later, or inf for never")
    return values


def _acknowledgements(log: Log) -> dict[float, list[tuple[int, bool]]]:
    """(k, v[k]) pairs, by the step at which they become known."""
    known: defaultdict[float, list[tuple[int, bool]]] = defaultdict(list)
    if log.table.has("applied"):
        arrivals = _steps(log, "applied_arrival", log.steps + 1)
        for row, applied in enumerate(log.table.flags("applied")):
            if applied is not None:
                known[arrivals[row]].append((int(log.steps[row]), applied))
    return known
