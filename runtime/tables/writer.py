"""Writing CSV, and the numbers and times in it."""

import csv
import functools
import io
import re
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np
import orjson

from runtime.arrays import Array

_NUMBER = re.compile(r"-[0-9.]+(e[-+]?[0-9]+)?")


def csv_line(row: Iterable[object]) -> bytes:
    """Floats read back exactly."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(row)
    return text.getvalue().encode()


def number_row(values: list[float]) -> bytes:
    """With commas between, each as `repr` spells it.

    orjson is quicker, and differs only in very small or very large numbers.
    """
    text = orjson.dumps(values)[1:-1]
    return ",".join(map(repr, values)).encode() if b"e" in text or b"0.0000" in text or b"n" in text else text


def number_rows(values: Array) -> list[bytes]:
    rows = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].split(b"],[")
    sizes = np.abs(values)
    for row in np.flatnonzero(~(((sizes >= 1e-4) & (sizes < 1e15)) | (sizes == 0)).all(axis=1)).tolist():
        rows[row] = number_row(values[row].tolist())
    return rows


@functools.lru_cache(16)
def iso_time(nanoseconds: int) -> bytes:
    """From the time since 1970. Every one has the same length, which pandas needs."""
    moment = datetime(1970, 1, 1) + timedelta(microseconds=(nanoseconds + 500) // 1000)
    return moment.isoformat(timespec="microseconds").encode() + b"Z"


def as_text(cell: object) -> object:
    """A cell that a spreadsheet would run as a formula gets an apostrophe in front."""
    if (
        isinstance(cell, str)
        and cell.lstrip().startswith(("=", "+", "-", "@"))
        and not _NUMBER.fullmatch(cell)
    ):
        return "'" + cell
    return cell
