"""The estimator node's way out for its estimates."""

from collections.abc import Callable
from pathlib import Path

from estimator_node.bank import Published
from estimator_node.sinks.csv_file import CsvSink
from farstate.launch.watcher import ESTIMATES_FILE
from runtime.core import Event, Notice
from runtime.model.model import Model


class Outlet:
    """Writes estimates to `out`, or to standard output if `echo` is set, and passes every event on."""

    def __init__(
        self,
        model: Model,
        out: Path | None,
        forward: Callable[[Event], None],
        *,
        echo: bool = False,
        patient: bool = False,
    ) -> None:
        path = out / ESTIMATES_FILE if out else None
        self.sink = CsvSink(model, path, patient=patient) if path or echo else None
        self._forward = forward
        self._warned = False

    def note(self, event: Event) -> None:
        if self.sink and isinstance(event, Published):
            self.sink.publish(event)
            if not self._warned and not self.sink.reader_left and self.sink.problem():
                self._warned = True
                self._forward(Notice(f"{self.sink.problem()}; estimation goes on"))
        self._forward(event)
