"""One node's end of the wire."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

from runtime.core import Datagram
from runtime.wire.codec import Codec
from runtime.wire.compact import number_of
from runtime.wire.messages import Data, Message


@dataclass
class Station:
    """Stamps outgoing messages with who sent them, and numbers them in order on each link."""

    codec: Codec
    session: int
    clock: int
    sensor: int = 0
    sent: Counter[str] = field(default_factory=Counter)
    stream: str | None = None

    def send(
        self, link: str, message: Message, time: int, peer: Hashable = None, sensor: int | None = None
    ) -> tuple[int, Datagram]:
        """The sequence number given to `message`, and its datagram. `sensor` is whom it is for."""
        sequence = self.sent[link]
        self.sent[link] = sequence + 1
        if self.codec.numbers_by_step and isinstance(message, Data):
            sequence = number_of(message)
        sensor = self.sensor if sensor is None else sensor
        payload = self.codec.encode_fields(
            sensor, self.session, sequence, self.clock, time if time > 0 else 0, message, self.stream
        )
        return sequence, Datagram(link, payload, peer)
