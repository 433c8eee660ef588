"""Calling the user's code in a thread of its own, so that a call which hangs can be given up."""

import queue
import threading
import time
from collections.abc import Callable
from typing import Any

from runtime.errors import RunError

_LOOK = 0.05  # seconds between looks at the clock
_GRACE = 1.0  # seconds that interrupted work has to reach its next call


class Hung(RunError):
    """A call has not returned in time."""


class _Abandoned(BaseException):
    """Unwinds work that nobody waits for any longer."""


class Guard:
    def __init__(self) -> None:
        self.is_stuck = False
        self._jobs: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
        self._under_way: tuple[float, Callable[[], str]] | None = None  # until when, and the complaint
        self._abandoned = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def call(self, function: Callable[[], Any], timeout: float, complaint: Callable[[], str]) -> Any:
        """Raises what `function` raises, or Hung with the `complaint`."""
        if threading.get_ident() != self._thread.ident:
            return self.host(lambda: self.call(function, timeout, complaint))
        self._under_way = time.monotonic() + timeout, complaint
        try:
            return function()
        finally:
            self._under_way = None
            if self._abandoned:
                raise _Abandoned

    def host(self, work: Callable[[], Any]) -> Any:
        """Do `work` in the guard's thread, where its calls need no handing over. Only they are timed."""
        try:
            self._jobs.put(work)
            result, error = self._wait()
        except Hung:
            self._abandoned = self.is_stuck = True
            raise
        except KeyboardInterrupt:
            self._interrupt()
            raise
        if error:
            raise error
        return result

    def close(self) -> None:
        self._jobs.put(None)

    def _wait(self) -> tuple[Any, BaseException | None]:
        while True:
            try:
                return self._answers.get(timeout=_LOOK)
            except queue.Empty:
                if (call := self._under_way) and time.monotonic() >= call[0]:
                    raise Hung(call[1]()) from None

    def _interrupt(self) -> None:
        self._abandoned = self.is_stuck = True
        try:
            self._answers.get(timeout=_GRACE)
        except queue.Empty:
            return
        self._abandoned = self.is_stuck = False

    def _serve(self) -> None:
        while job := self._jobs.get():
            try:
                self._answers.put((job(), None))
            except BaseException as error:
                self._answers.put((None, error))
