"""Vectors as other programs write them: lines of text, JSON, or packed floats."""

import json
import math
import re
from collections.abc import Collection, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array
from runtime.tables.cells import NUMBER, DecimalMark, is_blank, numeral
from runtime.tables.paths import ending_in, find, how_found
from runtime.tables.records import (
    TIME,
    Record,
    Unreadable,
    Where,
    json_values,
    legacy_json,
    lone_object,
    matches,
    pairs_in,
    records_in,
    without_prefix,
)
from runtime.tables.table import listed
from runtime.tables.tracks import NMEA, nmea_record

Format = Literal["text", "json", "doubles", "doubles-be", "floats", "floats-be"]

_PACKED = {"doubles": "<f8", "doubles-be": ">f8", "floats": "<f4", "floats-be": ">f4"}
_MOST_PATHS = 20
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_BINARY = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")


class VectorReader:
    """Reads values for `names`: in that order, or by name if a header, pairs or a JSON object give names.

    With `several`, packed floats and a flat JSON list may hold many vectors, one after another.
    The `others` among the names are no readings, but say something of them, as a deviation does.
    With `by_name`, values that have no name are refused. Without `guesses`, so are bytes that are not text.
    """

    def __init__(
        self,
        names: Sequence[str],
        format: Format | None = None,
        *,
        several: bool = False,
        where: Where | None = None,
        decimal: DecimalMark | None = None,
        by_name: bool = False,
        guesses: bool = True,
        others: Collection[str] = (),
    ) -> None:
        self.remarks: list[str] = []
        """On the paths that names were matched to. Each is made once, and whoever tells of it removes it."""
        self._paths: set[tuple[str, ...]] = set()
        self._readings = [name for name in names if name not in others]
        self._by_name, self._guesses = by_name, guesses and not by_name
        self._several, self._where, self._decimal = several, where or {}, decimal
        self.guessed_binary = False
        self._names, self._format = names, format
        self._header: Sequence[str] = [*dict.fromkeys(names)]
        self.has_header = False
        self._last_fix: list[str | None] = []

    def read(self, payload: bytes, *, whole: bool = True) -> list[Array]:
        """The vectors in one datagram or line. A line that may not be `whole` counts only as a header."""
        return [self.vector(record) for record in self.records(payload, whole=whole)]

    def records(self, payload: bytes, *, whole: bool = True, beside: Record | None = None) -> list[Record]:
        """Those that `where` chooses. `beside` is what else is known of the message, such as its topic."""
        if whole and self._format in (None, "json") and (value := lone_object(payload)):
            found = records_in(value, self._readings)
        elif (text := None if self._format in _PACKED else _text(payload)) is None:
            if (
                not whole
                or self._format in ("text", "json")
                or not (self._format or (self._guesses and len(payload) % 8 == 0))
            ):
                raise Unreadable("expected text")
            self.guessed_binary = self._format is None
            found = self._unpack(payload, _PACKED[self._format or "doubles"])
        elif not whole:
            self._take_header(_cells(text.strip()))
            return []
        else:
            found = self._of_text(text)
        found = [beside | record for record in found] if beside else found
        return [*filter(self._is_chosen, found)] if self._where else found

    def vector(self, record: Record) -> Array:
        values, absent = [], 0
        for name in self._names:
            if (key := find(name, record)) != name:
                self._remark(name, record, [key] if key else ending_in(name, record))
            values.append(math.nan if key is None else self._number(record[key]))
            absent += key is None
        if absent == len(values):
            raise Unreadable(f"expected a value for {' or '.join(self._names)}")
        return np.array(values)

    def spoken(self, record: Record) -> NDArray[np.bool_]:
        """For each name, whether the record has anything for it, be it only a word such as "unavailable"."""
        return np.array([bool(record.get(find(name, record) or "")) for name in self._names])

    def _remark(self, name: str, record: Record, paths: list[str]) -> None:
        if paths and (seen := (name, *paths[:2])) not in self._paths and len(self._paths) < _MOST_PATHS:
            self._paths.add(seen)
            self.remarks += filter(None, [how_found(name, record)])

    def _number(self, cell: str) -> float:
        if self._decimal != "," and _PLAIN_NUMBER.fullmatch(cell):
            return float(cell)
        if is_blank(cell):
            return math.nan
        if (text := numeral(cell, self._decimal or ".") or numeral(cell, ".") or numeral(cell, ",")) is None:
            raise Unreadable("expected numbers")
        return float(text)

    def _is_chosen(self, record: Record) -> bool:
        return all(
            (key := find(name, record)) is not None and matches(record[key], wanted)
            for name, wanted in self._where.items()
        )

    def _unpack(self, payload: bytes, kind: str) -> list[Record]:
        size = len(self._header) * np.dtype(kind).itemsize
        if len(payload) != size and not (self._several and payload and len(payload) % size == 0):
            raise Unreadable(f"expected {size} bytes, or text")
        rows = np.frombuffer(payload, kind).reshape(-1, len(self._header)).tolist()
        return [self._in_order([*map(repr, row)]) for row in rows]

    def _of_text(self, text: str) -> list[Record]:
        prefix, rest = without_prefix(text.strip())
        if self._format == "json" or (self._format is None and rest[:1] in ("{", "[")):
            try:
                return [prefix | record for value in json_values(rest) for record in self._of_json(value)]
            except Unreadable:
                if self._format or not rest.startswith("[") or not pairs_in(rest):  # as in "[1234] y=1"
                    raise
        lines = [without_prefix(line.strip(" ")) for line in text.splitlines() if line.strip()]
        return [
            prefix | record
            for prefix, line in lines
            if not line.startswith("#")
            for record in self._of_line(line)
        ]

    def _of_json(self, value: Any) -> list[Record]:
        values = value if isinstance(value, list) else [value]
        if values and all(isinstance(each, dict) for each in values):
            return records_in(value, self._readings)
        is_batch = all(isinstance(each, list) for each in values) or (
            self._several and len(self._header) == 1
        )
        rows = (
            [each if isinstance(each, list) else [each] for each in values]
            if is_batch and values
            else [values]
        )
        if not all(isinstance(cell, str | None) for row in rows for cell in row):
            raise Unreadable("expected numbers")
        return [self._in_order([cell or "" for cell in row]) for row in rows]

    def _of_line(self, line: str) -> list[Record]:
        if line.startswith("$") and NMEA.match(line):
            return self._of_sentence(nmea_record(line))
        if (pairs := pairs_in(line)) and (
            line[0] == ">" or any(find(name, pairs[0]) for name in self._names)
        ):
            return pairs
        cells = _cells(line)
        if cells[len(self._header) :] == [""]:  # a delimiter after the last value
            cells.pop()
        if self._take_header(cells, is_row=cells != line.split()):
            return []
        return [self._in_order([cell.replace(",", ".") for cell in cells] if not self._decimal else cells)]

    def _of_sentence(self, record: Record) -> list[Record]:
        """A receiver gives each fix in several kinds of sentence."""
        fix = [record.get(name) for name in (TIME, "latitude", "longitude")]
        if None in fix or fix == self._last_fix:
            return []
        self._last_fix = fix
        return [record]

    def _take_header(self, cells: list[str], is_row: bool = False) -> bool:
        titles = [cell.casefold() for cell in cells]
        named = [name for name in self._names if titles.count(name.casefold()) == 1]
        # With only some of the names it must look like columns, and not like a sentence that mentions one.
        like_columns = named and is_row and not self.has_header
        if any(map(NUMBER.fullmatch, cells)) or (len(named) < len(self._names) and not like_columns):
            return False
        self._header, self.has_header = cells, True
        if len(named) < len(self._names):
            raise Unreadable(f"expected a column for each of {', '.join(self._names)}")
        return True

    def _in_order(self, values: Sequence[str]) -> Record:
        if len(values) == 1 and values[0].casefold() in ("unavailable", "unknown"):
            return dict.fromkeys(self._names, values[0])  # it is said of the whole device
        if self._by_name and not self.has_header:
            raise Unreadable(f"expected a value that is named {' or '.join(self._names)}")
        if len(values) != len(self._header):
            raise Unreadable(f"expected a value for each of {listed(self._header)}")
        return dict(zip(self._header, values, strict=True))


def write_vector(format: Format, names: Sequence[str], values: Array) -> bytes:
    if format in _PACKED:
        with np.errstate(over="ignore"):
            return values.astype(_PACKED[format]).tobytes()
    numbers = values.tolist()
    text = (
        json.dumps(dict(zip(names, numbers, strict=True)))
        if format == "json"
        else ",".join(map(repr, numbers))
    )
    return text.encode() + b"\n"


def _text(payload: bytes) -> str | None:
    payload = payload[:-1] if payload.endswith(b"\n\0") else payload  # a C string, sent with its end mark
    try:
        return None if _BINARY.search(payload) else payload.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        return legacy_json(payload)


def _cells(line: str) -> list[str]:
    """Where a semicolon or a tab parts the values, commas are left to be decimal marks."""
    for delimiter in ";\t,":
        if delimiter in line:
            return [cell.strip(" \t\"'") for cell in line.split(delimiter)]
    return [cell.strip("\"'") for cell in line.split()]
