"""What a log holds, when nothing has been said of it: its time column, its step, and its outputs."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from farstate.learning import silences
from runtime import limits
from runtime.arrays import Array, whole
from runtime.clocks.steps import SECOND
from runtime.devices.position import LATITUDE, LONGITUDE, OUTPUTS
from runtime.errors import InputError, located
from runtime.model.names import check_distinct, check_name
from runtime.tables.delimited import NoHeader
from runtime.tables.paths import passes_a_gateway
from runtime.tables.reader import read_table
from runtime.tables.records import Where
from runtime.tables.series import selected
from runtime.tables.table import Table, listed
from runtime.tables.timestamps import (
    are_serial_dates,
    epoch_unit,
    holds_dates,
    time_column,
    timestamps,
    usual_interval,
)
from runtime.units import seconds

_MOST_OUTPUTS, _MOST_ORDER = 8, 12
_TAKEN = (
    "estimator",
    "step",
    "time",
    "status",
    "age",
    "arrival",
    "applied",
    "applied_arrival",
    "stream",
    "timestamp",
)
_NO_OUTPUT = re.compile(
    r"(.*[^a-z])?(seq|sequence|index|id|step|count|counter|fcnt|arrival|applied)|unnamed.*|", re.IGNORECASE
)
_ACCURACY = re.compile(r"(gps_|h_?|horizontal[ _]?)?acc(uracy)?([ _]?[(\[]?m[)\]]?)?|eph", re.IGNORECASE)


@dataclass(frozen=True)
class Hints:
    """What the user has said."""

    time: str | None = None
    outputs: Sequence[str] = ()
    inputs: Sequence[str] = ()
    dt: float | None = None
    order: int | None = None
    where: Where | None = None

    @classmethod
    def checked(
        cls,
        time: str | None,
        outputs: Sequence[str],
        inputs: Sequence[str],
        dt: object,
        order: int | None,
        where: Mapping[str, str] | None,
    ) -> "Hints":
        outputs, inputs = (
            tuple(map(str.strip, each.split(",")) if isinstance(each, str) else each)
            for each in (outputs, inputs)
        )
        check_distinct([*outputs, *inputs], "outputs and inputs")
        with located("dt"):
            step = None if dt is None else seconds(dt)
            if step is not None and step < limits.SHORTEST_STEP:
                raise InputError(f"expected at least 1 us, found {dt}")
        states = None if order is None else whole("order", order, 1, _MOST_ORDER)
        return cls(
            time,
            outputs,
            inputs,
            step,
            states,
            {name: [str(value)] for name, value in (where or {}).items()} or None,
        )


Survey = tuple[dict[str, Any], dict[str, Any], list[str]]


def survey(source: Path, hints: Hints) -> Survey:
    """The keys of [model] and of [sensor] that describe it, and what was assumed."""
    try:
        return _of_table(read_table(source, hints.outputs), source, hints)
    except NoHeader as missing:
        header = [f"column{number}" for number in range(1, missing.width + 1)]
    table, note = (
        read_table(source, header=header),
        f"its columns have no names, so they are called {listed(header)}",
    )
    if (
        not hints.time
        and len(header) > 1
        and not time_column(table)
        and (np.diff(table.numbers(header[0])) > 0).all()
    ):
        hints, note = (
            replace(hints, time=header[0]),
            f"{note}. The first only rises, and is taken for the time",
        )
    model, sensor, notes = _of_table(table, source, hints)
    return model, sensor | {"header": header}, [note, *notes]


def _of_table(table: Table, source: Path, hints: Hints) -> Survey:
    table, time = selected(table, hints.where or {}), hints.time or time_column(table)
    sensor: dict[str, Any] = {"source": source.resolve().as_posix()} | ({"time": time} if time else {})
    sensor |= (
        {"where": {name: values[0] if len(values) == 1 else values for name, values in hints.where.items()}}
        if hints.where
        else {}
    )
    dt, notes = hints.dt or 1.0, []
    if time:
        timed, unit = table.without_blank_rows([time]), None
        if (
            not holds_dates(timed, time)
            and not timed.time_unit(time)
            and epoch_unit(np.median(values := timed.numbers(time))) == "s"
        ):
            apart = usual_interval(values)
            units = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
            unit = (
                min(units, key=lambda unit: abs(np.log((apart or 1) * units[unit] / dt))) if hints.dt else "s"
            )
            is_dated = hints.dt or "date" in time.lower()
            sensor["time_unit"] = unit = (
                "d" if is_dated and are_serial_dates(values, hints.dt or 86_400 * apart) else unit
            )
            if not hints.dt and apart >= 5:
                notes.append(
                    f"column {time!r} is taken to be in seconds; if it is not, give the step with --dt"
                )
        times = timestamps(timed, time, unit)  # type: ignore[arg-type]
        dt = hints.dt or _step(times)
    elif not hints.dt:
        notes.append("no time column was found, so each row is taken to be 1 s; see --time and --dt")
    for name in (*hints.outputs, *hints.inputs):
        table.index(name)
    fix = _fix(table, hints.outputs or table.header)
    outputs = [*dict.fromkeys([*fix, *hints.outputs])] or _outputs(
        table, [*hints.inputs, *filter(None, [time]), *(hints.where or ())]
    )
    names = {column: _name(column) for column in (*outputs[len(fix) :], *hints.inputs)}
    if len({*names.values()}) < len(names):
        names = {column: f"{name}_{place}" for place, (column, name) in enumerate(names.items())}
    if renamed := {name: column for column, name in names.items() if name != column}:
        sensor["columns"] = renamed
    if fix:
        names |= dict(zip(fix, OUTPUTS, strict=True))
        sensor["position"] = {"latitude": fix[1], "longitude": fix[0]}
        if accuracy := next(filter(_ACCURACY.fullmatch, table.header), None):
            sensor["std"] = dict.fromkeys(OUTPUTS, accuracy)
            notes.append(f"column {accuracy!r} is taken to be the deviation of each fix, in metres")
    elif time:
        notes += _of_silences(table.without_blank_rows([time]), outputs, times / SECOND / dt, sensor)
    model = {"dt": dt, "outputs": [names[column] for column in outputs]}
    return (
        model | ({"inputs": [names[column] for column in hints.inputs]} if hints.inputs else {}),
        sensor,
        notes,
    )


def _fix(table: Table, among: Sequence[str]) -> list[str]:
    """The columns of a longitude and a latitude, if there is one such pair in degrees, and it moves."""
    own = [name for name in among if not passes_a_gateway(name, table.header)]
    found = [name for pattern in (LONGITUDE, LATITUDE) for name in own if pattern.fullmatch(name)]
    if len(found) != 2 or not (LONGITUDE.fullmatch(found[0]) and LATITUDE.fullmatch(found[1])):
        return []
    with contextlib.suppress(InputError):
        sizes = np.abs([*map(table.numbers, found)]).T
        fixes = sizes[(sizes <= (360, 90)).all(axis=1)]
        if len(fixes) > np.isfinite(sizes).all(axis=1).sum() / 2 and (fixes != fixes[0]).any():
            return found
    return []


def _of_silences(table: Table, outputs: Sequence[str], steps: Array, sensor: dict[str, Any]) -> list[str]:
    """It sets `report` if the log is plainly one of changes."""
    order, chance = np.argsort(steps, kind="stable"), 0.0
    steps = np.rint(steps[order].astype(float))
    for name in outputs:
        known = np.isfinite(values := table.numbers(name)[order])
        chance = max(chance, silences.chance_of_samples(steps[known], values[known]))
    is_named = sensor["time"].lower() == "last_changed" and chance < 1  # as Home Assistant exports it
    if chance < silences.SURE or is_named:
        sensor["report"] = "change"
        return [
            'it has a row only when a value changes, so with report = "change" silence means the same value; '
            "remove that key if its gaps are outages"
        ]
    hint = (
        'if it has a row only when a value changes, set [sensor] report = "change", and learn with --scenario'
    )
    return [hint] if chance < silences.POSSIBLE else []


def _step(times: Any) -> float:
    """The usual interval, as a round number if it nearly is one."""
    intervals = np.diff(np.unique(times)).astype(float) / SECOND
    if not len(intervals):
        raise InputError("all its rows have the same time; name another column with --time")
    usual = np.quantile(intervals, 0.5, method="lower")
    regular = intervals[np.abs(intervals / usual - 1) < 0.4]
    if (regular == usual).all():
        return float(usual)
    usual, counts = float(regular.mean()), np.rint(np.append(0, intervals) / regular.mean()).cumsum()
    elapsed, tolerance = np.append(0, intervals.cumsum()), min(0.01, 3 / len(intervals))
    fitted, start = np.polyfit(counts, elapsed, 1)
    if np.abs(elapsed - start - fitted * counts).max() < fitted / 4:  # one grid holds for the whole log
        usual, tolerance = float(fitted), min(0.01, 0.1 / counts[-1])
    rounded = [round(usual / unit) * unit for unit in (86_400.0, 3600.0, 60.0)]
    rounded += [float(f"{usual:.{digits}g}") for digits in range(1, 10)]
    return next((each for each in rounded if abs(each / usual - 1) < tolerance), usual)


def _outputs(table: Table, others: Sequence[str]) -> list[str]:
    """The columns of numbers that change, other than counters and further times."""
    taken, found = {*map(table.index, others)}, []
    for index, name in enumerate(table.header):
        with contextlib.suppress(InputError):
            values = (
                table.numbers(name) if index not in taken and not _NO_OUTPUT.fullmatch(name) else np.empty(0)
            )
            changes = np.diff(values[np.isfinite(values)])
            is_clock = (changes >= 0).all() and re.search("time|stamp|millis|micros", name.lower())
            if changes.any() and not is_clock:
                found.append(name)
    if not 0 < len(found) <= _MOST_OUTPUTS:
        raise InputError(
            f"{table.path}: cannot tell which of {listed(found or table.header)} to estimate; name them "
            "with --outputs"
        )
    return found


def _name(column: str) -> str:
    """For a state or an output."""
    name = re.sub(r"\W+", "_", re.sub(r"\s*[(\[].*[)\]]$", "", column)).strip("_")[:40] or "y"
    return check_name(f"{name}_value" if name.lower() in _TAKEN else name)
