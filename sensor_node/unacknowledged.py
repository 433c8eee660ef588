"""Packets that have been sent and not yet acknowledged."""

from collections import OrderedDict, deque
from dataclasses import dataclass

from runtime.core import Datagram
from runtime.wire.messages import Data, LocalEstimate

_KEPT = 10_000  # an acknowledgement of an older packet than this is no longer recognised


@dataclass(slots=True)
class _Entry:
    message: Data
    datagram: Datagram
    retries: int


class Unacknowledged:
    """Sends each again, byte for byte, every `wait` nanoseconds and at most `retries` times."""

    def __init__(self, retries: int, wait: int) -> None:
        self._retries = retries
        self._wait = wait
        self._entries: OrderedDict[int, _Entry] = OrderedDict()
        self._due: deque[tuple[int, int]] = deque()  # (time, sequence)

    def add(self, sequence: int, message: Data, datagram: Datagram, now: int) -> None:
        self._entries[sequence] = _Entry(message, datagram, self._retries)
        self._entries.move_to_end(sequence)  # the numbers of compact packets come round again
        if len(self._entries) > _KEPT:
            self._entries.popitem(last=False)
        if isinstance(message, LocalEstimate):  # it says all that the earlier ones said
            self._due.clear()
        if self._retries:
            self._due.append((now + self._wait, sequence))

    def acknowledge(self, sequence: int) -> Data | None:
        """The packet's contents, unless it was acknowledged before."""
        entry = self._entries.pop(sequence, None)
        return entry.message if entry else None

    def next_retry(self) -> int | None:
        while self._due and self._due[0][1] not in self._entries:
            self._due.popleft()
        return self._due[0][0] if self._due else None

    def retry(self, now: int) -> list[Datagram]:
        datagrams = []
        while (due := self.next_retry()) is not None and due <= now:
            _, sequence = self._due.popleft()
            entry = self._entries[sequence]
            entry.retries -= 1
            if entry.retries:
                self._due.append((now + self._wait, sequence))
            datagrams.append(entry.datagram)
        return datagrams
