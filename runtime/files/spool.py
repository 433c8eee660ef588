"""Lines for any number of files, written by one thread, in parts of bounded size."""

import os
import re
import threading
from pathlib import Path

from runtime.errors import InputError
from runtime.files.line_file import continuation

_PERIOD = 0.1  # seconds
_CAPACITY = 32 * 2**20  # bytes


def set_aside(path: Path, keep_bytes: int | None = None) -> Path:
    """Rename it as in name.0001.csv.

    Of those that were set aside before, the newest stay, up to `keep_bytes`.
    """
    pattern = re.compile(rf"{re.escape(path.stem)}\.([0-9]{{4,9}}){re.escape(path.suffix)}")
    earlier = sorted(
        (int(found[1]), each) for each in path.parent.iterdir() if (found := pattern.fullmatch(each.name))
    )
    moved = path.rename(path.with_stem(f"{path.stem}.{earlier[-1][0] + 1 if earlier else 1:04}"))
    if keep_bytes is None:
        return moved
    held = 0
    for part in [moved, *(part for _, part in reversed(earlier))]:
        if held >= keep_bytes:
            part.unlink()
        else:
            held += part.stat().st_size
    return moved


class Spool:
    """A file that has reached `max_size` is set aside, and `keep` of its parts stay. No file is held open."""

    def __init__(self, header: bytes, max_size: int, keep: int | None) -> None:
        self.lost = 0
        self.cause: str | None = None
        self._header, self._max_size, self._keep_bytes = header, max_size, keep and (keep - 1) * max_size
        self._waiting: dict[Path, list[bytes]] = {}
        self._checked: set[Path] = set()
        self._size, self._lock, self._closing = 0, threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def check(self, path: Path) -> None:
        """Raises InputError if it cannot be written, or holds something else."""
        try:
            self._write(path, [])
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None

    def put(self, path: Path, line: bytes) -> None:
        with self._lock:
            if self._size > _CAPACITY:
                self.lost, self.cause = self.lost + 1, f"{path}: the disk is too slow"
                return
            self._size += len(line)
            self._waiting.setdefault(path, []).append(line)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _drain(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_PERIOD)
            with self._lock:
                waiting, self._waiting, self._size = self._waiting, {}, 0
            for path, lines in waiting.items():
                try:
                    self._write(path, lines)
                except (OSError, InputError) as error:
                    self._checked.discard(path)
                    with self._lock:
                        self.lost += len(lines)
                    self.cause = f"{path}: {error.strerror}" if isinstance(error, OSError) else str(error)

    def _write(self, path: Path, lines: list[bytes]) -> None:
        mending = b""
        if path not in self._checked:
            path.parent.mkdir(parents=True, exist_ok=True)
            mending = continuation(path, self._header)
            self._checked.add(path)
        if path.is_file() and path.stat().st_size >= self._max_size:
            set_aside(path, self._keep_bytes)
        with path.open("ab") as file:
            file.write((mending if file.seek(0, os.SEEK_END) else self._header) + b"".join(lines))
