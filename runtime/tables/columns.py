"""Gathering rows into columns of text, which take no more memory than the file."""

from array import array
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from runtime import limits
from runtime.errors import InputError
from runtime.tables.records import Record

SEPARATOR = "\n"
_ROWS_AT_ONCE = 5_000


class Columns:
    def __init__(self, header: Sequence[str] = ()) -> None:
        self.header = list(header)
        self._pieces: list[list[str]] = [[] for _ in header]
        self._places: dict[str, int] = {}
        self._waiting: list[list[str]] = []
        self._lines, self._stored = array("q"), 0

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, line: int, cells: list[str]) -> None:
        self._lines.append(line)
        self._waiting.append(cells)
        if len(self._waiting) >= _ROWS_AT_ONCE:
            self._store()

    def add_record(self, line: int, record: Record) -> None:
        if not record.keys() <= self._places.keys():
            for name in (name for name in record if name not in self._places):
                self._places[name] = len(self.header)
                self.header.append(name)
                self._pieces.append([SEPARATOR * (self._stored - 1)] if self._stored else [])
        if len(self.header) > limits.TABLE_FIELDS or len(self.header) * len(self) > limits.TABLE_BYTES:
            raise InputError(
                f"line {line}: {len(self.header):,} names in {len(self) + 1:,} records are too many; "
                "expected a record for each reading, with the same names in each"
            )
        self.add(line, [record.get(name, "").replace(SEPARATOR, " ") for name in self.header])

    def extend(self, lines: range, columns: Iterable[Sequence[str]]) -> None:
        self._store()
        self._lines.extend(lines)
        self._append(columns)

    def finish(self) -> tuple[list[str], NDArray[np.int64]]:
        """The text of each column, and the line of each row."""
        self._store()
        return [SEPARATOR.join(self._pieces.pop(0)) for _ in self.header], np.array(self._lines)

    def _store(self) -> None:
        rows, self._waiting, width = self._waiting, [], len(self.header)
        if rows:
            self._append(zip(*(row[:width] + [""] * (width - len(row)) for row in rows), strict=True))

    def _append(self, columns: Iterable[Sequence[str]]) -> None:
        for pieces, cells in zip(self._pieces, columns, strict=True):
            pieces.append(SEPARATOR.join(cells))
        self._stored = len(self)
