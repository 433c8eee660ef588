"""A table whose rows have been placed on steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property
from pathlib import Path
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import SECOND, EpochGrid, StepGrid
from runtime.errors import InputError
from runtime.tables import device_clock
from runtime.tables.cells import DecimalMark
from runtime.tables.dates import DateOrder
from runtime.tables.paths import how_found
from runtime.tables.reader import read_table
from runtime.tables.records import Where
from runtime.tables.series import check_one_series, selected
from runtime.tables.table import Table
from runtime.tables.timestamps import (
    NANOSECONDS,
    Times,
    TimeUnit,
    are_serial_dates,
    epoch_unit,
    holds_dates,
    timestamps,
    usual_interval,
)

Steps = NDArray[np.int64]
_NEARLY_EMPTY = 500  # steps to a row


class LogReport(TypedDict):
    rows: int
    empty_steps: int
    rows_sharing_a_step: int
    rows_out_of_order: int
    max_rounding: float


@dataclass(frozen=True)
class Layout:
    """What the user has said of a log, and what is wanted of it."""

    time: str | None = None
    unit: TimeUnit | None = None
    order: DateOrder | None = None
    decimal: DecimalMark | None = None
    where: Where = field(default_factory=dict)
    readings: Sequence[str] = ()
    others: Sequence[str] = ()
    """The other columns that are wanted, such as inputs."""
    zone: tzinfo | None = None


@dataclass(frozen=True, eq=False)
class Log:
    table: Table
    steps: Steps
    """The step of each row."""
    times: Times | None
    """The time of each row, if there is a time column."""
    dt: float
    origin: int = 0
    """The time of step 0."""
    assumed: Sequence[str] = ()
    stream: str | None = None
    shift: int = 0
    """For a fleet: its name, and what its step 0 is when counted from the Unix epoch."""
    written: "Log | None" = None
    """As it is in the file, if rows have been added for its silences."""

    @cached_property
    def length(self) -> int:
        return int(self.steps.max()) + 1

    @cached_property
    def order(self) -> NDArray[np.intp]:
        """The rows, in order of time."""
        return np.argsort(self.steps if self.times is None else self.times, kind="stable")

    @cached_property
    def starts(self) -> NDArray[np.intp]:
        """Where each step's rows begin in `order`, and where the last one's end."""
        return np.searchsorted(self.steps[self.order], np.arange(self.length + 1))

    def rows_at(self, step: int) -> NDArray[np.intp]:
        return self.order[self.starts[step] : self.starts[step + 1]] if step < self.length else self.order[:0]

    def calendar(self) -> Callable[[int], int]:
        """What gives each step's nanoseconds since 1970."""
        if self.times is None or not 10**8 * SECOND < abs(self.origin) < 10**11 * SECOND:
            raise InputError(
                f"{self.table.path}: timestamps need a time column with dates, or with the time since 1970"
            )
        return StepGrid(self.dt, self.origin).time_of

    def columns(self, names: Sequence[str]) -> Array:
        return np.column_stack([self.table.numbers(name) for name in names])

    def held(self, names: Sequence[str]) -> Array:
        """The columns' value at every step. A value holds until the next, and is 0 before the first."""
        values = self.columns(names)
        if (infinite := np.abs(values) > limits.MAGNITUDE).any():
            row, column = np.argwhere(infinite)[0]
            raise self.table.fault(int(row), names[column], "a finite number")
        result, steps = np.zeros((self.length, len(names))), self.steps[self.order]
        for column, series in enumerate(values[self.order].T):
            given = ~np.isnan(series)
            latest = np.searchsorted(steps[given], np.arange(self.length), side="right")
            result[:, column] = np.append(0.0, series[given])[latest]
        return result

    def doubts(self) -> list[str]:
        if self.written:
            return self.written.doubts()
        table = self.table
        found = [f"{table.path}: {note}" for note in (*table.notes, *self.assumed)]
        if table.cut_line:
            found.append(f"{table.path}, line {table.cut_line}: it is cut short, and was left out")
        if (row := self._going_back()) is not None:
            found.append(f"{table.path}, {table.place(row)}: time goes back and repeats; was a clock reset?")
        rows_a_step = len(table) / self.length
        if self.times is not None and len(table) > 5 and (self.length == 1 or not 1 / 300 < rows_a_step < 30):
            found.append(f"{table.path} has {rows_a_step:.2g} rows a step; check dt and time_unit")
        return found

    def _going_back(self) -> int | None:
        """The first of three rows that are all behind an earlier one, in a log that mostly runs one way."""
        steps = self.steps * (-1 if np.sign(np.diff(self.steps)).sum() < 0 else 1)
        behind = steps < np.maximum.accumulate(steps)
        rows = np.flatnonzero(behind[:-2] & behind[1:-1] & behind[2:])
        return int(rows[0]) if rows.size else None

    def report(self) -> LogReport:
        """What placing the rows involved, so that the user can judge the choice of dt."""
        if self.written:
            return self.written.report() | {"empty_steps": int((np.diff(self.starts) == 0).sum())}
        distinct, times = int(np.count_nonzero(np.diff(self.starts))), self.times
        rounding = (
            0 if times is None else np.abs(times - self.origin - np.rint(self.steps * self.dt * SECOND)).max()
        )
        return {
            "rows": len(self.steps),
            "empty_steps": self.length - distinct,
            "rows_sharing_a_step": len(self.steps) - distinct,
            "rows_out_of_order": int((np.diff(self.steps if times is None else times) < 0).sum()),
            "max_rounding": float(rounding) / SECOND,
        }


def read_log(path: Path, dt: float, layout: Layout | None = None) -> Log:
    layout = layout or Layout()
    return placed(read_table(path, layout.readings), dt, layout)


def placed(table: Table, dt: float, layout: Layout) -> Log:
    """A row goes to the step nearest its time, counted from the earliest row.

    Without a time column it goes to the step in the `step` column, or else row i is step i.
    A series may end before others that stand beside it.
    """
    time, wanted = layout.time, [*layout.readings, *layout.others]
    table = selected(replace(table, decimal=layout.decimal), layout.where)
    if time is not None or table.has("step"):  # otherwise a blank row is a step with no reading
        table = table.without_blank_rows([time or "step", *filter(table.has, wanted)] if wanted else ())
    if not table.delimiter:
        paths = (how_found(name, table.header) for name in layout.readings if table.has(name))
        table = replace(table, notes=[*table.notes, *filter(None, paths)])
    known = [time or "step", *layout.others, *layout.where]
    if time is None:
        steps = (
            np.array(whole_numbers(table, "step"), float)
            if table.has("step")
            else np.arange(len(table), dtype=float)
        )
        log = Log(table, _checked(table, steps, "step"), None, dt)
        return replace(log, assumed=check_one_series(table, log.steps, layout.readings, known))
    unit, assumed = _unit(table, time, dt, layout)
    times = timestamps(table, time, unit, layout.order, layout.zone)
    assumed += check_one_series(table, times, layout.readings, known)
    if unit:
        times, wraps, restarts = device_clock.mended(times, NANOSECONDS[unit])
        if wraps:
            assumed.append(f"its clock wraps at {table.place(wraps[0])}, and is counted on from there")
        if restarts:
            assumed.append(
                f"time goes back at {table.place(restarts[0])}, so its clock is taken to have restarted "
                f"({len(restarts):,} in all); the rows carry on with no gap, since its length cannot be known"
            )
    origin = int(times.min())
    return Log(table, _checked(table, _nearest(times, origin, dt), time), times, dt, origin, assumed)


def _unit(table: Table, time: str, dt: float, layout: Layout) -> tuple[TimeUnit | None, list[str]]:
    """None for dates. Also what was assumed."""
    if holds_dates(table, time):
        return None, []
    if unit := layout.unit or table.time_unit(time):
        return unit, []
    values = table.numbers(time)
    values = values[np.abs(values) < 1e20]
    if len(values) and are_serial_dates(values, dt):
        return "d", [f'column {time!r} is taken to be spreadsheet dates; time_unit = "d" confirms that']
    unit, apart = epoch_unit(float(np.median(values)) if len(values) else 0), usual_interval(values) / dt
    if (
        unit == "s"
        and len(values) > 2
        and apart >= _NEARLY_EMPTY
        and values.max() < 1e8 * apart
        and not (values % 1).any()
    ):
        likely = "ms" if apart < 2e5 else "us" if apart < 2e8 else "ns"
        raise InputError(
            f"{table.path}: if column {time!r} is in seconds, {apart:,.0f} steps lie between one row and "
            f'the next; set time_unit = "{likely}" if that is its unit, or else time_unit = "s"'
        )
    if strange := table.stated_unit(time):
        return unit, [f"{strange!r} is no known unit of time, so check it and set time_unit"]
    return unit, []


def as_stream(log: Log, name: str) -> Log:
    """On the steps of a fleet."""
    if log.times is None:
        return replace(log, steps=log.steps - log.steps.min(), stream=name, shift=int(log.steps.min()))
    grid = EpochGrid(log.dt)
    origin = grid.time_of(shift := grid.nearest(log.origin))
    return replace(
        log,
        steps=_nearest(log.times, origin, log.dt).astype(np.int64),
        origin=origin,
        stream=name,
        shift=shift,
    )


def on_one_timeline(logs: Sequence[Log]) -> list[Log]:
    """Count the steps of logs with times from the earliest row of them all."""
    origin, aligned = min((log.origin for log in logs if log.times is not None), default=0), []
    for log in logs:
        if log.times is not None and log.origin != origin:
            if (lead := (log.origin - origin) / (log.dt * SECOND)) > limits.STEP_GAP:
                raise InputError(
                    f"{log.table.path} starts {lead:,.0f} steps after another sensor's log; "
                    "give all their times from one origin"
                )
            log = replace(log, steps=_nearest(log.times, origin, log.dt).astype(np.int64), origin=origin)
        aligned.append(log)
    return aligned


def whole_numbers(table: Table, name: str) -> list[int]:
    values = table.numbers(name)
    is_whole = (values >= 0) & (values < np.inf) & (values == np.rint(values))
    if not is_whole.all():
        raise table.fault(int(is_whole.argmin()), name, "a whole number, 0 or more")
    return [*map(int, values.tolist())]


def _nearest(times: Times, origin: int, dt: float) -> Array:
    return np.floor((times - origin).astype(np.float64) / (dt * SECOND) + 0.5)


def _checked(table: Table, steps: Array, column: str) -> Steps:
    distinct, rows, counts = np.unique(steps, return_index=True, return_counts=True)
    gaps = np.diff(distinct, prepend=0)
    if (too_long := gaps > limits.STEP_GAP).any():
        at = too_long.argmax()
        raise InputError(
            f"{table.path}: {gaps[at]:,.0f} steps lie between "
            f"{table.place(rows[at - 1]) if at else 'step 0'} and {table.place(rows[at])}, "
            f"and the limit is {limits.STEP_GAP:,}; check column {column!r} there, dt and time_unit"
        )
    if (crowded := counts > limits.READINGS_PER_STEP).any():
        at = crowded.argmax()
        raise InputError(
            f"{table.path}, {table.place(rows[at])}: {counts[at]:,} rows fall in one step, and the limit is "
            f"{limits.READINGS_PER_STEP:,}; use a smaller dt"
        )
    if distinct[-1] >= limits.LOG_STEPS:
        raise InputError(
            f"{table.path}: it spans {distinct[-1] + 1:,.0f} steps, and the limit is {limits.LOG_STEPS:,}; "
            f"check column {column!r}, dt and time_unit"
        )
    return steps.astype(np.int64)
