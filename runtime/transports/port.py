"""What the live driver needs of a transport."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from runtime.core import Counts, Datagram

Deliver = Callable[[Datagram], None]
Notify = Callable[[str], None]


CUT_OFF = "cut off"
"""In a datagram's `peer`, for those who ask: messages may be missed from now on."""


class Topical(NamedTuple):
    """The `peer` of a datagram from a subscription that may have wildcards."""

    topic: str
    retained: bool
    held: bool = False
    """Whether the broker kept it for us while we were away."""


class Port(Protocol):
    """One end of a pair of links: it sends on one and receives on the other. It never blocks."""

    sends: str
    receives: str

    def start(self, deliver: Deliver) -> None:
        """Begin handing over arrivals. Called inside the event loop."""

    def poll(self) -> bool:
        """Hand over a batch of what has already arrived. True if more may be waiting."""

    def send(self, datagram: Datagram) -> None: ...

    def report(self) -> dict[str, Counts]:
        """Counts of what the transport itself lost, by link."""

    def close(self) -> None: ...


class Service(Protocol):
    """A connection that must be kept up for some ports to work."""

    async def run(self) -> None:
        """Connect, and connect again after any loss, until cancelled."""

    async def ready(self) -> None:
        """Wait for the first attempt, and raise RunError if a run cannot start without it."""

    async def flush(self) -> None:
        """Wait until what is under way has arrived, or cannot. The caller limits the wait."""
