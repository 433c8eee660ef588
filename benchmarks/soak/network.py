"""Two hosts of the soak's own, with a delay between them. It needs root, and the `ip` command."""

import contextlib
import os
import queue
import subprocess
import threading
import time
from collections.abc import Iterator

from farstate.network.namespaces import Host, two_hosts

EACH_WAY = 0.025  # seconds


class Network:
    def __init__(self, near: Host, far: Host) -> None:
        self.near, self.far = near, far
        self._moves = 0
        self._run(far, "ip route add 192.0.2.0/24 dev farstate")
        for one, other in ((near, far), (far, near)):
            under_way: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
            threading.Thread(target=_take, args=(one.device, under_way), daemon=True).start()
            threading.Thread(target=_give, args=(other.device, under_way), daemon=True).start()

    def move(self, seconds: float) -> None:
        """The sensor's host loses its address, and after a while gets another."""
        self._moves += 1
        self._run(self.near, "ip addr flush dev farstate")
        time.sleep(seconds)
        self._run(
            self.near, f"ip addr add 192.0.2.{10 + self._moves % 200} peer {self.far.address} dev farstate"
        )

    def unplug(self, seconds: float) -> None:
        self._run(self.near, "ip link set farstate down")
        time.sleep(seconds)
        self._run(self.near, "ip link set farstate up")

    def _run(self, host: Host, command: str) -> None:
        subprocess.run([*host.command(), "/bin/sh", "-c", command], pass_fds=host.namespaces, check=True)


@contextlib.contextmanager
def distant_hosts() -> Iterator[Network]:
    with two_hosts() as hosts:
        yield Network(*hosts)


def _take(device: int, under_way: "queue.SimpleQueue[tuple[float, bytes]]") -> None:
    with os.fdopen(os.dup(device), "rb", buffering=0) as own, contextlib.suppress(OSError):
        while packet := own.read(2**16):
            under_way.put((time.monotonic() + EACH_WAY, packet))


def _give(device: int, under_way: "queue.SimpleQueue[tuple[float, bytes]]") -> None:
    own = os.dup(device)
    while True:
        due, packet = under_way.get()
        if (wait := due - time.monotonic()) > 0:
            time.sleep(wait)
        with contextlib.suppress(OSError):  # the device is down
            os.write(own, packet)
