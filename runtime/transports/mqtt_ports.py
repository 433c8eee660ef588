"""Ports that are topics on a connection to a broker."""

from collections import Counter
from collections.abc import Callable

from runtime.core import Counts, Datagram
from runtime.transports.mqtt import MqttConnection
from runtime.transports.port import CUT_OFF, Deliver, Topical


class _Pushed:
    """The connection hands on each message as it comes, so there is never anything to poll."""

    _deliver: Deliver | None = None

    def start(self, deliver: Deliver) -> None:
        self._deliver = deliver

    def poll(self) -> bool:
        return False

    def close(self) -> None:
        self._deliver = None


class MqttPort(_Pushed):
    def __init__(
        self,
        connection: MqttConnection,
        topics: tuple[str, str | None],
        *,
        sends: str,
        receives: str,
        vital: bool = False,
    ) -> None:
        """`topics` are those of `sends` and of `receives`."""
        self.sends, self.receives = sends, receives
        self._connection = connection
        self._outgoing, self._incoming = topics
        connection.will_publish(self._outgoing, vital=vital)
        if self._incoming:
            connection.listen(self._incoming, self._arrive)

    def send(self, datagram: Datagram) -> None:
        self._connection.publish(self._outgoing, datagram.payload)

    def report(self) -> dict[str, Counts]:
        counts, unsent = self._connection.counts, self._connection.unsent(self._outgoing)
        refused = {self.receives: dict(counts[self._incoming])} if self._incoming else {}
        return refused | {self.sends: dict(counts[self._outgoing] + Counter(unsent=unsent))}

    def _arrive(self, payload: bytes) -> None:
        if self._deliver:
            self._deliver(Datagram(self.receives, payload))


class Subscription(_Pushed):
    """Receives on those of the filter's topics that `takes` accepts.

    A reply goes to the topic that `back` makes of the message's own.
    """

    def __init__(
        self,
        connection: MqttConnection,
        filter: str,
        takes: Callable[[str], object],
        back: Callable[[str], str] = str,
        *,
        sends: str,
        receives: str,
    ) -> None:
        self.sends, self.receives = sends, receives
        self._connection, self._filter, self._takes, self._back = connection, filter, takes, back
        connection.listen_widely(filter, self._arrive)

    def tell_of_outages(self) -> None:
        def tell() -> None:
            if self._deliver:
                self._deliver(Datagram(self.receives, b"", CUT_OFF))

        self._connection.on_loss.append(tell)

    def send(self, datagram: Datagram) -> None:
        if isinstance(datagram.peer, Topical):
            self._connection.publish(self._back(datagram.peer.topic), datagram.payload)

    def report(self) -> dict[str, Counts]:
        counts = self._connection.counts
        return {self.receives: dict(counts[self._filter])} | (
            {"output": dict(counts[""])} if counts[""] else {}
        )

    def _arrive(self, payload: bytes, about: Topical) -> None:
        if self._deliver and self._takes(about.topic):
            self._deliver(Datagram(self.receives, payload, about))
