"""Numbers and blanks, as people and programs spell them."""

import re
from collections.abc import Iterable
from typing import Literal

DecimalMark = Literal[".", ","]

BLANKS = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "unavailable", "unknown"}
SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[\w/ ]{2,12}[!?]|#N[/.]?[ABDV]|#{3,}|Err:5[0-9]{2}", re.IGNORECASE)
NUMBER = re.compile(r"[-+]?(([0-9]+([.,][0-9]*)?|[.,][0-9]+)(e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{3}})+(\{mark}[0-9]*)?")
    for mark, other in (".,", ",.")
}


def is_blank(cell: str) -> bool:
    return cell.lower() in BLANKS or (cell[0] in "#E" and bool(SPREADSHEET_ERROR.fullmatch(cell)))


def is_number(cell: str) -> bool:
    return any(numeral(cell, mark) for mark in ".,")


def numeral(cell: str, mark: str) -> str | None:
    """Text that `float` and `Decimal` can read, if the cell is a number with this decimal mark."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if NUMBER.fullmatch(cell) and ("," if mark == "." else ".") not in cell:
        return cell.replace(",", ".")
    if _GROUPED[mark].fullmatch(cell):
        return re.sub(rf"[^-+0-9\{mark}]", "", cell).replace(",", ".")
    return None


def mark_shown(cells: Iterable[str]) -> str | None:
    """That of the first number which can be read in only one way."""
    for cell in cells:
        if "," in cell or "." in cell:
            fitting = [mark for mark in ".," if numeral(cell, mark)]
            if len(fitting) == 1:
                return fitting[0]
    return None
