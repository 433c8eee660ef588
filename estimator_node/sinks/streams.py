"""Estimates to places whose names have `{stream}` in them, and to files that rotate."""

import functools
import re
from pathlib import Path
from urllib.parse import quote

from estimator_node.bank import Published
from estimator_node.sinks.rows import Rows
from runtime.files.spool import Spool

STREAM = "{stream}"


def in_topic(name: str) -> str:
    """As one level of a topic, with what would mean something there written as in a URL."""
    return re.sub(r"[%/+#]|^\$", lambda found: quote(found[0], safe=""), name)


def in_path(name: str) -> str:
    """Likewise. With no dot, it can be taken neither for a folder above nor for an earlier part of a file."""
    return re.sub(r'[%/\\.:*?"<>|]|^[-~ ]', lambda found: f"%{ord(found[0]):02X}", name)


class SpooledSink:
    def __init__(self, rows: Rows, pattern: Path, max_size: int, keep: int | None) -> None:
        self._rows, self._spool = rows, Spool(rows.header, max_size, keep)
        self._path = functools.lru_cache(2**16)(
            lambda name: Path(str(pattern).replace(STREAM, in_path(name)))
        )
        if STREAM not in str(pattern):
            self._spool.check(pattern)

    reader_left = False

    @property
    def troubled(self) -> bool:
        return self._spool.lost > 0

    def publish(self, published: Published) -> None:
        for line in self._rows.of(published):
            self._spool.put(self._path(published.stream or ""), line)

    def problem(self) -> str | None:
        return (
            f"{self._spool.lost:,} rows could not be written: {self._spool.cause}" if self.troubled else None
        )

    def close(self) -> None:
        self._spool.close()
