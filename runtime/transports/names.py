"""Host names, which may resolve late, and to another address tomorrow."""

import contextlib
import ipaddress
import socket
import threading
from typing import Any, NamedTuple

from runtime.errors import RunError
from runtime.transports.address import Address

_LOOKUP_PERIOD = 2.0  # seconds


class Resolved(NamedTuple):
    family: socket.AddressFamily
    address: Any


def resolve(address: Address) -> list[Resolved]:
    """IPv4 comes first, so that both ends read a name alike."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise RunError(f"cannot find the host {address.host!r}: {error}") from None
    return sorted(
        (Resolved(entry[0], entry[4]) for entry in found), key=lambda one: one.family != socket.AF_INET
    )


def is_fixed(address: Address) -> bool:
    """Whether it is written as numbers, or as a name for loopback."""
    with contextlib.suppress(ValueError):
        return bool(ipaddress.ip_address(address.host))
    return address.is_loopback or address.host.replace(".", "").isdecimal()


def to_listen_on(address: Address) -> Resolved:
    """A host's name stands for all of its addresses.

    What a host finds for its own name is seldom what others find: Debian gives 127.0.1.1. And it may change.
    """
    if is_fixed(address):
        return resolve(address)[0]
    with contextlib.suppress(RunError):
        if resolve(address)[0].family == socket.AF_INET6:
            return Resolved(socket.AF_INET6, ("::", address.port))
    return Resolved(socket.AF_INET, ("0.0.0.0", address.port))


class Destination:
    """Where an address leads at present. A name is looked up again and again, in a thread."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.resolved: Resolved | None = None
        self.problem = ""
        """Why there is no `resolved` yet."""
        self._closed = threading.Event()
        if is_fixed(address):
            self.resolved = resolve(address)[0]
        else:
            self._look_up()
            threading.Thread(target=self._keep_looking, daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _keep_looking(self) -> None:
        while not self._closed.wait(_LOOKUP_PERIOD):
            self._look_up()

    def _look_up(self) -> None:
        """The last address stands while the name cannot be found, and while it is one of several."""
        try:
            found = resolve(self.address)
        except RunError as error:
            self.problem = str(error)
        else:
            self.resolved = self.resolved if self.resolved in found else found[0]
