"""UDP ports. A `Caller` speaks first, to a known address; a `Listener` answers whoever spoke."""

import asyncio
import contextlib
import math
import select
import socket
import struct
import sys
import time
from collections.abc import Hashable
from typing import Any, NamedTuple

from runtime import limits
from runtime.core import Counts, Datagram
from runtime.errors import RunError
from runtime.transports.address import LOOPBACK, Address
from runtime.transports.names import Destination, Resolved, to_listen_on
from runtime.transports.port import Deliver, Notify

_RECEIVE_BUFFER = 4 * 2**20  # the default holds only some 250 datagrams; the kernel may grant less
_BATCH = 256  # datagrams read at a time, so that a flood cannot starve the ticks
_SO_MEMINFO = 55
_IP_PKTINFO = {"linux": 8, "darwin": 26}
_REMINDER = 30.0  # seconds between warnings that sending fails


class _Path(NamedTuple):
    origin: Any
    own_address: tuple[tuple[int, int, bytes], ...]
    """As the ancillary data of `sendmsg`."""


def _ignore(_: str) -> None: ...


class _Failures:
    """Counts sends that fail, warns while they do, and says when that is over."""

    def __init__(self, notify: Notify) -> None:
        self.count = 0
        self._notify = notify
        self._warned_at = -math.inf
        self._warned_of: Address | None = None

    def note(self, target: Address, cause: str | None) -> None:
        self.count += 1
        if time.monotonic() - self._warned_at > _REMINDER:
            self._warned_at, self._warned_of = time.monotonic(), target
            self._notify(f"cannot send to {target}: {cause}; the node keeps trying")

    def end(self) -> None:
        if self._warned_of:
            target, self._warned_of = self._warned_of, None
            self._notify(f"sending to {target} works again, after {self.count:,} failures in all")


class _UdpPort:
    def __init__(self, sends: str, receives: str, notify: Notify) -> None:
        self.sends, self.receives = sends, receives
        self._sockets: dict[Hashable, socket.socket] = {}
        self._deliver: Deliver | None = None
        self._failures = _Failures(notify)
        self._dropped_by_closed_sockets = 0

    def start(self, deliver: Deliver) -> None:
        self._deliver = deliver
        for peer in self._sockets:
            self._watch(peer)

    def poll(self) -> bool:
        more = False
        for peer, sock in list(self._sockets.items()):
            if _is_readable(sock):
                more |= self._read(peer)
        return more

    def report(self) -> dict[str, Counts]:
        dropped = self._dropped_by_closed_sockets + sum(map(_kernel_drops, self._sockets.values()))
        return {self.receives: {"kernel_dropped": dropped}, self.sends: {"send_failed": self._failures.count}}

    def close(self) -> None:
        for peer in list(self._sockets):
            self._discard(peer)

    def _watch(self, peer: Hashable) -> None:
        if self._deliver is not None:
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
        for count in range(_BATCH):
            try:
                datagram = self._receive(sock, peer)
            except BlockingIOError:
                return False
            except OSError:  # an ICMP error about an earlier send: the far end may yet start
                self._watch_again(peer)
                continue
            deliver(datagram)
            if not count and not _is_readable(sock):  # most come alone
                return False
        return True

    def _receive(self, sock: socket.socket, peer: Hashable) -> Datagram:
        return Datagram(self.receives, sock.recv(2**16), peer)


class Listener(_UdpPort):
    """On a host with several addresses, a reply leaves from the one that the datagram was sent to."""

    def __init__(self, address: Address, *, receives: str, sends: str, notify: Notify = _ignore) -> None:
        super().__init__(sends, receives, notify)
        family, resolved = to_listen_on(address)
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
        self._tells_own_address = self.address.host in ("0.0.0.0", "::") and _ask_for_own_address(sock)

    def send(self, datagram: Datagram) -> None:
        peer: Any = self.partner or datagram.peer
        if peer is None:  # nobody has spoken yet
            self._failures.count += 1
            return
        try:
            if isinstance(peer, _Path):
                self._send_along(peer, datagram.payload)
            else:
                self._sockets[None].sendto(datagram.payload, peer)
        except OSError as error:
            self._failures.note(
                Address(*(peer.origin if isinstance(peer, _Path) else peer)[:2]), error.strerror
            )
        else:
            self._failures.end()

    def _send_along(self, path: _Path, payload: bytes) -> None:
        try:
            self._sockets[None].sendmsg([payload], path.own_address, 0, path.origin)
        except OSError:  # that address may be ours no longer
            self._sockets[None].sendto(payload, path.origin)

    def _receive(self, sock: socket.socket, peer: Hashable) -> Datagram:
        if not self._tells_own_address:
            return Datagram(self.receives, *sock.recvfrom(2**16))
        payload, notes, _, origin = sock.recvmsg(2**16, 64)
        # With the interface left as 0, the routing table chooses it.
        own = tuple(
            (level, kind, bytes(4) + data[4:] if level == socket.IPPROTO_IP else data[:16] + bytes(4))
            for level, kind, data in notes
        )
        return Datagram(self.receives, payload, _Path(origin, own))


class Caller(_UdpPort):
    """Keeps a socket for each peer that it speaks for, so that a relay can tell whose reply is whose.

    The sockets are not connected. So each datagram leaves from whatever address this host has by then,
    and a reply may come from any of the far host's addresses and ports.
    """

    def __init__(self, target: Address, *, sends: str, receives: str, notify: Notify = _ignore) -> None:
        super().__init__(sends, receives, notify)
        self._destination = Destination(target)
        self._target = self._destination.resolved

    def send(self, datagram: Datagram) -> None:
        destination = self._destination
        if (target := destination.resolved) is None:
            self._failures.note(destination.address, destination.problem)
            return
        if target is not self._target:
            self._target = target
            super().close()
        try:
            self._socket_for(datagram.peer, target).sendto(datagram.payload, target.address)
        except OSError as error:
            self._failures.note(destination.address, error.strerror)
        else:
            self._failures.end()

    def close(self) -> None:
        self._destination.close()
        super().close()

    def _socket_for(self, peer: Hashable, target: Resolved) -> socket.socket:
        if peer in self._sockets:
            self._sockets[peer] = self._sockets.pop(peer)  # the first entry is the longest idle
            return self._sockets[peer]
        if len(self._sockets) >= limits.PROXY_CLIENTS:
            self._discard(next(iter(self._sockets)))
        self._sockets[peer] = sock = _open(target.family)
        local = LOOPBACK if target.family == socket.AF_INET else "::1"
        sock.bind((local if Address(*target.address[:2]).is_loopback else "", 0))
        self._watch(peer)
        return sock


class Sender(Caller):
    """Sends to a program that does not answer, and may or may not be there."""

    def __init__(self, target: Address, *, sends: str, notify: Notify = _ignore) -> None:
        super().__init__(target, sends=sends, receives=sends, notify=notify)

    def start(self, deliver: Deliver) -> None:
        """Whatever comes back is left unread."""

    def report(self) -> dict[str, Counts]:
        return {self.sends: {"send_failed": self._failures.count}}


def _is_readable(sock: socket.socket) -> bool:
    """Asking takes less time than the exception from a read that finds nothing."""
    try:
        return bool(select.select((sock,), (), (), 0)[0])
    except (OSError, ValueError):  # it is closed, or its number is too high to ask about
        return True


def _ask_for_own_address(sock: socket.socket) -> bool:
    """Have each datagram come with the address that it was sent to. Windows has no `recvmsg` for that."""
    if sys.platform not in _IP_PKTINFO:
        return False
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO[sys.platform], 1)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    return True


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
