"""One node's end of the wire."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

from runtime.core import Datagram
from runtime.wire.codec import Codec
from runtime.wire.messages import Message, Packet


@dataclass
class Station:
    """Stamps outgoing messages with who sent them, and numbers them in order on each link."""

    codec: Codec
    session: int
    clock: int
    sent: Counter[str] = field(default_factory=Counter)

    def send(self, link: str, message: Message, time: int, peer: Hashable = None) -> tuple[int, Datagram]:
        """The sequence number given to `message`, and its datagram."""
        sequence = self.sent[link]
        self.sent[link] += 1
        packet = Packet(0, self.session, sequence, self.clock, max(time, 0), message)
        return sequence, Datagram(link, self.codec.encode(packet), peer)
