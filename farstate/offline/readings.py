"""All the readings of a log or a recording, for work that looks at them together."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

import numpy as np

from estimator_node.bank import Published, PublishedBlock
from farstate.assembly.conditions import conditions_of
from farstate.assembly.sensor import logged_inputs
from farstate.recording.readings import recorded_readings, recorded_streams
from farstate.scenario.scenario import Scenario, load_scenario
from runtime import limits
from runtime.arrays import Array
from runtime.core import Event, Notice
from runtime.devices.places import Topic, stream_of, topic_pattern
from runtime.devices.position import Origin
from runtime.errors import InputError, located
from runtime.estimation.series import Series, variances_of
from runtime.files.mcap.reader import Recording, is_recording
from runtime.tables.log import Log, as_stream
from runtime.tables.records import TOPIC
from runtime.tables.series import by_series, selected
from sensor_node.sources.table import log_doubts, log_origin, log_readings, log_truth, with_silences

_RESERVED = ("step", "arrival", "applied", "applied_arrival")


@dataclass(frozen=True, eq=False)
class Readings:
    scenario: Scenario
    series: Series
    first: int = 0
    """The step at which the series begins."""
    truth: Array | None = None
    doubts: list[str] = field(default_factory=list)
    log: Log | None = None
    """The first sensor's."""
    stream: str | None = None
    shift: int = 0
    """As in a `Log`."""
    origin: Origin | None = None
    """Of its position, if it has one."""

    @property
    def applied_probability(self) -> float:
        return conditions_of(self.scenario).applied_probability


def read_readings(scenario: Path | None, path: Path | None) -> list[Readings]:
    """One for each stream, if it is of a fleet.

    `path` is a log or a recording. Without it, each sensor's own log is read.
    """
    if path and is_recording(path) and "fleet" in Recording(path).about:
        loaded, streams, doubts = recorded_streams(path, scenario)
        return [
            Readings(loaded, series, doubts=doubts, stream=name, shift=shift, origin=origin)
            for name, shift, series, origin in streams
        ]
    if path and is_recording(path):
        found = Readings(*recorded_readings(path, scenario))
        found.scenario.need_matrices("an estimate")
        return [replace(found, origin=found.scenario.origin)]
    assert scenario is not None
    return logged_readings(load_scenario(scenario), path)


def logged_readings(scenario: Scenario, path: Path | None) -> list[Readings]:
    scenario.need_matrices("an estimate")
    if path:
        return [of_logs(scenario, [log] * len(scenario.sensors)) for log in whole_logs(scenario, path)]
    if not all(isinstance(sensor.source, Path) for sensor in scenario.sensors):
        raise InputError(
            f"{scenario.path}: its sensors' sources are not all logs, so name a log or a recording"
        )
    if scenario.settings.fleet:
        return logged_readings(scenario, cast(Path, scenario.sensors[0].source))
    return [of_logs(scenario, [*scenario.logs.values()])]


def labelled(events: Iterable[Event], stream: str | None, shift: int) -> Iterator[Event]:
    """As a fleet would give them."""
    for event in events:
        if stream and isinstance(event, Published | PublishedBlock):
            event.step, event.stream = event.step + shift, stream
        yield Notice(f"stream {stream!r}: {event.text}") if stream and isinstance(event, Notice) else event


def of_logs(scenario: Scenario, logs: Sequence[Log]) -> Readings:
    """There is a log for each sensor."""
    told = [(sensor, log) for sensor, log in zip(scenario.sensors, logs, strict=True) if sensor.truth]
    truth = log_truth(scenario.model, *told[0]) if told else None
    doubts = doubts_of(scenario, logs)
    series = series_of(scenario, logs)
    if truth is not None:
        truth = np.pad(truth, ((0, len(series) - len(truth)), (0, 0)), constant_values=np.nan)
    return Readings(
        scenario, series, 0, truth, doubts, logs[0], logs[0].stream, logs[0].shift, origin_of(scenario, logs)
    )


def origin_of(scenario: Scenario, logs: Sequence[Log]) -> Origin | None:
    pairs = zip(scenario.sensors, logs, strict=True)
    return next((log_origin(scenario.model, sensor, log) for sensor, log in pairs if sensor.position), None)


def doubts_of(scenario: Scenario, logs: Sequence[Log]) -> list[str]:
    pairs = zip(scenario.sensors, logs, strict=True)
    return [*dict.fromkeys(doubt for pair in pairs for doubt in log_doubts(scenario.model, *pair))]


def whole_logs(scenario: Scenario, path: Path) -> list[Log]:
    """Of a file that has the columns of every sensor. For a fleet there is one for each stream."""
    scenario.need_matrices("an estimate")
    model, first = scenario.model, scenario.sensors[0]
    for name in (*model.outputs, *model.inputs):
        column = next((s.column(name) for s in scenario.sensors if name in s.columns), name)
        if column.lower() in _RESERVED:
            raise InputError(
                f"{scenario.path}: the column {column!r} has its own meaning in a log; name another in "
                "sensor.columns"
            )
    if any(sensor.where != first.where for sensor in scenario.sensors):
        raise InputError(
            f"{scenario.path}: its sensors differ in where; name the log as each one's source, and use "
            "run or smooth"
        )
    columns = {name: each.column(name) for each in scenario.sensors for name in each.outputs or model.outputs}
    sensor = first.model_copy(update={"outputs": None, "columns": first.columns | columns})

    def filled(log: Log) -> Log:
        for each in scenario.sensors:
            log = with_silences(model, each, log)
        return log

    if not (fleet := scenario.settings.fleet):
        return [filled(sensor.read_log(path, model))]
    table = selected(sensor.read_table(path, model), sensor.where)
    if fleet.stream:
        parts = by_series(table, fleet.stream)
    elif isinstance(first.source, Topic) and table.has(TOPIC):
        found = (
            (topic_pattern(first.source.name).fullmatch(topic), part)
            for topic, part in by_series(table, TOPIC).items()
        )
        parts = {stream_of(match): part for match, part in found if match}
    else:
        parts = {path.stem: table}
    if not parts:
        raise InputError(f"{path}: none of its topics matches sensor.source")
    return [filled(as_stream(sensor.read_log(path, model, part), name)) for name, part in parts.items()]


def inputs_of(scenario: Scenario, log: Log) -> Array | None:
    """A row for each step, the last of which holds: the log's own, or else those that [control] schedules."""
    model, control = scenario.model, scenario.control
    has_inputs = any(log.table.has(scenario.sensors[0].column(name)) for name in model.inputs)
    with located(scenario.path):
        if (
            control
            and not has_inputs
            and (control.constant is not None or isinstance(control.source, Path))
            and not control.has_feedback
        ):
            if control.plans(model):
                raise InputError(
                    "control: with horizon, on_loss or lag, the log needs a column for each input"
                )
            return np.clip(control.schedule(model), *control.bounds(model))
        return logged_inputs(scenario, log) if model.inputs else None


def series_of(scenario: Scenario, logs: Sequence[Log]) -> Series:
    """The sensors' first readings of a step make one row, their second ones the next, and so on."""
    model, length = scenario.model, max(log.length for log in logs)
    counts = np.zeros(length, np.int64)
    for log in logs:
        counts[: log.length] = np.maximum(counts[: log.length], np.diff(log.starts))
    starts, m = np.append(0, np.cumsum(counts)), len(model.outputs)
    has_deviations = any(sensor.std for sensor in scenario.sensors)
    rows = np.full((starts[-1], 2 * m if has_deviations else m), np.nan)
    for sensor, log in zip(scenario.sensors, logs, strict=True):
        values, steps = log_readings(model, sensor, log), log.steps[log.order]
        if log.table.has("arrival"):
            values[log.table.numbers("arrival") == np.inf] = np.nan
        places = starts[steps] + np.arange(len(steps)) - log.starts[steps]
        for column in range(values.shape[1]):
            if sensor.measures(model.outputs[column % m]):
                rows[places, column] = values[log.order, column]
    readings = np.where(np.abs(rows[:, :m]) <= limits.MAGNITUDE, rows[:, :m], np.nan)
    given, applied = inputs_of(scenario, logs[0]), None
    inputs = (
        np.zeros((length, len(model.inputs)))
        if given is None
        else given[np.minimum(np.arange(length), len(given) - 1)]
    )
    if model.inputs and logs[0].table.has("applied"):
        applied = np.full(length, np.nan)
        applied[logs[0].steps] = np.array(logs[0].table.flags("applied"), float)
    return Series(readings, starts, inputs, variances_of(rows[:, m:]) if rows.shape[1] > m else None, applied)
