"""A log of changes, with rows added for the steps in which it is silent."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from runtime.clocks.steps import SECOND
from runtime.tables.columns import SEPARATOR
from runtime.tables.log import Log


def filled(log: Log, sources: Mapping[str, NDArray[np.intp]]) -> Log:
    """`sources` has, for some columns, the row whose cell is to be repeated at each step, or -1."""
    steps = np.flatnonzero(np.max([*sources.values()], axis=0) >= 0)
    if not len(steps):
        return log
    table, columns = log.table, []
    by_place = {table.index(name): rows[steps].tolist() for name, rows in sources.items()}
    for place in range(len(table.header)):
        cells = [*table.cells_at(place), ""]
        added = [cells[row] for row in by_place[place]] if place in by_place else [""] * len(steps)
        columns.append(SEPARATOR.join(cells[:-1] + added))
    lines = np.append(table.lines, table.lines[np.max([*by_place.values()], axis=0)])
    times = log.times
    if times is not None:
        times = np.append(times, log.origin + np.rint(steps * log.dt * SECOND).astype(np.int64))
    return replace(
        log,
        table=replace(table, columns=columns, lines=lines, kept=None),
        steps=np.append(log.steps, steps),
        times=times,
        written=log.written or log,
    )
