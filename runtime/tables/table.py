"""A table's cells, and what they mean."""

import contextlib
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array
from runtime.errors import InputError, suggest
from runtime.tables.cells import DecimalMark, is_blank, is_number, mark_shown, numeral
from runtime.tables.columns import SEPARATOR
from runtime.tables.paths import passes_a_gateway
from runtime.tables.records import NULL

TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d"]

_FLAGS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_PLAIN = re.compile(r"[-+0-9.eE\n]*+")
_TIME_UNITS: dict[TimeUnit, str] = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[u\N{GREEK SMALL LETTER MU}æ]s|usecs?|micros|microseconds?",  # æ is how DOS's micro sign is read
    "ns": "ns|nsecs?|nanos|nanoseconds?",
    "min": r"(?<=[(\[])min|minutes",  # without brackets it may be a minimum
    "h": r"(?<=[(\[])h|hours",
    "d": r"(?<=[(\[])d|days",
}
_CODE_PAGES = (
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "gbk", "cp949", "cp950", "cp437", "cp850", "cp866", "mac-roman"),
)


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    header: list[str]
    columns: list[str]
    """Each one's cells, with SEPARATOR between them."""
    lines: NDArray[np.int64]
    """Where each row is in the file."""
    below: list[list[str]] = field(default_factory=list)
    """Any further rows of the header, which give units or more names."""
    cut_line: int | None = None
    """The last line, if it was left out for being cut short."""
    notes: Sequence[str] = ()
    """What else was left out."""
    noun: str = "line"
    """What `lines` count."""
    delimiter: str = ""
    decimal: DecimalMark | None = None
    """As the user has stated it."""
    kept: NDArray[np.intp] | None = None
    """The cells of `columns` that are its rows, if not all are."""

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.noun} {self.lines[row]}"

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def time_unit(self, name: str) -> TimeUnit | None:
        """The one that ends a column's name, as in "delay (ms)" or "time_us", or stands below it."""
        return next(filter(None, map(named_unit, self._captions(name))), None)

    def stated_unit(self, name: str) -> str | None:
        """Whatever stands in brackets at the end of a column's name, or below it."""
        found = (re.search(r"[(\[]([^()\[\]]{1,20})[)\]]$", text) for text in self._captions(name))
        return next((match[1] for match in found if match and match[1] != "-"), None)

    def _captions(self, name: str) -> list[str]:
        index = self.index(name)
        return [self.header[index], *(f"({row[index].strip('()[]')})" for row in self.below)]

    def without_blank_rows(self, names: Sequence[str] = ()) -> "Table":
        """Blank in these columns, or by default in all."""
        filled = np.zeros(len(self), bool)
        for index in [*map(self.index, names)] or range(len(self.header)):
            filled |= np.fromiter((cell not in ("", NULL) for cell in self.cells_at(index)), bool)
            if filled.all():
                return self
        return self.only(np.flatnonzero(filled) if filled.any() else [0])

    def only(self, rows: Sequence[int] | NDArray[np.intp]) -> "Table":
        rows = np.asarray(rows, np.intp)
        return replace(self, lines=self.lines[rows], kept=rows if self.kept is None else self.kept[rows])

    def blanks(self, name: str) -> NDArray[np.bool_]:
        return np.fromiter(map(is_blank, self.cells(name)), bool)

    def cells(self, name: str) -> list[str]:
        return self.cells_at(self.index(name))

    def cells_at(self, index: int) -> list[str]:
        cells = self.columns[index].split(SEPARATOR)
        return cells if self.kept is None else [cells[row] for row in self.kept.tolist()]

    def numerals(self, name: str) -> list[str]:
        """A column as text that `float` and `Decimal` can read, with "nan" for its blanks."""
        cells = self.cells(name)
        mark = self._decimal_mark(name, cells)
        texts = ["nan" if is_blank(cell) else numeral(cell, mark) or "" for cell in cells]
        if "" in texts:
            row = texts.index("")
            marked = f" with {mark!r} as its decimal mark" if is_number(cells[row]) else ""
            raise self.fault(row, name, f"a number{marked}")
        return texts

    def numbers(self, name: str) -> Array:
        """A column, with NaN for its blanks."""
        if not self.decimal and _PLAIN.fullmatch(self.columns[self.index(name)]):
            with contextlib.suppress(ValueError):
                return np.fromiter((float(cell or "nan") for cell in self.cells(name)), np.float64, len(self))
        return np.fromiter(map(float, self.numerals(name)), np.float64, len(self))

    def _decimal_mark(self, name: str, cells: list[str]) -> str:
        """Only numbers such as 1,234 leave a doubt, which other columns or a ; between cells may settle."""
        commas = [row for row, cell in enumerate(cells) if "," in cell and is_number(cell)]
        if not commas:
            return mark_shown(cells) or self.decimal or "."
        others = (cell for text in self.columns for cell in text[:20_000].split(SEPARATOR)[:-1])
        mark = self.decimal or mark_shown(cells)
        if not mark and self.delimiter == ";" and 1 < len(commas) == sum(map(is_number, cells)):
            mark = ","
        if mark := mark or mark_shown(others):
            return mark
        raise self.fault(
            commas[0],
            name,
            'decimal = "," or decimal = "." to be set, since this comma may separate thousands',
        )

    def flags(self, name: str) -> list[bool | None]:
        """A column of yes and no, with None for its blanks."""
        cells = [cell.lower().replace(",", ".") for cell in self.cells(name)]
        for row, cell in enumerate(cells):
            if not is_blank(cell) and cell not in _FLAGS:
                raise self.fault(row, name, "1, 0 or a blank")
        return [_FLAGS.get(cell) for cell in cells]

    def fault(self, row: int, name: str, expected: str) -> InputError:
        found = self.cells(name)[row][:60]
        return InputError(
            f"{self.path}, {self.place(row)}, column {name[:60]!r}: expected {expected}, found {found!r}"
        )

    def index(self, name: str) -> int:
        matches = self._matches(name)
        if not matches:
            hint = suggest(name, (title[:40] for title in self.header))
            hint = hint if hint.startswith("did") else f"expected one of {listed(self.header)}"
            raise InputError(f"{self.path}: no column {name!r}; {hint}")
        if len(paths := dict.fromkeys(self.header[index] for index in matches)) > 1 and not self.delimiter:
            raise InputError(f"{self.path}: {name!r} could be any of {listed(paths, 100)}; name one of those")
        if len(matches) > 1:
            raise InputError(
                f"{self.path}: {len(matches)} columns are called {name!r}; choose one, as in {name + '#2'!r}"
            )
        return matches[0]

    @cached_property
    def _aliases(self) -> list[set[str]]:
        """The ends of a path into JSON; and the second row of the header, alone or after the first."""
        found, group = [], ""
        for index, title in enumerate(self.header):
            parts, group = title.split(".")[-9:], title or group
            names = [] if self.delimiter else [".".join(parts[first:]) for first in range(1, len(parts))]
            names = [name for name in names if not passes_a_gateway(title[: -len(name)], self.header)]
            for row in self.below[:1]:
                names += [row[index], f"{group} {row[index]}", f"{group}.{row[index]}"]
            found.append({*map(_fold, names)})
        return found

    def _matches(self, name: str) -> list[int]:
        titles, misread = list(enumerate(self.header)), _misreadings(name)
        found = (
            [index for index, title in titles if title == name]
            or [index for index, title in titles if _fold(title) == _fold(name)]
            or [index for index, title in titles if title in misread]
            or [index for index, aliases in enumerate(self._aliases) if _fold(name) in aliases]
        )
        if not found and (numbered := re.fullmatch(r"(.+)#([1-9][0-9]{0,3})", name)):
            return self._matches(numbered[1])[int(numbered[2]) - 1 :][:1]
        return found


def named_unit(name: str) -> TimeUnit | None:
    words = _fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return next(
        (
            unit
            for unit, forms in _TIME_UNITS.items()
            if re.search(rf"(^(?=..)|[(\[_ /])({forms})[)\]]?$", words)
        ),
        None,
    )


def listed(names: Iterable[str], letters: int = 30) -> str:
    """For a message: the starts of the first few."""
    first = [repr(name[:letters]) for name in itertools.islice(names, 13)]
    return ", ".join(first[:12]) + (", ..." if len(first) > 12 else "")


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _misreadings(name: str) -> set[str]:
    """What `name` looks like in a file of another code page, which is read as Windows-1252."""
    found = set()
    for page in () if name.isascii() else _CODE_PAGES:
        with contextlib.suppress(UnicodeEncodeError):
            found.add(name.encode(page).decode("cp1252", errors="replace").strip())
    return found
