"""Network addresses as users write them."""

import ipaddress
from typing import NamedTuple, Self

from runtime.errors import InputError

LOOPBACK = "127.0.0.1"
_LOOPBACK_NAMES = ("localhost", "localhost6", "ip6-localhost", "ip6-loopback")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: object) -> Self:
        """Read "host:port" or "[::1]:port". With the host left out, it is loopback."""
        host, _, port = str(text).rpartition(":")
        bracketed = host.startswith("[") and host.endswith("]")
        readable = port.isascii() and port.isdecimal() and len(port) <= 5 and (bracketed or ":" not in host)
        if not readable or not 0 < int(port) < 2**16:
            raise InputError(f'expected an address such as "127.0.0.1:7400", found {text!r}')
        return cls(host.strip("[]") or LOOPBACK, int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return (
                self.host.lower().rstrip(".").rpartition(".")[2] in _LOOPBACK_NAMES
                or self.host == "localhost.localdomain"
            )

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
