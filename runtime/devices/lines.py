"""Cutting a stream of bytes into lines."""

import re

from runtime import limits

_LINE_END = re.compile(rb"\r\n|\r|\n")


class LineSplitter:
    """With `midway`, the stream may have been joined in the middle of a line."""

    def __init__(self, *, midway: bool) -> None:
        self._rest = b""
        self._whole = not midway

    def feed(self, data: bytes) -> list[tuple[bytes, bool]]:
        """The lines that `data` completes, each with whether it is sure to be whole."""
        *ended, self._rest = _LINE_END.split(self._rest + data)
        lines = []
        for line in ended:
            if line:
                lines.append((line, self._whole))
            self._whole = True
        if len(self._rest) > limits.LINE_BYTES:
            self._rest, self._whole = b"", False
        return lines
