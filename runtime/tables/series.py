"""Long tables, in which one column names the series that each row belongs to."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array
from runtime.errors import InputError
from runtime.tables.cells import is_blank, is_number
from runtime.tables.columns import SEPARATOR
from runtime.tables.records import NULL, Where, matches
from runtime.tables.table import Table, listed
from runtime.tables.timestamps import Times

_NAMES_A_SERIES = re.compile(
    r"(.*[^a-z])?(entity|field|measurement|sensor|device|node|topic|name|variable|channel|tag|metric|series"
    r"|parameter|key|anchor|room|station|location|host|id|dev ?eui)(.?(id|name|no))?"
)
_ROWS_TO_JUDGE = 20_000


def selected(table: Table, where: Where) -> Table:
    for name, wanted in where.items():
        cells = table.cells(name)
        chosen = {cell for cell in set(cells) if matches(cell, wanted)}
        if not chosen:
            raise InputError(
                f"{table.path}: where: no row has {wanted[0]!r} in {name!r}, which holds "
                f"{listed(dict.fromkeys(cells))}"
            )
        table = table.only([row for row, cell in enumerate(cells) if cell in chosen])
    return table


def by_series(table: Table, name: str) -> dict[str, Table]:
    """A table for each value in the column, in order of first appearance. Rows with no value are left out."""
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(table.cells(name)):
        rows.setdefault(label, []).append(row)
    for nameless in ("", NULL):
        rows.pop(nameless, None)
    if not rows:
        raise InputError(f"{table.path}: column {name!r} names no stream")
    columns: dict[str, list[str]] = {label: [] for label in rows}
    for cells in map(table.cells_at, range(len(table.header))):
        for label, own in rows.items():
            columns[label].append(SEPARATOR.join([cells[row] for row in own]))
    return {
        label: replace(table, columns=columns[label], lines=table.lines[own], kept=None)
        for label, own in rows.items()
    }


def check_one_series(
    table: Table, times: Times | None, readings: Sequence[str], known: Sequence[str]
) -> list[str]:
    """Refuses series that plainly differ, and returns a doubt for those that may not.

    `known` are the columns that have another use.
    """
    rows = np.arange(len(table))
    if len(table) > _ROWS_TO_JUDGE:  # a stretch of time, since the rows may be sorted by series
        rows = (
            rows[:_ROWS_TO_JUDGE]
            if times is None
            else np.sort(np.argsort(times, kind="stable")[-_ROWS_TO_JUDGE:])
        )
    rows = rows if times is None else rows[np.argsort(times[rows], kind="stable")]
    sample, doubts = table.only(rows), []
    taken = {table.index(name) for name in (*readings, *known) if table.has(name)}
    for index, name in enumerate(table.header):
        is_named = bool(_NAMES_A_SERIES.fullmatch(name.lower()))
        first = table.columns[index][:100].partition("\n")[0]
        if index in taken or (not is_named and (is_number(first) or is_blank(first))):
            continue
        labels, groups = np.unique([cell[:100] for cell in sample.cells_at(index)], return_inverse=True)
        if not 1 < len(labels) <= len(rows) / 2:
            continue
        choice = f"where = {{ {json.dumps(name[:60])} = {json.dumps(str(labels[-1]))} }}"
        several = f"several series ({listed(labels.tolist())})"
        remedy = f"column {name[:60]!r} names {several}; choose one, as in {choice}"
        try:
            contrast = max(
                (_contrast(sample.numbers(each), groups, is_named) for each in readings if table.has(each)),
                default=0,
            )
        except InputError:
            contrast = np.inf if is_named else 0  # another series may hold words
        if contrast > (2 if is_named else 5):
            raise InputError(f"{table.path}: {remedy}")
        if contrast and is_named:
            doubts.append(f"its rows are taken as readings of one thing, but {remedy}")
    return doubts[:1]


def _contrast(values: Array, groups: NDArray[np.intp], is_named: bool) -> float:
    """How many times further apart readings are across groups than within one. 0 if the groups do not mix."""
    values, groups = values[np.isfinite(values)], groups[np.isfinite(values)]
    switches = np.diff(groups) != 0
    if switches.sum() < max(len(np.unique(groups)), 2, 0 if is_named else len(groups) / 4):
        return 0.0
    order = np.argsort(groups, kind="stable")
    within = np.abs(np.diff(values[order]))[np.diff(groups[order]) == 0]
    across = np.abs(np.diff(values))[switches]
    usual = np.quantile(within, 0.75) if len(within) else np.inf
    return float(max(np.quantile(across, 0.75) / max(usual, 1e-100), 1e-9))
