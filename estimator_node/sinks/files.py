"""Estimates as CSV or as JSON lines, to a file or to a standard stream."""

from collections.abc import Collection
from pathlib import Path

from estimator_node.bank import Published
from estimator_node.sinks.rows import Rows
from runtime.files.line_file import LineFile
from runtime.model.model import Model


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
        self._rows = Rows(model, format, only)
        super().__init__(target, self._rows.header, patient=patient, append=append)

    def publish(self, published: Published) -> None:
        for line in self._rows.of(published):
            self.put(line)
