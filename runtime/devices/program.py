"""Readings that the program around the node hands in."""

from runtime.core import Counts, Datagram
from runtime.transports.port import Deliver


class ProgramPort:
    def __init__(self, *, sends: str, receives: str) -> None:
        self.sends, self.receives = sends, receives
        self._deliver: Deliver | None = None

    def hand_in(self, payload: bytes) -> None:
        if self._deliver:
            self._deliver(Datagram(self.receives, payload))

    def start(self, deliver: Deliver) -> None:
        self._deliver = deliver

    def poll(self) -> bool:
        return False

    def send(self, datagram: Datagram) -> None: ...

    def report(self) -> dict[str, Counts]:
        return {}

    def close(self) -> None:
        self._deliver = None
