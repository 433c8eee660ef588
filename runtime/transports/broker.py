"""How to reach an MQTT broker. It is apart from the client, so that a node on UDP need not load that."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from runtime.transports.address import Address

if TYPE_CHECKING:
    from ssl import SSLContext


@dataclass(frozen=True)
class Broker:
    address: Address
    qos: int = 0
    keepalive: int = 5
    queue: int = 100
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: SSLContext | None = None
    websocket_path: str | None = None
    client_id: str | None = None
    is_ours: bool = False
    """Whether it was started for this run, and so is known to limit and deny nothing."""
    instance: str = ""
    """Tells this client from others that have the same status topic."""
    keeps_session: bool = False
    """Whether it is to keep what is published while this client is away."""
