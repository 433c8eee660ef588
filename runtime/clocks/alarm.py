"""Waking an event loop at an instant of the monotonic clock.

The loop's own timers will not do: they count in milliseconds, and uvloop's may fire more than one early.
An alarm may still ring for an earlier setting, so its user checks the time.
"""

import asyncio
import contextlib
import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import Protocol

from runtime.clocks.host import fine_time
from runtime.clocks.steps import SECOND


class Alarm(Protocol):
    def set(self, instant: int) -> None:
        """Ring once at `instant`, in place of any earlier setting."""

    def close(self) -> None: ...


class ThreadAlarm:
    """A thread that sleeps until the instant. It is portable, and as fine as the system's own sleep."""

    _COARSE = 20_000_000  # some systems wait on a lock only to the nearest 16 ms, yet sleep finely
    _NAP = 500_000

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._loop = asyncio.get_running_loop()
        self._changed = threading.Condition()
        self._instant: int | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def set(self, instant: int) -> None:
        with self._changed:
            self._instant = instant
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join()

    def _watch(self) -> None:
        while True:
            with self._changed:
                if self._closed:
                    return
                left = None if self._instant is None else self._instant - fine_time()
                if left is None or left > self._COARSE:
                    self._changed.wait(left and min((left - self._COARSE) / SECOND, 3600))
                    continue
                if left <= 0:
                    self._instant = None
                    self._loop.call_soon_threadsafe(self._ring)
                    continue
            time.sleep(min(left, self._NAP) / SECOND)


class TimerfdAlarm:
    """Linux's timerfd, which takes an absolute instant."""

    _ABSOLUTE = 1

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        libc = ctypes.CDLL(None, use_errno=True)
        self._set_time = libc.timerfd_settime
        self._setting = (ctypes.c_long * 4)()
        self._descriptor = _checked(libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC))
        self._spent = False
        asyncio.get_running_loop().add_reader(self._descriptor, self._expired)

    def set(self, instant: int) -> None:
        self._setting[2], self._setting[3] = divmod(max(instant, 1), SECOND)  # 0 would disarm it
        _checked(self._set_time(self._descriptor, self._ABSOLUTE, self._setting, None))
        self._spent = False

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._descriptor)
        os.close(self._descriptor)

    def _expired(self) -> None:
        self._spent = True
        self._ring()
        if self._spent:  # setting it again would have cleared it
            with contextlib.suppress(BlockingIOError):
                os.read(self._descriptor, 8)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), "timerfd: " + os.strerror(ctypes.get_errno()))
    return result


def best_alarm(ring: Callable[[], None]) -> Alarm:
    # On 32-bit Linux the layout of a timespec depends on how the C library was built.
    has_timerfd = sys.platform == "linux" and sys.maxsize > 2**32
    return TimerfdAlarm(ring) if has_timerfd else ThreadAlarm(ring)
