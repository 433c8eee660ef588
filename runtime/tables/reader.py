"""The one reader of delimited text, behind logs, truth and traces."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from runtime import limits
from runtime.arrays import Array
from runtime.errors import InputError, suggest
from runtime.text_files import read_text

_DELIMITERS = ("\t", ";", ",", "|", " ")  # of two that both fit, the earlier is the likelier
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_FLAGS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_NUMBER = re.compile(r"[-+]?(([0-9]+([.,][0-9]*)?|[.,][0-9]+)(e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_SPREADSHEET_ERROR = re.compile(r"#(?i:n/a)|#[A-Z/0]+[!?]|(#NV|#{3,})[,;\t]")  # a cell, and no comment
_LINES_TO_SNIFF = 200


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    """Where each row is in the file."""

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def without_blank_rows(self) -> "Table":
        return self.only([row for row, cells in enumerate(self.rows) if any(cells)] or [0])

    def only(self, kept: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[row] for row in kept], lines=[self.lines[row] for row in kept])

    def blanks(self, name: str) -> NDArray[np.bool_]:
        return np.array([cell.lower() in _BLANKS for cell in self.cells(name)])

    def cells(self, name: str) -> list[str]:
        matches = self._matches(name)
        if not matches:
            raise InputError(f"{self.path}: no column {name!r}; {suggest(name, self.header)}")
        if len(matches) > 1:
            raise InputError(f"{self.path}: {len(matches)} columns are called {name!r}; rename all but one")
        return [row[matches[0]] for row in self.rows]

    def numerals(self, name: str) -> list[str | None]:
        """A column as text that `float` and `Decimal` can read, with None for its blanks."""
        cells = [cell.replace("\N{MINUS SIGN}", "-") for cell in self.cells(name)]
        for row, cell in enumerate(cells):
            if cell.lower() not in _BLANKS and not _NUMBER.fullmatch(cell):
                raise self.fault(row, name, "a number")
        commas = [row for row, cell in enumerate(cells) if "," in cell]
        if commas and (
            any("." in cell for cell in cells) or all(_THOUSANDS.fullmatch(cells[r]) for r in commas)
        ):
            raise self.fault(commas[0], name, "a decimal point (this comma may separate thousands)")
        return [None if cell.lower() in _BLANKS else cell.replace(",", ".") for cell in cells]

    def numbers(self, name: str) -> Array:
        """A column, with NaN for its blanks."""
        return np.array([math.nan if text is None else float(text) for text in self.numerals(name)])

    def flags(self, name: str) -> list[bool | None]:
        """A column of yes and no, with None for its blanks."""
        cells = [cell.lower().replace(",", ".") for cell in self.cells(name)]
        for row, cell in enumerate(cells):
            if cell not in _BLANKS and cell not in _FLAGS:
                raise self.fault(row, name, "1, 0 or a blank")
        return [_FLAGS.get(cell) for cell in cells]

    def fault(self, row: int, name: str, expected: str) -> InputError:
        found = self.cells(name)[row][:60]
        return InputError(
            f"{self.path}, line {self.lines[row]}, column {name!r}: expected {expected}, found {found!r}"
        )

    def _matches(self, name: str) -> list[int]:
        exact = [index for index, title in enumerate(self.header) if title == name]
        return exact or [index for index, title in enumerate(self.header) if _fold(title) == _fold(name)]


def read_table(path: Path) -> Table:
    return parse_table(path, read_text(path, limits.TABLE_BYTES))


def parse_table(path: Path, text: str) -> Table:
    """Read a table with one line of column names. Comments (#) and titles above that line are passed over."""
    lines = list(enumerate(text.rstrip("\x1a").split("\n"), start=1))
    while lines and not lines[-1][1].strip():
        lines.pop()
    content = [(number, line) for number, line in lines if line.strip() and not _is_comment(line)]
    if content and content[0][1].strip('" ').lower().startswith("sep="):
        del content[0]
    if not content:
        raise InputError(f"{path}: expected a table, found an empty file")

    delimiter, width = _sniff(path, content[:_LINES_TO_SNIFF])
    header_line, header = _find_header(path, lines[: content[:_LINES_TO_SNIFF][-1][0]], delimiter, width)
    rows, row_lines = [], []
    for number, line in lines[header_line:]:
        # With one column, a blank line is the only way to write a missing value.
        if _is_comment(line) or (len(header) > 1 and not line.strip() and delimiter not in line.strip(" ")):
            continue
        cells = _split(path, number, line, delimiter) or [""]
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(f"{path}, line {number}: expected {len(header)} cells, found {len(cells)}")
        rows.append(cells)
        row_lines.append(number)
    if not rows:
        raise InputError(f"{path}: expected rows below the column names, found none")
    return Table(path, header, rows, row_lines)


def _fold(name: str) -> str:
    return " ".join(name.casefold().split())


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line.lstrip())


def _split(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    return [cell.strip().strip("'").strip() for cell in cells]


def _has_number(cells: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in cells)


def _sniff(path: Path, lines: list[tuple[int, str]]) -> tuple[str, int]:
    """The delimiter that splits most lines alike, a line of names among them; and into how many cells."""
    for delimiter in _DELIMITERS:
        split = [_split(path, number, line, delimiter) for number, line in lines]
        width = Counter(len(cells) for cells in split).most_common(1)[0][0]
        alike = [cells for cells in split if len(cells) == width]
        # A lone column of decimal commas also splits in two, but its name does not.
        lone_column = len(split[0]) == 1 and width == 2 and all(_has_number(cells) for cells in alike)
        if width > 1 and not lone_column and any(map(_has_number, split)):
            return delimiter, width
        if width == 1 and len(split[0]) > 1 and delimiter != " " and len(split) <= 2:
            return delimiter, len(split[0])
    return "\t", 1


def _find_header(
    path: Path, lines: list[tuple[int, str]], delimiter: str, width: int
) -> tuple[int, list[str]]:
    """The first line of names that is as wide as the rows, or else the comment just above the first row.

    Taking the first means that a row of bad values can never pass for the header and hide those above it.
    """
    fallback = None
    for number, line in lines:
        comment = _is_comment(line)
        cells = _split(path, number, line.lstrip("# ") if comment else line, delimiter)
        names = [cell for cell in cells if cell.lower() not in _BLANKS]
        if not comment and _has_number(cells):
            if len(cells) >= width:
                break
        elif len(names) >= min(width, 2) and not cells[0].lower().startswith("sep="):
            if len(cells) == width and not comment:
                return number, cells
            if len(cells) == width or not comment:
                fallback = number, cells
    if fallback is None:
        raise InputError(f"{path}: expected a line of column names above the first row of numbers")
    return fallback
