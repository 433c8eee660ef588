"""Lines from a pipe or a terminal."""

import asyncio
import contextlib
import os
import threading

from runtime.core import Counts, Datagram
from runtime.devices.intake import ENDED, PARTIAL
from runtime.devices.lines import LineSplitter
from runtime.transports.port import Deliver


class StandardInput:
    """Reads in a thread, since an event loop cannot wait on every kind of file."""

    def __init__(self, descriptor: int, *, sends: str, receives: str) -> None:
        self.sends, self.receives = sends, receives
        self._descriptor = descriptor
        self._closed = False

    def start(self, deliver: Deliver) -> None:
        threading.Thread(target=self._read, args=(asyncio.get_running_loop(), deliver), daemon=True).start()

    def poll(self) -> bool:
        return False

    def send(self, datagram: Datagram) -> None:
        """Nothing can be asked of it."""

    def report(self) -> dict[str, Counts]:
        return {}

    def close(self) -> None:
        self._closed = True

    def _read(self, loop: asyncio.AbstractEventLoop, deliver: Deliver) -> None:
        splitter, taken = LineSplitter(midway=False), threading.Semaphore(0)

        def hand_over(data: bytes) -> None:
            if self._closed:
                return
            for line, whole in splitter.feed(data or b"\n"):
                deliver(Datagram(self.receives, line, None if whole else PARTIAL))
            if not data:
                deliver(Datagram(self.receives, b"", ENDED))
            taken.release()

        data = b"."
        while data:
            try:
                data = os.read(self._descriptor, 4096)
            except OSError:
                data = b""
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(hand_over, data)
            taken.acquire()  # a writer that is too fast waits, and does not fill our memory
