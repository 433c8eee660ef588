"""Estimates as JSON, one message each, for whatever carries messages."""

import json
from collections.abc import Callable, Collection

from estimator_node.bank import Published
from estimator_node.sinks.rows import Rows
from runtime.arrays import Array
from runtime.model.model import Model


class MessageSink:
    def __init__(self, model: Model, send: Callable[[bytes], None], only: Collection[str] | None) -> None:
        self._rows = Rows(model, "jsonl", only, ending="")
        self._send, self._states = send, model.states

    def publish(self, published: Published) -> None:
        for message in self._rows.of(published):
            self._send(message[:-1] + self._ahead(*published.ahead) if published.ahead else message)

    def _ahead(self, step: int, x: Array) -> bytes:
        """The end of a JSON object, with these keys added."""
        fields = {"acts_at": step} | {
            f"{name}_ahead": value for name, value in zip(self._states, x.tolist(), strict=True)
        }
        return b"," + json.dumps(fields, separators=(",", ":")).encode()[1:]
