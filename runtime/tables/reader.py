"""The one reader of tables, behind logs, truth and traces. What a file holds decides, and not its name."""

import contextlib
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path

from runtime import limits
from runtime.errors import InputError, located
from runtime.files.text import decode, read_bytes
from runtime.tables import foreign, tracks
from runtime.tables.cells import is_number
from runtime.tables.columns import Columns
from runtime.tables.delimited import parse_delimited, pieces
from runtime.tables.records import (
    MONITOR_TIME,
    TIME,
    Record,
    Unreadable,
    json_values,
    legacy_json,
    pairs_in,
    records_in,
    without_prefix,
)
from runtime.tables.table import Table
from runtime.tables.workbook import workbook_text

_LVM_END = "***End_of_Header***"


def read_table(
    path: Path, names: Sequence[str] = (), header: Sequence[str] = (), sheet: str | None = None
) -> Table:
    """`names` are the readings that are wanted, which tell a batch in JSON from one record with a list."""
    text = table_text(path, sheet)
    return parse_delimited(path, text, names=header) if header else parse_table(path, text, names)


def table_text(path: Path, sheet: str | None = None) -> str:
    data = read_bytes(path, limits.TABLE_BYTES)
    with located(path):
        if data.startswith(b"\x1f\x8b"):
            data = _unzipped(data)
        if data.startswith(b"PK\x03\x04"):
            return workbook_text(data, sheet)
        if problem := foreign.binary_format(data):
            raise InputError(problem)
        text = decode(data)
        if re.search(rb"[\x81-\xfe]\\", data) and text.encode().strip() != data.strip().replace(
            b"\r\n", b"\n"
        ):
            text = legacy_json(data) or text
        if problem := foreign.text_format(text):
            raise InputError(problem)
        return text


def parse_table(path: Path, text: str, names: Sequence[str] = ()) -> Table:
    if text.startswith("LabVIEW Measurement"):
        return parse_delimited(path, _without_lvm_headers(text), ragged=True)
    if tracks.GPX.match(text):
        return _gathered(path, tracks.gpx_records(text), noun="point")
    if tracks.NMEA.search(text[:4000]):
        return _gathered(path, tracks.nmea_records(text))
    if text.startswith(("#group,", "#datatype,")):
        return _gathered(path, _influx_records(text))
    sample = [line for line in text[:20_000].split("\n")[:200] if line.strip() and not line.startswith("#")]
    bare = [without_prefix(line.strip())[1] for line in sample]
    if (
        bare
        and re.match(r'\{\s*("|$)|\[\s*([{\[]|$)', bare[0])
        and not _is_whole_json(bare[0], len(bare) > 1)
    ):
        return _gathered(path, _document_records(path, text, names), noun="record")
    if sum(map(_has_names, bare)) > sum(map(_has_bare_numbers, bare)):
        return _gathered(path, _line_records(text, names))
    if len(MONITOR_TIME.findall("\n".join(sample))) > len(sample) / 2:
        text = _with_time_column(text, bare[len(bare) // 2])
    return parse_delimited(path, text)


def _unzipped(data: bytes) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.TABLE_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("this gzip file is damaged or cut short; `zcat` may save its start") from None
    if len(data) > limits.TABLE_BYTES:
        raise InputError(f"expected at most {limits.TABLE_BYTES // 2**20} MiB when unpacked")
    return data


def _is_whole_json(line: str, others_follow: bool) -> bool:
    with contextlib.suppress(Unreadable):
        return others_follow and bool([*json_values(line)])
    return False


def _has_names(line: str) -> bool:
    try:
        return bool(re.match(r'\[?\s*\{\s*"', line) or pairs_in(line))
    except Unreadable:
        return False


def _has_bare_numbers(line: str) -> bool:
    return not _has_names(line) and any(map(is_number, re.split(r"[,;\t|]| {2,}", line)))


def _gathered(path: Path, records: Iterable[tuple[int, Record | None]], noun: str = "line") -> Table:
    """None stands for a line that could not be read."""
    columns, skipped, first = Columns(), 0, 0
    try:
        for number, record in records:
            if record is None:
                skipped, first = skipped + 1, first or number
            else:
                columns.add_record(number, record)
    except (Unreadable, InputError, csv.Error) as problem:
        raise InputError(f"{path}: {problem}") from None
    if not columns.header:
        raise InputError(f"{path}: expected records with named values, found none")
    notes = []
    if skipped:
        notes.append(f"{skipped:,} of its lines could not be read and were left out, first line {first}")
    return Table(path, columns.header, *columns.finish(), notes=notes, noun=noun)


def _document_records(path: Path, text: str, names: Sequence[str]) -> Iterator[tuple[int, Record]]:
    return enumerate((record for value in json_values(text) for record in records_in(value, names)), start=1)


def _line_records(text: str, names: Sequence[str]) -> Iterator[tuple[int, Record | None]]:
    """Pairs on neighbouring lines are one record, until a name comes again."""
    began, gathering = 0, Record()
    for first, lines in pieces(text):
        for number, line in enumerate(map(str.strip, lines), first):
            if not line or line.startswith("#"):
                continue
            prefix, line = without_prefix(line)
            is_json = line.startswith(("{", "["))
            try:
                try:
                    found = (
                        [each for value in json_values(line) for each in records_in(value, names)]
                        if is_json
                        else pairs_in(line)
                    )
                except Unreadable:
                    found, is_json = pairs_in(line) if line.startswith("[") else [], False
            except Unreadable:
                found = []
            if not found:
                yield number, None
            for record in found:
                record = prefix | record if prefix else record
                if gathering and (is_json or gathering.keys() & record):
                    yield began, gathering
                    gathering = {}
                began, gathering = began if gathering else number, gathering | record
    if gathering:
        yield began, gathering


def _influx_records(text: str) -> Iterator[tuple[int, Record]]:
    """Each block has annotations, and then a header of its own."""
    header: list[str] = []
    for first, lines in pieces(text):
        for number, cells in enumerate(csv.reader(lines), first):
            if not any(cells) or cells[0].startswith("#"):
                header = []
            elif header:
                yield number, dict(zip(header, cells, strict=False))
            else:
                header = cells


def _without_lvm_headers(text: str) -> str:
    """They become comments, so that lines keep their numbers. A later segment repeats the column names.

    Rows that have no X_Value are given one, from Delta_X.
    """
    lines, in_header, step, rows = text.split("\n"), True, None, 0
    for index, line in enumerate(lines):
        in_header = not line.startswith("X_Value") and (in_header or line.startswith(("Channels", _LVM_END)))
        if found := re.match(
            r"Delta_X(?:\t([0-9]*[.,]?[0-9]+)|,([0-9]*\.?[0-9]+))([eE][-+]?[0-9]{1,2})?", line
        ):
            step = Decimal((found[1] or found[2]).replace(",", ".") + (found[3] or ""))
        if in_header or not line.strip("\t, \r"):
            lines[index] = "#"
        elif step and line[0] in "\t,":
            lines[index], rows = (
                f"{step * rows:f}".replace(".", "," if line[0] == "\t" and "," in line else ".") + line,
                rows + 1,
            )
    return "\n".join(lines)


def _with_time_column(text: str, typical: str) -> str:
    delimiter = next((each for each in "\t;," if each in typical), " ")
    lines = text.split("\n")
    for index, line in enumerate(lines):
        prefix, rest = without_prefix(line)
        if prefix and rest.strip():
            is_row = any(is_number(cell.strip()) for cell in rest.split(delimiter))
            lines[index] = (prefix[TIME].replace(",", ".") if is_row else TIME) + delimiter + rest
        elif prefix:
            lines[index] = ""
    return "\n".join(lines)
