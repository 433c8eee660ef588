"""Plain devices as streams: their messages, their names and their clocks."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array
from runtime.core import Datagram
from runtime.devices.formats import VectorReader
from runtime.devices.own_clock import OwnClock
from runtime.devices.places import stream_of
from runtime.tables.records import TOPIC, Record, Unreadable, find
from runtime.transports.port import Topical

_HEADERS = 2_000  # senders whose line of names is remembered


@dataclass(frozen=True)
class Fields:
    """Where things are in a device's messages."""

    reader: Callable[[], VectorReader]
    """Its vectors hold the outputs in `rows`, and then deviations for those in `std_rows`."""
    rows: Sequence[int]
    std_rows: Sequence[int]
    outputs: int
    missing: Sequence[float]
    time: str | None
    clock: Callable[[], OwnClock]
    stream: str | None
    topics: re.Pattern[str] | None
    """Has a group for each wildcard."""


class Devices:
    def __init__(self, fields: Fields) -> None:
        self.fields, self._reader = fields, fields.reader()
        self._headed: dict[str, VectorReader] = {}
        self._is_plain = [*fields.rows] == [*range(fields.outputs)] and not fields.std_rows

    def origin(self, datagram: Datagram) -> str:
        """What the topic's wildcards matched, or the sender's address."""
        peer = datagram.peer
        if isinstance(peer, Topical):
            found = self.fields.topics and self.fields.topics.fullmatch(peer.topic)
            return stream_of(found) if found else peer.topic
        return str(getattr(peer, "origin", peer)[0])  # type: ignore[index]

    def read(self, datagram: Datagram, origin: str) -> dict[str, list[Record]]:
        """Its records by stream. Raises Unreadable."""
        beside = {TOPIC: datagram.peer.topic} if isinstance(datagram.peer, Topical) else None
        reader = self._headed.get(origin, self._reader)
        try:
            records = reader.records(datagram.payload, beside=beside)
        finally:
            if self._reader.has_header:  # which is this sender's alone
                self._headed[origin], self._reader = self._reader, self.fields.reader()
                if len(self._headed) > _HEADERS:
                    del self._headed[next(iter(self._headed))]
        if self.fields.stream is None:
            return {origin: records} if records else {}
        streams: dict[str, list[Record]] = {}
        for record in records:
            if (key := find(self.fields.stream, record)) is None:
                raise Unreadable(f"expected a field {self.fields.stream!r} to name the stream")
            streams.setdefault(record[key], []).append(record)
        return streams

    def values(self, records: Sequence[Record]) -> Iterator[tuple[Array, Array | None]]:
        """Each one's reading, and its deviations. Raises Unreadable."""
        fields = self.fields
        for record in records:
            y, std = self._reader.vector(record), None
            if not self._is_plain:
                given, (y, std) = y, np.full((2, fields.outputs), np.nan)
                y[fields.rows], std[fields.std_rows] = np.split(given, [len(fields.rows)])
            for sign in fields.missing:
                y[y == sign] = np.nan
            yield y, std if fields.std_rows else None
