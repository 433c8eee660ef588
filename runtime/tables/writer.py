"""Writing CSV."""

import csv
import io
import re
from collections.abc import Iterable

_NUMBER = re.compile(r"-[0-9.]+(e[-+]?[0-9]+)?")


def csv_line(row: Iterable[object]) -> bytes:
    """Floats read back exactly."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(row)
    return text.getvalue().encode()


def as_text(cell: object) -> object:
    """A cell that a spreadsheet would run as a formula gets an apostrophe in front."""
    if (
        isinstance(cell, str)
        and cell.lstrip().startswith(("=", "+", "-", "@"))
        and not _NUMBER.fullmatch(cell)
    ):
        return "'" + cell
    return cell
