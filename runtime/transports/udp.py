"""UDP ports. A `Caller` speaks first, to a known address; a `Listener` answers whoever spoke."""

import asyncio
import contextlib
import socket
import struct
import sys
from collections.abc import Hashable
from typing import Any

from runtime import limits
from runtime.core import Counts, Datagram
from runtime.errors import RunError
from runtime.transports.address import Address
from runtime.transports.port import Deliver

_RECEIVE_BUFFER = 4 * 2**20  # the default holds only some 250 datagrams; the kernel may grant less
_BATCH = 256  # datagrams read at a time, so that a flood cannot starve the ticks
_SO_MEMINFO = 55


class _UdpPort:
    _names_origins = False

    def __init__(self, sends: str, receives: str) -> None:
        self.sends, self.receives = sends, receives
        self._sockets: dict[Hashable, socket.socket] = {}
        self._deliver: Deliver | None = None
        self._send_failures = 0
        self._dropped_by_closed_sockets = 0

    def start(self, deliver: Deliver) -> None:
        self._deliver = deliver
        for peer in self._sockets:
            self._watch(peer)

    def poll(self) -> bool:
        more = False
        for peer in list(self._sockets):
            more |= self._read(peer)
        return more

    def report(self) -> dict[str, Counts]:
        dropped = self._dropped_by_closed_sockets + sum(map(_kernel_drops, self._sockets.values()))
        return {self.receives: {"kernel_dropped": dropped}, self.sends: {"send_failed": self._send_failures}}

    def close(self) -> None:
        for peer in list(self._sockets):
            self._discard(peer)

    def _watch(self, peer: Hashable) -> None:
        asyncio.get_running_loop().add_reader(self._sockets[peer].fileno(), self._read, peer)

    def _watch_again(self, peer: Hashable) -> None:
        """uvloop silently stops watching a socket that has had an error, so call this after any."""
        loop, sock = asyncio.get_running_loop(), self._sockets[peer]

        def renew() -> None:
            if self._sockets.get(peer) is sock:
                loop.remove_reader(sock.fileno())
                self._watch(peer)

        loop.call_soon(renew)

    def _discard(self, peer: Hashable) -> None:
        sock = self._sockets.pop(peer)
        self._dropped_by_closed_sockets += _kernel_drops(sock)
        if self._deliver is not None:
            asyncio.get_running_loop().remove_reader(sock.fileno())
        sock.close()

    def _read(self, peer: Hashable) -> bool:
        sock, deliver = self._sockets.get(peer), self._deliver
        if sock is None or deliver is None:
            return False
        for _ in range(_BATCH):
            try:
                payload, origin = sock.recvfrom(2**16)
            except BlockingIOError:
                return False
            except OSError:  # an ICMP error about an earlier send: the far end may yet start
                self._watch_again(peer)
                continue
            deliver(Datagram(self.receives, payload, origin if self._names_origins else peer))
        return True


class Listener(_UdpPort):
    _names_origins = True

    def __init__(self, address: Address, *, receives: str, sends: str) -> None:
        super().__init__(sends, receives)
        family, resolved = resolve(address)
        sock = _open(family)
        try:
            sock.bind(resolved)
        except OSError as error:
            sock.close()
            raise RunError(f"cannot listen on {address}: {error.strerror}") from None
        self._sockets[None] = sock
        self.address = Address(*sock.getsockname()[:2])
        self.exposed = not self.address.is_loopback
        self.partner: Address | None = None
        """If set, everything is sent here."""

    def send(self, datagram: Datagram) -> None:
        target: Any = self.partner or datagram.peer
        try:
            if target is None:
                raise ConnectionError("nobody has spoken yet")
            self._sockets[None].sendto(datagram.payload, target)
        except OSError:
            self._send_failures += 1


class Caller(_UdpPort):
    """Keeps a socket for each peer that it speaks for, so that a relay can tell whose reply is whose."""

    def __init__(self, target: Address, *, sends: str, receives: str) -> None:
        super().__init__(sends, receives)
        self._family, self._target = resolve(target)

    def send(self, datagram: Datagram) -> None:
        try:
            sock = self._socket_for(datagram.peer)
            try:
                sock.send(datagram.payload)
            except ConnectionError:  # the news that an earlier datagram met a closed port; this one is unsent
                self._watch_again(datagram.peer)
                sock.send(datagram.payload)
        except OSError:
            self._send_failures += 1
            if datagram.peer in self._sockets:
                self._watch_again(datagram.peer)

    def _socket_for(self, peer: Hashable) -> socket.socket:
        if peer in self._sockets:
            self._sockets[peer] = self._sockets.pop(peer)  # the first entry is the longest idle
            return self._sockets[peer]
        if len(self._sockets) >= limits.PROXY_CLIENTS:
            self._discard(next(iter(self._sockets)))
        sock = _open(self._family)
        try:
            sock.connect(self._target)
        except OSError:
            sock.close()
            raise
        self._sockets[peer] = sock
        self._watch(peer)
        return sock


class Sender(_UdpPort):
    """Sends to a program that does not answer, and may or may not be there."""

    def __init__(self, target: Address, *, sends: str) -> None:
        super().__init__(sends, sends)
        family, self._target = resolve(target)
        self._sockets[None] = _open(family)

    def start(self, deliver: Deliver) -> None:
        """Whatever comes back is left unread."""

    def report(self) -> dict[str, Counts]:
        return {self.sends: {"send_failed": self._send_failures}}

    def send(self, datagram: Datagram) -> None:
        try:
            self._sockets[None].sendto(datagram.payload, self._target)
        except OSError:
            self._send_failures += 1


def resolve(address: Address) -> tuple[socket.AddressFamily, Any]:
    """Look the name up once, before the loop runs. IPv4 is preferred, so both ends read a name alike."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise RunError(f"cannot find the host {address.host!r}: {error}") from None
    family, *_, resolved = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, resolved


def _open(family: socket.AddressFamily) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setblocking(False)
    with contextlib.suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
    return sock


def _kernel_drops(sock: socket.socket) -> int:
    """Datagrams that found the receive buffer full. Only Linux tells."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, struct.error):
            return int(struct.unpack("9I", sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8])
    return 0
