"""An Excel workbook, as delimited text."""

import io
import warnings
import zipfile
from datetime import date, time, timedelta

from runtime import limits
from runtime.errors import InputError, suggest
from runtime.extras import require


def workbook_text(data: bytes, name: str | None = None) -> str:
    """That sheet, or its first visible one that holds a number. Rows keep their numbers, as lines."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError("it is a zip archive, and no xlsx workbook; unpack it, or save it as CSV")
            if sum(entry.file_size for entry in archive.infolist()) > limits.TABLE_BYTES:
                raise InputError(f"expected at most {limits.TABLE_BYTES // 2**20} MiB when unpacked")
        openpyxl = require("openpyxl", "lab", "an xlsx file")
        with warnings.catch_warnings(action="ignore"):  # of styles that it does not know
            sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
            titles = [sheet.title for sheet in sheets]
            if name is not None and name not in titles:
                raise InputError(f"it has no sheet {name!r}; {suggest(name, titles)}")
            for sheet in sheets:
                if not (sheet.sheet_state == "visible" if name is None else sheet.title == name):
                    continue
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = [[_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True)]
                if any(cell[:1].isdigit() or cell[:1] == "-" for row in rows for cell in row):
                    width = max(map(len, rows))
                    return "".join("\t".join(row + [""] * (width - len(row))) + "\n" for row in rows)
    except InputError:
        raise
    except Exception as error:  # the library raises many kinds for a damaged file
        raise InputError(f"cannot read it as an xlsx workbook: {str(error)[:100]}") from None
    raise InputError("expected a sheet with numbers, found none")


def _text(cell: object) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return repr(cell.total_seconds())
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())
