"""Delimited text, such as CSV."""

import csv
import itertools
import math
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from pathlib import Path

from runtime.errors import InputError
from runtime.tables.cells import NUMBER, SPREADSHEET_ERROR, is_blank, is_number
from runtime.tables.columns import Columns
from runtime.tables.table import Table

_DELIMITERS = ("\t", ";", ",", "|", " ")  # of two that both fit, the earlier is the likelier
_PIECE = 2**20  # characters
_LINES_TO_SNIFF = 200
_OPEN_QUOTE = re.compile(r'(^|[,;\t|]) *"([^"]|"")*$')
_LINES_IN_A_CELL = 20
_STARTS_AS_A_ROW = re.compile(r' *"?[-+]?[0-9][-+0-9.:/eETZ ]*"? *[,;\t|]')
_NAMES_ITS_ROW = re.compile(r'"[0-9]+"[^"]')  # as R writes, with no name above that column
_INDEX = "index"
_UNIT = re.compile(
    r"[\[(].*[\])]|%|([kmcnuµ]?([smgVANKW]|Nm|Pa|bar|Hz|rad|sec)|min|h|deg|ft|psi|rpm|ppm|°[CF]?|1)(/.{1,5})?"
)


class NoHeader(InputError):
    def __init__(self, path: Path, width: int) -> None:
        super().__init__(
            f"{path}: expected a line of column names above the first row of numbers; if it has none, give "
            "them as [sensor] header"
        )
        self.width = width


def parse_delimited(path: Path, text: str, *, ragged: bool = False, names: Sequence[str] = ()) -> Table:
    """Comments (#) and titles above the column names are passed over. If `ragged`, rows may end early.

    `names` are those of its columns, if it has none of its own.
    """
    text = text.rstrip("\x1a")
    end = text.find("\n", len(text.rstrip()))  # of the last line that is not blank
    unfinished = text.count("\n") + 1 if end < 0 else None  # that line, if it lacks its line end
    text = text if end < 0 else text[:end]
    header_line, header, delimiter = _layout(path, text, names)
    columns, width, cut_line = Columns(header), len(header), None
    below, recent = list[list[str]](), deque[list[str]](maxlen=20)
    for first, lines in pieces(text):
        if (
            columns
            and first + len(lines) <= (unfinished or math.inf) - 1
            and (plain := _plain(lines, delimiter, header))
        ):
            columns.extend(range(first, first + len(lines)), plain)
            continue
        for number, line in _joined(first, lines):
            # With one column, a blank line is the only way to write a missing value.
            blank = width > 1 and not line.strip() and delimiter not in line.strip(" ")
            if number <= header_line or blank or _is_comment(line):
                continue
            cells = _split(path, number, line, delimiter) or [""]
            if ragged or (not columns and _heads(cells, header)):
                cells += [""] * (width - len(cells))
            if cells == header or cells in below:  # a logger that starts again writes them again
                continue
            if (
                number == unfinished
                and recent
                and (_OPEN_QUOTE.search(line[-2000:]) or _is_cut_short(cells, [*recent], width))
            ):
                cut_line = number
            elif len(cells) < width or any(cells[width:]):
                raise InputError(f"{path}, line {number}: expected {width} cells, found {len(cells)}")
            elif not columns and len(below) < 2 and _heads(cells, header):
                below.append(cells)
            else:
                columns.add(number, cells)
                recent.append(cells)
    if not columns:
        raise InputError(f"{path}: expected rows below the column names, found none")
    return Table(path, header, *columns.finish(), below, cut_line, delimiter=delimiter)


def pieces(text: str) -> Iterator[tuple[int, list[str]]]:
    """Many lines at a time, with the number of the first. The first and the last piece are short."""
    start, number, size = 0, 1, _PIECE // 64
    while start <= len(text):
        end = text.find("\n", start + size)
        for _ in range(_LINES_IN_A_CELL):  # not within quotes
            if end >= 0 and text.count('"', start, end) % 2:
                end = text.find("\n", end + 1)
        end = len(text) if end < 0 else end
        lines = text[start:end].split("\n")
        yield number, lines
        start, number, size = (
            end + 1,
            number + len(lines),
            min(max((len(text) - end) // 2, _PIECE // 64), _PIECE),
        )


def _layout(path: Path, text: str, names: Sequence[str]) -> tuple[int, list[str], str]:
    """The header's line, its cells, and the delimiter."""
    lines, sample = list[tuple[int, str]](), list[tuple[int, str]]()
    for number, line in (each for piece in pieces(text) for each in _joined(*piece)):
        if not line.strip():
            continue
        lines.append((number, line))
        if not _is_comment(line) and (sample or not line.strip('" ').lower().startswith("sep=")):
            sample.append((number, line))
        if len(sample) == _LINES_TO_SNIFF:
            break
    if not sample:
        raise InputError(f"{path}: expected a table, found an empty file")
    delimiter, width = _sniff(path, sample)
    if names:
        if len(names) != width:
            raise InputError(f"{path}: it has {width} columns, and header names {len(names)}")
        return 0, [*names], delimiter
    number, header = _find_header(path, lines, delimiter, width)
    rows = [line for later, line in sample if later > number]
    if len(header) == width - 1 and rows and all(_NAMES_ITS_ROW.match(line) for line in rows):
        header.insert(0, _INDEX)
    return number, header, delimiter


def _plain(lines: list[str], delimiter: str, header: list[str]) -> list[list[str]] | None:
    """The columns of lines that are all whole rows, with no quotes and no comments. It is a short cut."""
    joined, width = delimiter.join(lines), len(header)
    if delimiter == " " or any(mark in joined for mark in ('"', "'", "#", max(header, key=len))):
        return None
    if {*map(str.count, lines, itertools.repeat(delimiter))} != {width - 1}:
        return None
    cells = joined.split(delimiter)
    cells = [*map(str.strip, cells)] if re.search(rf"[^\S\{delimiter}]", joined) else cells
    return [cells[column::width] for column in range(width)]


def _joined(first: int, lines: list[str]) -> Iterator[tuple[int, str]]:
    """Each with its number. A quoted cell may go on over a few."""
    index = 0
    while index < len(lines):
        line, end = lines[index], index + 1
        if line.count('"') % 2 and not _is_comment(line) and _OPEN_QUOTE.search(line[-2000:]):
            following = range(end, min(end + _LINES_IN_A_CELL, len(lines)))
            closing = next((later for later in following if lines[later].count('"') % 2), None)
            if closing is not None and not any(map(_STARTS_AS_A_ROW.match, lines[end : closing + 1])):
                end = closing + 1
        yield first + index, " ".join(lines[index:end])
        index = end


def _heads(cells: list[str], header: list[str]) -> bool:
    """Whether it is a further row of the header, with units or more names. A row of error words is not."""
    if any(
        re.match(r"[-+.,]*[0-9](?!/[a-z])", cell) or (cell and is_blank(cell)) or is_number(cell)
        for cell in cells
    ):
        return False
    words = [cell for cell in cells if cell]
    told_apart = len({*words}) == len(words) or len({*header}) < len(header) or "" in header
    return any(map(_UNIT.fullmatch, cells)) or (len(header) > 1 and bool(words) and told_apart)


def _is_cut_short(cells: list[str], rows: list[list[str]], width: int) -> bool:
    """It lacks cells; or it ends in half a number, or in fewer decimals than each row before has."""
    if len(cells) != width:
        return len(cells) < width
    if re.fullmatch(r"[-+]|[-+]?[0-9.,]+[eE][-+]?", cells[-1]):
        return True
    *earlier, last = (len(re.sub(r"^[^.,]*", "", row[width - 1])) for row in [*rows[-20:], cells])
    return (
        len(earlier) >= 5
        and len(set(earlier)) == 1
        and last < earlier[0]
        and bool(NUMBER.fullmatch(cells[-1]))
    )


def _is_comment(line: str) -> bool:
    """A line that starts with #, unless its first cell is a spreadsheet's error, such as #N/A."""
    if not (line := line.lstrip()).startswith("#"):
        return False
    cell, *others = re.split(r"[,;\t]", line, maxsplit=1)
    return (
        not SPREADSHEET_ERROR.fullmatch(cell.strip())
        or " " in cell.strip()
        or not (others or cell.strip("# "))
    )


def _split(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        cells = (
            line.split(delimiter)
            if delimiter != " " and '"' not in line
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    return [cell.strip().strip("'").strip() for cell in cells]


def _has_number(cells: list[str]) -> bool:
    return any(map(is_number, cells))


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
        names = [cell for cell in cells if not is_blank(cell)]
        if not comment and _has_number(cells):
            if len(cells) >= width:
                break
        elif width == len(cells) == 2 and not cells[0] and names and not comment:  # as pandas writes a series
            fallback = number, [_INDEX, cells[1]]
        elif len(names) >= min(width, 2) and not cells[0].lower().startswith("sep="):
            if len(cells) == width and not comment:
                return number, cells
            if len(cells) == width or not comment:
                fallback = number, cells
    if fallback is None:
        raise NoHeader(path, width)
    return fallback
