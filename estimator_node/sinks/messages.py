"""Estimates as JSON, one message each, for whatever carries messages."""

import json
from collections.abc import Callable, Sequence

from estimator_node.bank import Published
from estimator_node.sinks.rows import Rows
from runtime.arrays import Array


class MessageSink:
    def __init__(self, rows: Rows, states: Sequence[str], send: Callable[[bytes, str | None], None]) -> None:
        self._rows, self._states, self._send = rows, states, send

    def publish(self, published: Published) -> None:
        for message in self._rows.of(published):
            self._send(
                message[:-1] + self._ahead(*published.ahead) if published.ahead else message, published.stream
            )

    def _ahead(self, step: int, x: Array) -> bytes:
        """The end of a JSON object, with these keys added."""
        fields = {"acts_at": step} | {
            f"{name}_ahead": value for name, value in zip(self._states, x.tolist(), strict=True)
        }
        return b"," + json.dumps(fields, separators=(",", ":")).encode()[1:]
