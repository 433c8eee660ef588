"""Writing without waiting: a slow reader or a slow disk must never hold up a tick."""

import contextlib
import os
import stat
import threading
import time
from collections import deque

_CAPACITY = 32 * 2**20  # bytes
_CHUNK = 2**16
_GATHERING = 0.02  # seconds between small writes to a file. Waking the thread costs more than a step does


class Outbox:
    """Writes records to a file descriptor from a thread of its own.

    When the backlog is full the oldest records are dropped and counted, or with `patient` the caller waits.
    With `durable`, each write is pushed on to the disk, so that a power cut cannot take it.
    """

    def __init__(
        self, descriptor: int, *, patient: bool = False, durable: bool = False, capacity: int = _CAPACITY
    ) -> None:
        self.lost = 0
        self.error: OSError | None = None
        self._descriptor = descriptor
        self._patient, self._durable = patient, durable
        self._capacity = capacity
        self._is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        self._backlog: deque[bytes] = deque()
        self._size = 0
        self._writing = 0
        self._closing = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def put(self, record: bytes) -> None:
        with self._changed:
            if self._patient:
                self._changed.wait_for(lambda: self._size < self._capacity)
            while self._size >= self._capacity:
                self._size -= len(self._backlog.popleft())
                self.lost += 1
            self._backlog.append(record)
            self._size += len(record)
            if len(self._backlog) == 1:
                self._changed.notify_all()

    def close(self, patience: float = 5.0) -> None:
        """Write what is left, giving up once the reader has taken nothing for `patience` seconds."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
            while self._backlog or self._writing:
                if not self._changed.wait(None if self._patient else patience):
                    self.lost += len(self._backlog) + self._writing
                    self._backlog.clear()
                    return

    def _drain(self) -> None:
        while records := self._take():
            written = self._write(records) if self.error is None else 0
            with self._changed:
                self.lost += len(records) - written
                self._writing = 0
                self._changed.notify_all()
            if self._is_file and self._size < _CHUNK and not self._closing:
                time.sleep(_GATHERING)

    def _take(self) -> list[bytes]:
        with self._changed:
            self._changed.wait_for(lambda: self._backlog or self._closing)
            records, size = [], 0
            while self._backlog and size < _CHUNK:
                records.append(self._backlog.popleft())
                size += len(records[-1])
            self._size -= size
            self._writing = len(records)
            return records

    def _write(self, records: list[bytes]) -> int:
        """How many records were written. A file never keeps part of one."""
        data, done = memoryview(b"".join(records)), 0
        try:
            while done < len(data):
                done += os.write(self._descriptor, data[done:])
        except OSError as error:
            self.error = error
            whole = 0
            while done >= len(records[whole]):
                done -= len(records[whole])
                whole += 1
            with contextlib.suppress(OSError):
                os.ftruncate(self._descriptor, os.lseek(self._descriptor, 0, os.SEEK_CUR) - done)
            return whole
        if self._durable:
            with contextlib.suppress(OSError):  # not every file system can
                os.fsync(self._descriptor)
        return len(records)
