"""A table whose rows have been placed on steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import TypedDict

import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import SECOND, StepGrid
from runtime.errors import InputError
from runtime.tables.dates import LOOKS_LIKE, DateOrder
from runtime.tables.reader import read_table
from runtime.tables.table import Table
from runtime.tables.timestamps import TimeUnit, timestamps


class LogReport(TypedDict):
    rows: int
    empty_steps: int
    rows_sharing_a_step: int
    rows_out_of_order: int
    max_rounding: float


@dataclass(frozen=True)
class Log:
    table: Table
    steps: list[int]
    """The step of each row."""
    times: list[int] | None
    """The time of each row, if there is a time column."""
    dt: float
    origin: int = 0
    """The time of step 0."""
    strange_unit: str | None = None
    """What the time column seems to give as its unit, if that is none of time."""

    @property
    def length(self) -> int:
        return max(self.steps) + 1

    def rows_by_step(self) -> dict[int, list[int]]:
        """The rows of each step that has any, in order of time."""
        rows: dict[int, list[int]] = {}
        for row in sorted(range(len(self.steps)), key=(self.times or self.steps).__getitem__):
            rows.setdefault(self.steps[row], []).append(row)
        return rows

    def columns(self, names: Sequence[str]) -> Array:
        return np.column_stack([self.table.numbers(name) for name in names])

    def held(self, names: Sequence[str]) -> Array:
        """The columns' value at every step. A value holds until the next, and is 0 before the first."""
        values = self.columns(names)
        for row, column in np.argwhere(np.abs(values) > limits.MAGNITUDE)[:1]:
            raise self.table.fault(int(row), names[column], "a finite number")
        result = np.zeros((self.length, len(names)))
        order = [row for rows in self.rows_by_step().values() for row in rows]
        steps = np.array(self.steps)[order]
        for column, series in enumerate(values[order].T):
            given = ~np.isnan(series)
            latest = np.searchsorted(steps[given], np.arange(self.length), side="right")
            result[:, column] = np.append(0.0, series[given])[latest]
        return result

    def doubts(self) -> list[str]:
        table, found = self.table, []
        if table.cut_line:
            found.append(f"{table.path}, line {table.cut_line}: it is cut short, and was left out")
        if self.strange_unit:
            found.append(
                f"{table.path}: {self.strange_unit!r} is no known unit of time, so check it and set time_unit"
            )
        if (row := self._restart()) is not None:
            found.append(
                f"{table.path}, line {table.lines[row]}: time goes back and repeats; was a clock reset?"
            )
        rows_a_step = len(self.steps) / self.length
        if self.times and len(self.steps) > 5 and not 1 / 300 < rows_a_step < 30:
            found.append(f"{table.path} has {rows_a_step:.2g} rows a step; check dt and time_unit")
        return found

    def _restart(self) -> int | None:
        """The first of three rows that are all behind an earlier one, in a log that mostly runs one way."""
        steps = np.array(self.steps)
        steps *= -1 if np.sign(np.diff(steps)).sum() < 0 else 1
        behind = steps < np.maximum.accumulate(steps)
        rows = np.flatnonzero(behind[:-2] & behind[1:-1] & behind[2:])
        return int(rows[0]) if rows.size else None

    def report(self) -> LogReport:
        """What placing the rows involved, so that the user can judge the choice of dt."""
        distinct = len(set(self.steps))
        report: LogReport = {
            "rows": len(self.steps),
            "empty_steps": self.length - distinct,
            "rows_sharing_a_step": len(self.steps) - distinct,
            "rows_out_of_order": sum(b < a for a, b in pairwise(self.times or self.steps)),
            "max_rounding": 0.0,
        }
        if self.times:
            grid = StepGrid(self.dt, self.origin)
            pairs = zip(self.times, self.steps, strict=True)
            report["max_rounding"] = max(abs(time - grid.time_of(step)) for time, step in pairs) / SECOND
        return report


def read_log(
    path: Path,
    dt: float,
    time: str | None = None,
    unit: TimeUnit | None = None,
    order: DateOrder | None = None,
    wanted: Sequence[str] = (),
) -> Log:
    """A row goes to the step nearest its `time`, counted from the earliest row.

    Without a time column it goes to the step in the `step` column, or else row i is step i.
    Given the `wanted` columns, a series may end before others that stand beside it.
    """
    table = read_table(path)
    if time is not None or table.has("step"):  # otherwise a blank row is a step with no reading
        own = [time or "step", *filter(table.has, wanted)]
        table = table.without_blank_rows(own if wanted else ())
    times = None
    if time is not None:
        times = timestamps(table, time, unit, order)
        grid = StepGrid(dt, min(times))
        steps = [grid.nearest(instant) for instant in times]
    elif table.has("step"):
        steps = whole_numbers(table, "step")
    else:
        steps = list(range(len(table.rows)))
    guessed = (
        time and not unit and not table.time_unit(time) and not LOOKS_LIKE.match(table.cells(time)[0][:100])
    )
    log = Log(
        table, steps, times, dt, min(times or [0]), table.stated_unit(time) if time and guessed else None
    )
    _check_spread(log, time or "step")
    return log


def on_one_timeline(logs: Sequence[Log]) -> list[Log]:
    """Count the steps of logs with times from the earliest row of them all."""
    origin, aligned = min((log.origin for log in logs if log.times), default=0), []
    for log in logs:
        if log.times and log.origin != origin:
            log = replace(log, steps=list(map(StepGrid(log.dt, origin).nearest, log.times)), origin=origin)
            if min(log.steps) > limits.STEP_GAP:
                raise InputError(
                    f"{log.table.path} starts {min(log.steps):,} steps after another sensor's log; "
                    "give all their times from one origin"
                )
        aligned.append(log)
    return aligned


def whole_numbers(table: Table, name: str) -> list[int]:
    values = table.numbers(name).tolist()
    for row, value in enumerate(values):
        if not (value >= 0 and value.is_integer()):
            raise table.fault(row, name, "a whole number, 0 or more")
    return [int(value) for value in values]


def _check_spread(log: Log, column: str) -> None:
    previous_step, previous_place = 0, "step 0"
    for step, rows in log.rows_by_step().items():
        place = f"line {log.table.lines[rows[0]]}"
        if step - previous_step > limits.STEP_GAP:
            raise InputError(
                f"{log.table.path}: {step - previous_step:,} steps lie between {previous_place} and {place}, "
                f"and the limit is {limits.STEP_GAP:,}; check column {column!r} there, dt and time_unit"
            )
        if len(rows) > limits.READINGS_PER_STEP:
            raise InputError(
                f"{log.table.path}, {place}: {len(rows):,} rows fall in one step, and the limit is "
                f"{limits.READINGS_PER_STEP:,}; use a smaller dt"
            )
        previous_step, previous_place = step, place
    if log.length > limits.LOG_STEPS:
        raise InputError(
            f"{log.table.path}: it spans {log.length:,} steps, and the limit is {limits.LOG_STEPS:,}; "
            f"check column {column!r}, dt and time_unit"
        )
