"""A log file as a source, with its truth if there is any."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import SECOND
from runtime.devices.holding import held_from
from runtime.devices.position import OUTPUTS, Origin, to_metres
from runtime.errors import InputError
from runtime.model.model import Model, state_turns
from runtime.tables.filling import filled
from runtime.tables.log import Log, LogReport
from runtime.tables.table import Table, listed
from sensor_node.settings import SensorSettings
from sensor_node.sources.source import Observation


class TableSource:
    def __init__(self, model: Model, settings: SensorSettings, log: Log, inputs: Array | None = None) -> None:
        self._inputs = inputs
        self._report = log.report()
        self._log = log
        self._readings = log_readings(model, settings, log)
        self._truth = log_truth(model, settings, log)

    def observe(self, step: int) -> Observation:
        readings = list(self._readings[self._log.rows_at(step)])
        truth = self._truth[step] if step < len(self._truth) else None
        return Observation(
            readings, truth, None if self._inputs is None else self._inputs[min(step, len(self._inputs) - 1)]
        )

    def drive(self, u: Array) -> None:
        """A log has already happened."""

    def report(self) -> LogReport:
        return self._report


def log_readings(model: Model, settings: SensorSettings, log: Log) -> Array:
    """A reading for each row of the log. With `std`, the deviations follow the values."""
    readings = _as_written(model, settings, log)
    if places := settings.fix_places(model):
        to_metres(readings, places, log_origin(model, settings, log))
    if not settings.std:
        return readings
    blank = np.full(len(readings), np.nan)
    own = [log.table.numbers(settings.std[name]) if name in settings.std else blank for name in model.outputs]
    return np.column_stack([readings, *own])


def log_origin(model: Model, settings: SensorSettings, log: Log) -> Origin | None:
    """For a sensor with a position."""
    return settings.origin or to_metres(
        _as_written(model, settings, log)[log.order], settings.fix_places(model), None
    )


def _as_written(model: Model, settings: SensorSettings, log: Log) -> Array:
    readings = np.full((len(log.steps), len(model.outputs)), np.nan)
    for index, output in enumerate(model.outputs):
        if settings.measures(output):
            readings[:, index] = log.table.numbers(settings.column(output))
    settings.screen(model).blank(readings)
    return readings


def with_silences(model: Model, settings: SensorSettings, log: Log, length: int = 0) -> Log:
    """With a row for each step that its silence speaks for, up to its own end or to `length`."""
    if not (most := settings.holds_for(model.dt)):
        return log
    sources, readings = {}, log_readings(model, settings, log)
    for name in settings.outputs or model.outputs:
        rows = log.order[np.fromiter(map(bool, log.table.cells(settings.column(name))), bool)[log.order]]
        held = held_from(
            log.steps[rows],
            ~np.isnan(readings[rows, model.outputs.index(name)]),
            max(length, log.length),
            most,
        )
        for column in filter(None, (settings.column(name), settings.std.get(name))):
            sources[column] = np.append(rows, -1)[held]
    return filled(log, sources)


def log_doubts(model: Model, settings: SensorSettings, log: Log) -> list[str]:
    """The log's own, and those of what this sensor reads in it."""
    readings, m = log_readings(model, settings, log)[log.order], len(model.outputs)
    stds = readings[:, m:] if settings.std else np.full_like(readings, np.nan)
    found = (each.in_log(readings[:, each.place], stds[:, each.place]) for each in settings.noises(model))
    return [*log.doubts(), *settings.doubts(), *(f"{log.table.path}: {text}" for text in found if text)]


def log_truth(model: Model, settings: SensorSettings, log: Log, within: float = np.inf) -> Array:
    """A row for each step, with NaN where it is not known. It has no rows if the sensor has no truth.

    A truth with times of its own is known only `within` so many steps of one of them.
    """
    names = model.states + model.targets
    if isinstance(settings.truth, Path):
        other = settings.read_log(settings.truth, model)
        return _truth(model, log, other, _true_columns(model, settings, log, other.table), within)
    truth = np.full((log.length if settings.truth else 0, len(names)), np.nan)
    for name, field in settings.truth_fields.items():
        values = log.table.numbers(field)
        known = np.abs(values) <= limits.MAGNITUDE
        truth[log.steps[known], names.index(name)] = values[known]
    return truth


def _true_columns(model: Model, settings: SensorSettings, log: Log, truth: Table) -> dict[str, Array]:
    """By state or target. A true position may be in degrees, as the readings are."""
    titles = {
        name: name if truth.has(name) else settings.column(name) for name in model.states + model.targets
    }
    columns = {name: truth.numbers(title) for name, title in titles.items() if truth.has(title)}
    if settings.position and all(name in columns and titles[name] != name for name in OUTPUTS):
        fixes = np.column_stack([columns[name] for name in OUTPUTS])
        to_metres(fixes, [0, 1], log_origin(model, settings, log))
        columns |= dict(zip(OUTPUTS, fixes.T, strict=True))
    return columns


def _truth(model: Model, log: Log, truth: Log, columns: Mapping[str, Array], within: float) -> Array:
    """The truth at each step of the log. With timestamps it is interpolated, and never extrapolated."""
    names = model.states + model.targets
    turns = dict(zip(model.states, state_turns(model).tolist(), strict=True))
    result = np.full((log.length, len(names)), np.nan)
    if not columns:
        raise InputError(
            f"{truth.table.path}: expected a column named after a state ({', '.join(names)}), "
            f"found {listed(truth.table.header)}"
        )
    if log.times is not None and truth.times is not None:
        places = (truth.times - log.origin).astype(float) / SECOND / model.dt
    else:
        places = np.array(truth.steps, dtype=float)
    for name, values in columns.items():
        index = names.index(name)
        rows = truth.order[np.abs(values[truth.order]) <= limits.MAGNITUDE]
        if turn := turns.get(name):  # or it would be interpolated the long way round
            values[rows] = np.unwrap(values[rows], period=turn)
        if truth.times is not None and len(rows):
            steps = np.arange(log.length)
            covered = (steps >= places[rows[0]] - 1e-6) & (steps <= places[rows[-1]] + 1e-6)
            after = np.minimum(np.searchsorted(places[rows], steps), len(rows) - 1)
            covered &= (
                np.minimum(places[rows[after]] - steps, np.abs(steps - places[rows[after - 1]])) <= within
            )
            result[covered, index] = np.interp(steps[covered], places[rows], values[rows])
        else:
            rows = rows[places[rows] < log.length]
            result[places[rows].astype(int), index] = values[rows]
    if np.isnan(result).all():
        raise InputError(f"{truth.table.path}: has no value within the time that {log.table.path} covers")
    return result
