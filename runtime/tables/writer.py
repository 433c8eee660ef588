"""Writing CSV."""

import csv
import io
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from runtime.errors import InputError
from runtime.outbox import Outbox


class CsvWriter:
    """Rows to a file, or to standard output if `path` is None. Floats read back exactly."""

    def __init__(self, path: Path | None, header: Sequence[str], *, patient: bool) -> None:
        self._path = path
        self._text = io.StringIO()
        self._csv = csv.writer(self._text, lineterminator="\n")
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | getattr(os, "O_BINARY", 0)
        try:
            self._descriptor = sys.stdout.fileno() if path is None else os.open(path, flags, 0o666)
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None
        self._outbox = Outbox(self._descriptor, patient=patient)
        self.write(header)

    def write(self, row: Iterable[object]) -> None:
        self._csv.writerow(row)
        self._outbox.put(self._text.getvalue().encode())
        self._text.seek(0)
        self._text.truncate()

    @property
    def broken(self) -> bool:
        return self._outbox.error is not None

    @property
    def reader_left(self) -> bool:
        return isinstance(self._outbox.error, BrokenPipeError)

    def problem(self) -> str | None:
        """Why rows were lost, if any were."""
        if not self._outbox.lost and not self.broken:
            return None
        cause = self._outbox.error.strerror if self._outbox.error else "the reader was too slow"
        return f"{self._path or 'standard output'}: {self._outbox.lost:,} rows could not be written: {cause}"

    def close(self) -> None:
        self._outbox.close()
        if self._path is not None:
            os.close(self._descriptor)
