"""A file or a stream that takes whole lines without making the writer wait."""

import os
from pathlib import Path

from runtime.errors import InputError
from runtime.files.outbox import Outbox


class LineFile:
    """`target` is a path, or the descriptor of standard output. With `append`, a file keeps what it holds."""

    def __init__(
        self, target: Path | int, header: bytes, *, patient: bool, append: bool = False, durable: bool = False
    ) -> None:
        self._path = target if isinstance(target, Path) else None
        flags = (
            os.O_WRONLY | os.O_CREAT | (os.O_APPEND if append else os.O_TRUNC) | getattr(os, "O_BINARY", 0)
        )
        try:
            if append and self._path:
                header = continuation(self._path, header)
            self._descriptor = target if isinstance(target, int) else os.open(target, flags, 0o666)
        except OSError as error:
            raise InputError(f"{target}: cannot write it: {error.strerror}") from None
        self._outbox = Outbox(self._descriptor, patient=patient, durable=durable)
        if header:
            self.put(header)

    def put(self, line: bytes) -> None:
        self._outbox.put(line)

    @property
    def broken(self) -> bool:
        return self._outbox.error is not None

    @property
    def troubled(self) -> bool:
        return self._outbox.lost > 0 or self._outbox.error is not None

    @property
    def reader_left(self) -> bool:
        return isinstance(self._outbox.error, BrokenPipeError)

    def problem(self) -> str | None:
        """Why rows were lost, if any were."""
        if not self.troubled:
            return None
        cause = self._outbox.error.strerror if self._outbox.error else "the reader was too slow"
        return f"{self._path or 'standard output'}: {self._outbox.lost:,} rows could not be written: {cause}"

    def close(self) -> None:
        self._outbox.close()
        if self._path is not None:
            os.close(self._descriptor)


def continuation(path: Path, header: bytes) -> bytes:
    """What to write first, so that new lines follow on from those in the file."""
    if not path.is_file() or not path.stat().st_size:
        return header
    with path.open("rb") as file:
        if file.read(len(header) or 1) != (header or b"{"):
            raise InputError(
                f"{path}: holds something other than these estimates; move it, or name another file"
            )
        file.seek(-1, os.SEEK_END)
        return b"" if file.read() == b"\n" else b"\n"  # a power cut may have left half a line
