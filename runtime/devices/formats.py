"""Vectors as other programs write them: lines of text, JSON, or packed floats."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from runtime.arrays import Array

Format = Literal["text", "json", "doubles", "doubles-be", "floats", "floats-be"]

_PACKED = {"doubles": "<f8", "doubles-be": ">f8", "floats": "<f4", "floats-be": ">f4"}
_BLANKS = {"", "nan", "na", "null", "none"}
_NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_PAIR = re.compile(r"([^\s,;:=]+)\s*[:=]\s*([^\s,;]*)")
_BINARY = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")


class Unreadable(Exception):
    """Says what was expected. It costs one message, and is never fatal."""


class VectorReader:
    """Reads values for `names`: in that order, or by name if a header, pairs or a JSON object give names.

    With `several`, packed floats and one JSON value may hold many vectors, one after another.
    """

    def __init__(self, names: Sequence[str], format: Format | None = None, *, several: bool = False) -> None:
        self._several = several
        self.guessed_binary = False
        self._names = [name.casefold() for name in names]
        self._format = format
        self._header = self._names

    def read(self, payload: bytes, *, whole: bool = True) -> list[Array]:
        """The vectors in one datagram or line. A line that may not be `whole` counts only as a header."""
        text = None if self._format in _PACKED else _text(payload)
        if text is None:
            if not whole or self._format in ("text", "json") or not (self._format or len(payload) % 8 == 0):
                raise Unreadable("expected text")
            self.guessed_binary = self._format is None
            return list(
                self._unpack(payload, _PACKED[self._format or "doubles"]).reshape(-1, len(self._names))
            )
        if not whole:
            self._take_header(_cells(text.strip()))
            return []
        if self._format == "json" or (self._format is None and text.lstrip()[:1] in ("{", "[")):
            return self._json(text)
        lines = [line.strip(" ") for line in text.splitlines() if line.strip()]
        vectors = [self._line(line) for line in lines if not line.startswith("#")]
        return [vector for vector in vectors if vector is not None]

    def _unpack(self, payload: bytes, kind: str) -> Array:
        size = len(self._names) * np.dtype(kind).itemsize
        if len(payload) != size and not (self._several and payload and len(payload) % size == 0):
            raise Unreadable(f"expected {size} bytes, or text")
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return np.frombuffer(payload, kind).astype(np.float64)

    def _json(self, text: str) -> list[Array]:
        vectors, rest = [], text.strip()
        try:
            while rest:
                value, end = json.JSONDecoder(parse_int=float).raw_decode(rest)
                rest = rest[end:].lstrip()
                for one in self._parts(value) if self._several else [value]:
                    if isinstance(one, dict):
                        vectors.append(self._by_name(one))
                    else:
                        vectors.append(self._in_order(one if isinstance(one, list) else [one], self._names))
        except (ValueError, RecursionError):
            raise Unreadable("expected JSON") from None
        return vectors

    def _parts(self, value: Any) -> list[Any]:
        """A list of vectors, or an object with a list for each name."""
        if isinstance(value, dict):
            lists = {
                name: each
                for name, each in value.items()
                if isinstance(each, list) and name.casefold() in self._names
            }
            return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)] or [
                value
            ]
        nested = isinstance(value, list) and (
            len(self._names) == 1 or any(isinstance(v, list | dict) for v in value)
        )
        return list(value) if nested else [value]

    def _line(self, line: str) -> Array | None:
        pairs = dict(_PAIR.findall(line))
        if any(name.casefold() in self._names for name in pairs):
            # What is left over may be the rest of a number that has a decimal comma.
            if re.search(r"[0-9]", _PAIR.sub("", line).partition(",")[2]):
                raise Unreadable("expected name=value pairs, with decimal points")
            return self._by_name(pairs)
        cells = _cells(line)
        if cells[len(self._header) :] == [""]:  # a delimiter after the last value
            cells.pop()
        return (
            None
            if self._take_header(cells, is_row=cells != line.split())
            else self._in_order(cells, self._header)
        )

    def _take_header(self, cells: list[str], is_row: bool = False) -> bool:
        titles = [cell.casefold() for cell in cells]
        named = [name for name in self._names if titles.count(name) == 1]
        # With only some of the names it must look like columns, and not like a sentence that mentions one.
        like_columns = named and is_row and self._header is self._names
        if any(map(_NUMBER.fullmatch, cells)) or (len(named) < len(self._names) and not like_columns):
            return False
        self._header = titles
        if len(named) < len(self._names):
            raise Unreadable(f"expected a column for each of {', '.join(self._names)}")
        return True

    def _in_order(self, values: Sequence[Any], titles: Sequence[str]) -> Array:
        if len(values) != len(titles):
            raise Unreadable(f"expected a value for each of {', '.join(titles)}")
        return self._by_name(dict(zip(titles, values, strict=True)))

    def _by_name(self, values: dict[str, Any]) -> Array:
        named = {name.casefold(): value for name, value in values.items()}
        if not named.keys() & self._names:
            raise Unreadable(f"expected a value for {' or '.join(self._names)}")
        return np.array([_number(named.get(name)) for name in self._names])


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
        return None if _BINARY.search(payload) else payload.decode("utf-8-sig")
    except UnicodeDecodeError:
        return None


def _cells(line: str) -> list[str]:
    """Commas are decimal where a semicolon or a tab parts the values."""
    for delimiter in ";\t,":
        if delimiter in line:
            return [cell.strip(" \t\"'").replace(",", ".") for cell in line.split(delimiter)]
    return [cell.strip("\"'") for cell in line.split()]


def _number(value: Any) -> float:
    if value is None or (isinstance(value, str) and value.lower() in _BLANKS):
        return math.nan
    if isinstance(value, float) or (isinstance(value, str) and _NUMBER.fullmatch(value)):
        return float(value)
    raise Unreadable("expected numbers")
