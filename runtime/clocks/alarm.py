"""Waking an event loop at an instant of the monotonic clock.

An alarm may ring early (uvloop's own timers do, by up to a millisecond), so its user checks the time and
sets it again.
"""

import asyncio
import contextlib
import ctypes
import os
import sys
import time
from collections.abc import Callable
from typing import Protocol

from runtime.clocks.steps import SECOND


class Alarm(Protocol):
    def set(self, instant: int) -> None:
        """Ring once at `instant`, in place of any earlier setting."""

    def close(self) -> None: ...


class LoopAlarm:
    """The event loop's own timer: portable, and good to about a millisecond."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._timer: asyncio.Handle | None = None

    def set(self, instant: int) -> None:
        self.close()
        wait = max(instant - time.monotonic_ns(), 0) / SECOND
        self._timer = asyncio.get_running_loop().call_later(wait, self._ring)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()


class TimerfdAlarm:
    """Linux's timerfd, which takes an absolute instant and is far finer than the loop's timers."""

    _ABSOLUTE = 1

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._descriptor = _checked(
            self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        )
        asyncio.get_running_loop().add_reader(self._descriptor, self._expired)

    def set(self, instant: int) -> None:
        instant = max(instant, 1)  # 0 would disarm it
        setting = (ctypes.c_long * 4)(0, 0, *divmod(instant, SECOND))
        _checked(self._libc.timerfd_settime(self._descriptor, self._ABSOLUTE, setting, None))

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._descriptor)
        os.close(self._descriptor)

    def _expired(self) -> None:
        with contextlib.suppress(BlockingIOError):  # it was set again since it expired
            os.read(self._descriptor, 8)
        self._ring()


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), "timerfd: " + os.strerror(ctypes.get_errno()))
    return result


def best_alarm(ring: Callable[[], None]) -> Alarm:
    # On 32-bit Linux the layout of a timespec depends on how the C library was built.
    has_timerfd = sys.platform == "linux" and sys.maxsize > 2**32
    return TimerfdAlarm(ring) if has_timerfd else LoopAlarm(ring)
