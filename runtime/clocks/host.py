"""This machine's monotonic clock."""

import secrets
import socket
import time
import uuid
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


def finest_clock() -> Callable[[], int]:
    """Nanoseconds that all processes of this host count alike.

    On Windows before Python 3.13 the monotonic clock moves only every 15.6 ms.
    """
    return time.monotonic_ns if time.get_clock_info("monotonic").resolution <= 1e-4 else time.perf_counter_ns


fine_time = finest_clock()


@dataclass(frozen=True)
class HostClock:
    """Scenario time: the monotonic clock, counted from `epoch` and running `speed` times as fast.

    Scaling the clock scales every duration at once, so no core needs to know the speed.
    """

    speed: float = 1.0
    epoch: int = 0
    offset: int = 0
    drift: float = 0.0
    """With either of these it acts the part of another host's clock."""

    def now(self) -> int:
        elapsed, rate = fine_time() - self.epoch, self.speed * (1 + self.drift)
        return self.offset + (elapsed if rate == 1 else int(elapsed * rate))

    def monotonic(self, instant: int) -> int:
        """The reading of `fine_time` at a scenario instant."""
        elapsed, rate = instant - self.offset, self.speed * (1 + self.drift)
        return self.epoch + (elapsed if rate == 1 else int(elapsed / rate) + 1)

    def identity(self) -> int:
        """A 32-bit name shared by the processes that read this same clock."""
        return secrets.randbits(32) | 2**31 if self.offset or self.drift else _host_identity()


class CalendarClock(HostClock):
    """Nanoseconds since 1970. Unlike the monotonic clock, it leaps when the host's time is set."""

    def now(self) -> int:
        return time.time_ns()

    def monotonic(self, instant: int) -> int:
        return max(instant - time.time_ns(), 0) + fine_time()


def _host_identity() -> int:
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        identity = f"{socket.gethostname()} {uuid.getnode()}".encode()
    offsets = Path("/proc/self/timens_offsets")  # a container may shift its clock
    if offsets.exists():
        identity += offsets.read_bytes()
    return zlib.crc32(identity) | 2**31
