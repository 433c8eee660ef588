"""A table's cells, and what they mean."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array
from runtime.errors import InputError, suggest

BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
NUMBER = re.compile(r"[-+]?(([0-9]+([.,][0-9]*)?|[.,][0-9]+)(e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_FLAGS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_TIME_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[u\N{GREEK SMALL LETTER MU}æ]s|usecs?|micros|microseconds?",  # æ is how DOS's micro sign is read
    "ns": "ns|nsecs?|nanos|nanoseconds?",
    "min": r"(?<=[(\[])min|minutes",  # without brackets it may be a minimum
    "h": r"(?<=[(\[])h|hours",
}
_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "cp437", "cp850", "cp866", "mac-roman"),
)


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    """Where each row is in the file."""
    units: list[str] = field(default_factory=list)
    """The row below the header, if that gives units."""
    cut_line: int | None = None
    """The last line, if it was left out for being cut short."""

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def time_unit(self, name: str) -> str | None:
        """The one that ends a column's name, as in "delay (ms)" or "time_us", or stands below it."""
        for text in self._captions(name):
            words = _fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
            for unit, spellings in _TIME_UNITS.items():
                if re.search(rf"(^(?=..)|[(\[_ /])({spellings})[)\]]?$", words):
                    return unit
        return None

    def stated_unit(self, name: str) -> str | None:
        """Whatever stands in brackets at the end of a column's name, or below it."""
        found = (re.search(r"[(\[]([^()\[\]]{1,20})[)\]]$", text) for text in self._captions(name))
        return next((match[1] for match in found if match and match[1] != "-"), None)

    def _captions(self, name: str) -> list[str]:
        index = self._index(name)
        return [self.header[index], *(f"({unit.strip('()[]')})" for unit in self.units[index : index + 1])]

    def without_blank_rows(self, names: Sequence[str] = ()) -> "Table":
        """Blank in these columns, or by default in all."""
        columns = [self._index(name) for name in names] or range(len(self.header))
        return self.only(
            [row for row, cells in enumerate(self.rows) if any(cells[c] for c in columns)] or [0]
        )

    def only(self, kept: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[row] for row in kept], lines=[self.lines[row] for row in kept])

    def blanks(self, name: str) -> NDArray[np.bool_]:
        return np.array([cell.lower() in BLANKS for cell in self.cells(name)])

    def cells(self, name: str) -> list[str]:
        index = self._index(name)
        return [row[index] for row in self.rows]

    def numerals(self, name: str) -> list[str | None]:
        """A column as text that `float` and `Decimal` can read, with None for its blanks."""
        cells = [cell.replace("\N{MINUS SIGN}", "-") for cell in self.cells(name)]
        for row, cell in enumerate(cells):
            if cell.lower() not in BLANKS and not NUMBER.fullmatch(cell):
                raise self.fault(row, name, "a number")
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if commas and (
            any("." in cell for cell in cells) or all(_THOUSANDS.fullmatch(cells[r]) for r in commas)
        ):
            raise self.fault(commas[0], name, "a decimal point (this comma may separate thousands)")
        return [None if cell.lower() in BLANKS else cell.replace(",", ".") for cell in cells]

    def numbers(self, name: str) -> Array:
        """A column, with NaN for its blanks."""
        return np.array([math.nan if text is None else float(text) for text in self.numerals(name)])

    def flags(self, name: str) -> list[bool | None]:
        """A column of yes and no, with None for its blanks."""
        cells = [cell.lower().replace(",", ".") for cell in self.cells(name)]
        for row, cell in enumerate(cells):
            if cell not in BLANKS and cell not in _FLAGS:
                raise self.fault(row, name, "1, 0 or a blank")
        return [_FLAGS.get(cell) for cell in cells]

    def fault(self, row: int, name: str, expected: str) -> InputError:
        found = self.cells(name)[row][:60]
        return InputError(
            f"{self.path}, line {self.lines[row]}, column {name!r}: expected {expected}, found {found!r}"
        )

    def _index(self, name: str) -> int:
        matches = self._matches(name)
        if not matches:
            raise InputError(f"{self.path}: no column {name!r}; {suggest(name, self.header)}")
        if len(matches) > 1:
            raise InputError(
                f"{self.path}: {len(matches)} columns are called {name!r}; choose one, as in {name + '#2'!r}"
            )
        return matches[0]

    def _matches(self, name: str) -> list[int]:
        titles, misread = list(enumerate(self.header)), _misreadings(name)
        found = (
            [index for index, title in titles if title == name]
            or [index for index, title in titles if _fold(title) == _fold(name)]
            or [index for index, title in titles if title in misread]
        )
        if not found and (numbered := re.fullmatch(r"(.+)#([1-9][0-9]{0,3})", name)):
            return self._matches(numbered[1])[int(numbered[2]) - 1 :][:1]
        return found


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _misreadings(name: str) -> set[str]:
    """What `name` looks like in a file of another code page, which is read as Windows-1252."""
    found = set()
    for page in () if name.isascii() else _CODE_PAGES:
        with contextlib.suppress(UnicodeEncodeError):
            found.add(name.encode(page).decode("cp1252", errors="replace").strip())
    return found
