"""This machine's monotonic clock."""

import socket
import time
import zlib
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class HostClock:
    """Scenario time: the monotonic clock, counted from `epoch` and running `speed` times as fast.

    Scaling the clock scales every duration at once, so no core needs to know the speed.
    """

    speed: float = 1.0
    epoch: int = 0

    def now(self) -> int:
        elapsed = time.monotonic_ns() - self.epoch
        return elapsed if self.speed == 1 else int(elapsed * self.speed)

    def monotonic(self, instant: int) -> int:
        """The reading of `time.monotonic_ns` at a scenario instant."""
        return self.epoch + (instant if self.speed == 1 else int(instant / self.speed) + 1)


def clock_id() -> int:
    """A 32-bit name shared by the processes whose monotonic clock is this one."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        identity = socket.gethostname().encode()
    offsets = Path("/proc/self/timens_offsets")  # a container may shift its clock
    if offsets.exists():
        identity += offsets.read_bytes()
    return zlib.crc32(identity) | 2**31
