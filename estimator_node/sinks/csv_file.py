"""Estimates as CSV."""

from pathlib import Path

from estimator_node.bank import Published
from estimator_node.sinks.rows import columns, rows
from runtime.model.model import Model
from runtime.tables.writer import CsvWriter


class CsvSink(CsvWriter):
    def __init__(self, model: Model, path: Path | None, *, patient: bool) -> None:
        super().__init__(path, columns(model), patient=patient)
        self._model = model

    def publish(self, published: Published) -> None:
        for row in rows(self._model, published):
            self.write(row)
