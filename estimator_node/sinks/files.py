"""Estimates as CSV or as JSON lines, to a file or to a standard stream."""

from collections.abc import Collection
from pathlib import Path

from estimator_node.bank import Published
from estimator_node.sinks.rows import as_json, columns, rows
from runtime.line_file import LineFile
from runtime.model.model import Model
from runtime.tables.writer import csv_line


class FileSink(LineFile):
    def __init__(
        self,
        model: Model,
        target: Path | int,
        format: str = "csv",
        only: Collection[str] | None = None,
        *,
        patient: bool,
        append: bool = False,
    ) -> None:
        self._columns, self._is_csv = columns(model), format == "csv"
        super().__init__(
            target, csv_line(self._columns) if self._is_csv else b"", patient=patient, append=append
        )
        self._model, self._only = model, only

    def publish(self, published: Published) -> None:
        for row in rows(self._model, published, self._only):
            self.put(csv_line(row) if self._is_csv else as_json(self._columns, row) + b"\n")
