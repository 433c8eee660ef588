"""What the live driver needs of a transport."""

from collections.abc import Callable
from typing import Protocol

from runtime.core import Datagram, Report

Deliver = Callable[[Datagram], None]


class Port(Protocol):
    """One end of a pair of links: it sends on one and receives on the other. It never blocks."""

    sends: str
    receives: str

    def start(self, deliver: Deliver) -> None:
        """Begin handing over arrivals. Called inside the event loop."""

    def poll(self) -> bool:
        """Hand over a batch of what has already arrived. True if more may be waiting."""

    def send(self, datagram: Datagram) -> None: ...

    def report(self) -> dict[str, Report]:
        """Counts of what the transport itself lost, by link."""

    def close(self) -> None: ...
