"""An estimate as a flat row: the columns of CSV and the keys of JSON lines."""

import csv
import functools
import itertools
import json
from collections.abc import Callable, Collection
from math import sqrt

import numpy as np
import orjson

from estimator_node.bank import Published, PublishedBlock
from runtime.arrays import Array
from runtime.clocks.steps import SECOND, EpochGrid
from runtime.devices.position import OUTPUTS, Origin
from runtime.estimation.series import STATUSES
from runtime.model.model import Model
from runtime.model.names import check_distinct
from runtime.tables.writer import as_text, csv_line, iso_time, number_row, number_rows

DEGREES = ["latitude", "longitude"]
Origins = Callable[[str | None], Origin | None]
"""Gives the origin of a stream's position, once it has one."""


def positions(model: Model, x: Array) -> Array:
    """East and north, for a state or for a row of each."""
    if {*OUTPUTS} <= {*model.states}:
        return x[..., [*map(model.states.index, OUTPUTS)]]
    rows = [*map(model.outputs.index, OUTPUTS)]
    return np.asarray(x @ model.C[rows].T + model.offset[rows])


def columns(model: Model) -> list[str]:
    names = ["estimator", "step", "time", "status", "age"]
    for group in (model.states, model.targets):
        names += [*group, *(f"{name}_std" for name in group)]
    return names


class Rows:
    """Fills in a template, which takes a fraction of the time of the csv and json modules.

    `stamp` gives a step's nanoseconds since 1970, for the column `timestamp`. With `streams` there is the
    column `stream`, and with `origins` a latitude and a longitude.
    """

    def __init__(
        self,
        model: Model,
        format: str,
        only: Collection[str] | None,
        ending: str = "\n",
        *,
        stamp: Callable[[int], int] | None = None,
        streams: bool = False,
        origins: Origins | None = None,
    ) -> None:
        numbers, self._is_csv = columns(model)[5:], format == "csv"
        word = "%s" if self._is_csv else '"%s"'
        names, cells = columns(model), ["%s", "%d", "%s", word, "%s", *["%s"] * len(numbers)]
        if streams:
            names.append("stream")
            cells.append("%s")
        if stamp:
            names.append("timestamp")
            cells.append(word)
        if origins:
            names += DEGREES
            cells += ["%s", "%s"]
        self._model, self._origins = model, origins
        check_distinct(names, "columns")
        self.header = csv_line(names) if self._is_csv else b""
        pairs = [
            f"{json.dumps(name).replace('%', '%%')}:{cell}" for name, cell in zip(names, cells, strict=True)
        ]
        template = (
            ",".join([*cells[:6], *cells[5 + len(numbers) :]])
            if self._is_csv
            else "{" + ",".join(pairs) + "}"
        )
        self._template, self._width = (template + ending).encode(), len(names)
        self._no_age = b"" if self._is_csv else b"null"
        self._dt, self._only, self._stamp, self._streams = model.dt, only, stamp, streams
        self._epoch = EpochGrid(model.dt).time_of
        self._quote = functools.lru_cache(2**16)(_as_csv if self._is_csv else _as_json)

    def of(self, published: Published, steps_before: int = 0) -> list[bytes]:
        step, lines = published.step + steps_before, []
        nanoseconds = self._epoch(step) if self._streams else round(step * self._dt * SECOND)
        time = b"%r" % (nanoseconds / SECOND)  # 0.3, not 0.30000000000000004
        last = self._last_cells(published.stream, published.step) if self._stamp or self._streams else ()
        for name, estimate in published.estimates.items():
            if self._only is not None and name not in self._only:
                continue
            values = estimate.x.tolist() + [sqrt(v) if v > 0 else 0.0 for v in estimate.P.diagonal().tolist()]
            if estimate.z is not None and estimate.Pz is not None:
                values += estimate.z.tolist() + [sqrt(max(v, 0)) for v in estimate.Pz.diagonal().tolist()]
            numbers, age = number_row(values), self._no_age if estimate.age is None else b"%d" % estimate.age
            cells = [numbers] if self._is_csv else numbers.split(b",")
            status = estimate.status.encode()
            place = self._degrees(published.stream, estimate.x[None], [status])[0] if self._origins else ()
            lines.append(self._template % (self._quote(name), step, time, status, age, *cells, *last, *place))
        return lines

    def of_block(self, published: PublishedBlock) -> bytes:
        """The same rows that `of` gives step by step."""
        each = []
        for name, block in published.blocks.items():
            steps = np.arange(published.step, published.step + len(block.x))
            numbers = number_rows(
                np.hstack([block.x, np.sqrt(np.maximum(block.P.diagonal(0, 1, 2), 0) + 0.0)])
            )
            ages = orjson.dumps(block.age.tolist())[1:-1].replace(b"-1", self._no_age).split(b",")
            seconds = (
                [self._epoch(step) / SECOND for step in steps.tolist()]
                if self._streams
                else np.rint(steps * self._dt * SECOND) / SECOND
            )
            times = number_rows(np.reshape(seconds, (-1, 1)))
            cells = [numbers] if self._is_csv else zip(*(row.split(b",") for row in numbers), strict=True)
            last = (
                zip(*(self._last_cells(published.stream, step) for step in steps.tolist()), strict=True)
                if self._stamp or self._streams
                else ()
            )
            statuses = STATUSES.astype("S")[block.status].tolist()
            rows = zip(
                [self._quote(name)] * len(steps),
                steps.tolist(),
                times,
                statuses,
                ages,
                *cells,
                *last,
                *(
                    zip(*self._degrees(published.stream, block.x, statuses), strict=True)
                    if self._origins
                    else ()
                ),
                strict=True,
            )
            each.append([*map(self._template.__mod__, rows)])
        return b"".join(itertools.chain.from_iterable(zip(*each, strict=True)))

    def _degrees(self, stream: str | None, x: Array, statuses: list[bytes]) -> list[list[bytes]]:
        """Two cells for each row of x. They are blank while there is no position to speak of."""
        blank = [self._no_age] * 2
        if not (origin := self._origins and self._origins(stream)):
            return [blank] * len(x)
        rows = number_rows(origin.degrees(positions(self._model, x))[:, ::-1].round(9))
        return [
            row.split(b",") if status in (b"ok", b"stale") else blank
            for row, status in zip(rows, statuses, strict=True)
        ]

    def _last_cells(self, stream: str | None, step: int) -> tuple[bytes, ...]:
        named = (self._quote(stream or ""),) if self._streams else ()
        return (*named, iso_time(self._stamp(step))) if self._stamp else named

    def step_in(self, line: bytes) -> int | None:
        """None unless it is a whole row."""
        try:
            if not self._is_csv:
                return int(json.loads(line)["step"])
            cells = next(csv.reader([line.decode()]))
            return int(cells[1]) if len(cells) == self._width else None
        except (ValueError, TypeError, KeyError, StopIteration, csv.Error):
            return None


def _as_csv(text: str) -> bytes:
    return csv_line([as_text(text)])[:-1]


def _as_json(text: str) -> bytes:
    return json.dumps(text).encode()
