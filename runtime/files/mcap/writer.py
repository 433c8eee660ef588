"""Writing a recording: in whole chunks, from a thread, and in parts of bounded size."""

import contextlib
import json
import os
import secrets
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import IO, cast

from mcap.writer import IndexType, Writer

from runtime.errors import InputError
from runtime.files.mcap.layout import METADATA, VERSION, Fields, part_path, parts_of, schema_of
from runtime.files.outbox import Outbox

_CHUNK = 2**16  # bytes. Compressing more at once would hold up a tick
_NEVER = 2**40  # as the library's own chunk size, so that only `settle` ends a chunk


class _Part:
    """A file as the MCAP library sees it. The disk gets what has gathered when it is flushed."""

    def __init__(self, path: Path, patient: bool) -> None:
        self.path = path
        self._descriptor = os.open(
            path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o666
        )
        self.outbox = Outbox(self._descriptor, patient=patient, durable=not patient)
        self._gathered = bytearray()
        self._size = 0

    def write(self, data: bytes) -> None:
        self._gathered += data
        self._size += len(data)

    def tell(self) -> int:
        return self._size

    def flush(self) -> None:
        if self._gathered:
            self.outbox.put(bytes(self._gathered))
            self._gathered.clear()

    def close(self) -> None:
        self.outbox.close()
        os.close(self._descriptor)


class RecordingWriter:
    """It never writes over a file: its first part takes the next free number.

    `topics` gives the type of each field of each topic. Every part starts with `about` and `files`.
    """

    def __init__(
        self,
        first: Path,
        topics: Mapping[str, Fields],
        files: Mapping[str, bytes],
        *,
        max_size: int,
        keep: int | None,
        patient: bool,
    ) -> None:
        self.problem: str | None = None
        self._first, self._topics, self._files = first, topics, files
        self._max_size, self._keep = max_size, keep
        self._patient = patient
        self._about: Mapping[str, object] = {}
        self._identity = secrets.token_hex(8)
        self._channels: dict[str, int] = {}
        self._messages = self._unflushed = self._empty_size = 0
        self._tidying: threading.Thread | None = None
        self._writer: Writer | None = None
        try:
            first.parent.mkdir(parents=True, exist_ok=True)
            self._number = max(parts_of(first), default=-1) + 1
            self._part = _Part(part_path(first, self._number), patient)
        except OSError as error:
            raise InputError(f"{first}: cannot write it: {error.strerror}") from None

    def begin(self, about: Mapping[str, object]) -> None:
        self._about = about
        self._start_part(None)

    def add(self, topic: str, time: int, message: bytes) -> None:
        if self._writer is None or self.problem:
            return
        self._writer.add_message(self._channels[topic], time, message, time, self._messages % 2**32)
        self._messages += 1
        self._unflushed += len(message)

    def settle(self, *, now: bool = False) -> None:
        """Call where the recording may be cut. It flushes if that is due, and starts new parts."""
        if self._writer is None or self.problem or not (now or self._unflushed > _CHUNK):
            return
        self._writer.flush()  # type: ignore[no-untyped-call]
        self._unflushed = 0
        self._look_into(self._part)
        if self._part.tell() >= max(self._max_size, 2 * self._empty_size) and not self.problem:
            self._rotate()

    def close(self) -> None:
        self._finish_part()
        if self._tidying:
            self._tidying.join()
        self._part.close()
        self._look_into(self._part)
        if self._writer is None:
            self._part.path.unlink(missing_ok=True)

    def _start_part(self, full: _Part | None) -> None:
        self._writer = writer = Writer(cast(IO[bytes], self._part), _NEVER, index_types=IndexType.ALL)
        writer.start()
        about = {"version": VERSION, "recording": self._identity, "part": self._number, **self._about}
        about["first_message"] = self._messages
        writer.add_metadata(
            METADATA, {key: json.dumps(value, default=_plain) for key, value in about.items()}
        )
        for name, data in self._files.items():
            writer.add_attachment(0, 0, name, "application/octet-stream", data)
        for topic, fields in self._topics.items():
            schema = json.dumps(schema_of(fields)).encode()
            named = writer.register_schema(f"farstate.{topic.split('/')[1]}", "jsonschema", schema)
            self._channels[topic] = writer.register_channel(topic, "json", named)
        self._part.flush()
        self._empty_size = self._part.tell()
        self._tidying = threading.Thread(
            target=self._tidy, args=(self._tidying, full, self._number), daemon=True
        )
        self._tidying.start()

    def _finish_part(self) -> None:
        if self._writer and not self.problem:
            self._writer.finish()  # type: ignore[no-untyped-call]
            self._part.flush()

    def _rotate(self) -> None:
        try:
            following = _Part(part_path(self._first, self._number + 1), self._patient)
        except OSError as error:
            self.problem = f"{error.filename}: the recording stops short: {error.strerror}"
            return
        self._finish_part()
        full, self._part, self._number = self._part, following, self._number + 1
        self._start_part(full)

    def _tidy(self, earlier: threading.Thread | None, full: _Part | None, newest: int) -> None:
        """Close a part and delete the oldest, either of which may keep a disk busy for long."""
        if earlier:
            earlier.join()
        if full:
            full.close()
            self._look_into(full)
        if keep := self._keep:
            with contextlib.suppress(OSError):
                for number in parts_of(self._first):
                    if number <= newest - keep:
                        part_path(self._first, number).unlink()

    def _look_into(self, part: _Part) -> None:
        if self.problem is None and (part.outbox.error or part.outbox.lost):
            cause = part.outbox.error.strerror if part.outbox.error else "the disk is too slow"
            self.problem = f"{part.path}: the recording stops short: {cause}"


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)
