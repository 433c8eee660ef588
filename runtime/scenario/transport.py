"""The [transport] section."""

from typing import Annotated, Literal

from pydantic import Field, PlainValidator

from runtime import limits
from runtime.scenario.settings import Settings
from runtime.transports.address import LOOPBACK, Address

Endpoint = Annotated[Address, PlainValidator(Address.parse)]


class TransportSettings(Settings):
    """Where nodes that are started by hand listen."""

    kind: Literal["udp"] = "udp"
    estimator: Endpoint = Address(LOOPBACK, 7400)
    actuator: Endpoint = Address(LOOPBACK, 7420)
    channel: Endpoint | None = None
    control_channel: Endpoint | None = None
    """The emulator cannot read packets, so control needs a port of its own: by default the next one up."""
    max_datagram: int = Field(default=1200, ge=64, le=limits.UDP_PAYLOAD)

    @property
    def control_relay(self) -> Address | None:
        if self.control_channel or not self.channel:
            return self.control_channel
        return Address(self.channel.host, self.channel.port + 1)
