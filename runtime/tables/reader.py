"""The one reader of delimited text, behind logs, truth and traces."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from runtime import limits
from runtime.errors import InputError
from runtime.files.text import read_text
from runtime.tables.table import BLANKS, NUMBER, Table

_DELIMITERS = ("\t", ";", ",", "|", " ")  # of two that both fit, the earlier is the likelier
_SPREADSHEET_ERROR = re.compile(r"#(?i:n/a)|#[A-Z/0]+[!?]|(#NV|#{3,})[,;\t]")  # a cell, and no comment
_LINES_TO_SNIFF = 200
_OPEN_QUOTE = re.compile(r'(^|[,;\t|]) *"([^"]|"")*$')
_LINES_IN_A_CELL = 20
_STARTS_AS_A_ROW = re.compile(r' *"?[-+]?[0-9][-+0-9.:/eETZ ]*"? *[,;\t|]')
_UNIT = re.compile(
    r"[\[(].*[\])]|%|([kmcnuµ]?([smgVANKW]|Nm|Pa|bar|Hz|rad|sec)|min|h|deg|ft|psi|rpm|ppm|°[CF]?|1)(/.{1,5})?"
)


def read_table(path: Path) -> Table:
    return parse_table(path, read_text(path, limits.TABLE_BYTES))


def parse_table(path: Path, text: str) -> Table:
    """Read a table with one line of column names. Comments (#) and titles above that line are passed over."""
    lines = list(_lines(text.rstrip("\x1a")))
    unfinished = lines[-1][0] if lines[-1][1].strip() else None  # it lacks its line end
    while lines and not lines[-1][1].strip():
        lines.pop()
    content = [(number, line) for number, line in lines if line.strip() and not _is_comment(line)]
    if content and content[0][1].strip('" ').lower().startswith("sep="):
        del content[0]
    if not content:
        raise InputError(f"{path}: expected a table, found an empty file")

    sample = content[:_LINES_TO_SNIFF]
    delimiter, width = _sniff(path, sample)
    header_line, header = _find_header(
        path, [line for line in lines if line[0] <= sample[-1][0]], delimiter, width
    )
    rows: list[list[str]] = []
    row_lines, units, cut_line = [], list[str](), None
    for number, line in lines:
        # With one column, a blank line is the only way to write a missing value.
        blank = len(header) > 1 and not line.strip() and delimiter not in line.strip(" ")
        if number <= header_line or blank or _is_comment(line):
            continue
        cells = _split(path, number, line, delimiter) or [""]
        if (
            number == unfinished
            and rows
            and (_OPEN_QUOTE.search(line[-2000:]) or _is_cut_short(cells, rows, len(header)))
        ):
            cut_line = number
        elif len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(f"{path}, line {number}: expected {len(header)} cells, found {len(cells)}")
        elif not (rows or units) and _are_units(cells):
            units = cells
        else:
            rows.append(cells)
            row_lines.append(number)
    if not rows:
        raise InputError(f"{path}: expected rows below the column names, found none")
    return Table(path, header, rows, row_lines, units, cut_line)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Each with its number. A quoted cell may go on over a few."""
    lines, index = text.split("\n"), 0
    while index < len(lines):
        line, end = lines[index], index + 1
        if line.count('"') % 2 and not _is_comment(line) and _OPEN_QUOTE.search(line[-2000:]):
            following = range(end, min(end + _LINES_IN_A_CELL, len(lines)))
            closing = next((later for later in following if lines[later].count('"') % 2), None)
            if closing is not None and not any(map(_STARTS_AS_A_ROW.match, lines[end : closing + 1])):
                end = closing + 1
        yield index + 1, " ".join(lines[index:end])
        index = end


def _are_units(cells: list[str]) -> bool:
    """No digit starts a cell, and some cell is plainly a unit: a row of error words must not pass."""
    return any(map(_UNIT.fullmatch, cells)) and not any(
        re.match(r"[-+.,]*[0-9](?!/[a-z])", cell) for cell in cells
    )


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
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line.lstrip())


def _split(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    return [cell.strip().strip("'").strip() for cell in cells]


def _has_number(cells: list[str]) -> bool:
    return any(NUMBER.fullmatch(cell) for cell in cells)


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
        names = [cell for cell in cells if cell.lower() not in BLANKS]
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
