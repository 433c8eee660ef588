"""Raw IPv4 packets, from and to TUN devices."""

import asyncio
import os

from runtime.core import Counts, Datagram
from runtime.transports.port import Deliver

_BATCH = 256


class TunPort:
    def __init__(self, descriptor: int, *, sends: str, receives: str) -> None:
        self.sends, self.receives = sends, receives
        self._descriptor = descriptor
        self._deliver: Deliver | None = None
        self._refused = 0
        os.set_blocking(descriptor, False)

    def start(self, deliver: Deliver) -> None:
        self._deliver = deliver
        asyncio.get_running_loop().add_reader(self._descriptor, self.poll)

    def poll(self) -> bool:
        for _ in range(_BATCH):
            try:
                packet = os.read(self._descriptor, 2**16)
            except BlockingIOError:
                return False
            if self._deliver and packet[0] >> 4 == 4:  # the rest is the kernel's own IPv6 chatter
                self._deliver(Datagram(self.receives, packet))
        return True

    def send(self, datagram: Datagram) -> None:
        try:
            os.write(self._descriptor, datagram.payload)
        except OSError:  # corrupted into something that is not IP
            self._refused += 1

    def report(self) -> dict[str, Counts]:
        return {self.sends: {"send_failed": self._refused}}

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._descriptor)


class Wire:
    """Joins two ports until a driver takes them over."""

    def __init__(self, one: TunPort, other: TunPort) -> None:
        self._ends = one, other

    async def run(self) -> None:
        one, other = self._ends
        one.start(other.send)
        other.start(one.send)

    async def ready(self) -> None: ...

    async def flush(self) -> None: ...
