"""The user's own Python function as a device."""

import asyncio
import contextlib
import inspect
import json
import threading
from collections import Counter
from collections.abc import Awaitable
from typing import Any

import numpy as np

from runtime.core import Counts, Datagram
from runtime.devices.loading import load_function
from runtime.devices.places import Function
from runtime.transports.port import Deliver, Notify

_ASYNC_PATIENCE = 10.0  # seconds after which an async call is cancelled; a plain one cannot be
_LAST_CALL_PATIENCE = 1.0


class FunctionPort:
    """Calls the function in a thread of its own, so that a slow or failing one costs only its own calls.

    An empty datagram asks for a reading, which comes back as JSON. Any other holds doubles to pass to it.
    """

    def __init__(self, place: Function, notify: Notify, *, sends: str, receives: str) -> None:
        self.sends, self.receives = sends, receives
        self._place = place
        self._function = load_function(place)
        self._notify = notify
        self._counts: Counter[str] = Counter()
        self._changed = threading.Condition()
        self._waiting: bytes | None = None
        self._busy = self._closed = False
        self._thread: threading.Thread | None = None

    def start(self, deliver: Deliver) -> None:
        self._thread = threading.Thread(
            target=self._serve, args=(asyncio.get_running_loop(), deliver), daemon=True
        )
        self._thread.start()

    def poll(self) -> bool:
        return False

    def send(self, datagram: Datagram) -> None:
        """A request to read is dropped while a read is under way. Of values to write, the newest waits."""
        with self._changed:
            skipped = self._waiting is not None or (self._busy and not datagram.payload)
            if datagram.payload or not skipped:
                self._waiting = datagram.payload
                self._changed.notify()
        if skipped:
            self._count("calls_skipped", "is slower than a step, so some calls are skipped")

    def report(self) -> dict[str, Counts]:
        return {self.sends: dict(self._counts)}

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        if self._thread:
            self._thread.join(_LAST_CALL_PATIENCE)

    def _serve(self, loop: asyncio.AbstractEventLoop, deliver: Deliver) -> None:
        def hand_over(reading: bytes) -> None:
            if not self._closed:
                deliver(Datagram(self.receives, reading))

        with asyncio.Runner() as runner, contextlib.suppress(RuntimeError):  # the node's loop has closed
            while (request := self._next_request()) is not None:
                try:
                    result = self._function(np.frombuffer(request).copy()) if request else self._function()
                    if inspect.isawaitable(result):
                        result = runner.run(_in_time(result))
                    reading = None if request or result is None else json.dumps(result, default=_as_numbers)
                except (Exception, SystemExit, asyncio.CancelledError) as error:
                    problem = f"raised {type(error).__name__}: {error}; such calls are skipped"
                    loop.call_soon_threadsafe(self._count, "calls_failed", problem)
                else:
                    if reading is not None:
                        loop.call_soon_threadsafe(hand_over, reading.encode())

    def _next_request(self) -> bytes | None:
        with self._changed:
            self._busy = False
            self._changed.wait_for(lambda: self._waiting is not None or self._closed)
            request, self._waiting, self._busy = self._waiting, None, True
            return request

    def _count(self, what: str, problem: str) -> None:
        self._counts[what] += 1
        if self._counts[what] == 1:
            self._notify(f"{self._place} {problem}")


async def _in_time(call: Awaitable[Any]) -> Any:
    async with asyncio.timeout(_ASYNC_PATIENCE):
        return await call


def _as_numbers(value: Any) -> Any:
    return np.asarray(value, dtype=float).squeeze().tolist()
