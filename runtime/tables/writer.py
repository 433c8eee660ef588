"""Writing CSV."""

import csv
import io
from collections.abc import Iterable


def csv_line(row: Iterable[object]) -> bytes:
    """Floats read back exactly."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(row)
    return text.getvalue().encode()
