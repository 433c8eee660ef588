"""Estimates as JSON, one message each, for whatever carries messages."""

from collections.abc import Callable, Collection

from estimator_node.bank import Published
from estimator_node.sinks.rows import Rows
from runtime.model.model import Model


class MessageSink:
    def __init__(self, model: Model, send: Callable[[bytes], None], only: Collection[str] | None) -> None:
        self._rows = Rows(model, "jsonl", only, ending="")
        self._send = send

    def publish(self, published: Published) -> None:
        for message in self._rows.of(published):
            self._send(message)
