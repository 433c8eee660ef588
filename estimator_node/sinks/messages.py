"""Estimates as JSON, one message each, for whatever carries messages."""

from collections.abc import Callable, Collection

from estimator_node.bank import Published
from estimator_node.sinks.rows import as_json, columns, rows
from runtime.model.model import Model


class MessageSink:
    def __init__(self, model: Model, send: Callable[[bytes], None], only: Collection[str] | None) -> None:
        self._model, self._columns = model, columns(model)
        self._send = send
        self._only = only

    def publish(self, published: Published) -> None:
        for row in rows(self._model, published, self._only):
            self._send(as_json(self._columns, row))
