"""Taking vectors from a device, and keeping account of what could not be read."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from runtime.arrays import Array
from runtime.core import Datagram, Notice
from runtime.devices.formats import Format, VectorReader
from runtime.tables.cells import DecimalMark
from runtime.tables.records import TOPIC, Record, Unreadable, Where
from runtime.transports.port import Topical

PARTIAL, ENDED = "partial", "ended"
"""What a device may put in a datagram's `peer`: this line may lack its start; there will be no more."""


class Intake:
    """With `own`, it keeps only these places of each vector, and skips one that has nothing there."""

    def __init__(
        self,
        label: str,
        names: Sequence[str],
        format: Format | None,
        own: list[int] | None = None,
        *,
        several: bool = False,
        where: Where | None = None,
        decimal: DecimalMark | None = None,
        by_name: bool = False,
        others: Collection[str] = (),
    ) -> None:
        self._own = own
        self.counts: Counter[str] = Counter()
        self._label = label
        self._reader = VectorReader(
            names, format, several=several, where=where, decimal=decimal, by_name=by_name, others=others
        )
        self._warned: set[str] = set()
        self._notices: list[Notice] = []

    def take(self, datagram: Datagram) -> list[Array]:
        return [vector for _, vector in self.take_records(datagram)]

    def take_records(self, datagram: Datagram) -> list[tuple[Record, Array]]:
        whole = datagram.peer != PARTIAL
        self.counts["partial_lines"] += not whole
        try:
            beside = {TOPIC: datagram.peer.topic} if isinstance(datagram.peer, Topical) else None
            records = self._reader.records(datagram.payload, whole=whole, beside=beside)
            vectors = [(record, self._reader.vector(record)) for record in records]
        except Unreadable as problem:
            if whole:
                self.counts["unreadable"] += 1
                self.warn(
                    "unreadable", f"{problem}, found {datagram.payload[:60]!r}; such messages are skipped"
                )
            return []
        finally:
            while self._reader.remarks:
                self._notices.append(Notice(f"{self._label}: {self._reader.remarks.pop(0)}"))
        if self._reader.guessed_binary:
            self.warn(
                "binary", 'taking bytes as little-endian doubles; set format = "doubles" or "doubles-be"'
            )
        if self._own:
            vectors = [(record, vector[self._own]) for record, vector in vectors if self.spoken(record).any()]
        self.counts["readings"] += len(vectors)
        return vectors

    def spoken(self, record: Record) -> NDArray[np.bool_]:
        return self._reader.spoken(record)[self._own or slice(None)]

    def warn(self, subject: str, text: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            self._notices.append(Notice(f"{self._label}: {text}"))

    def take_notices(self) -> list[Notice]:
        notices, self._notices = self._notices, []
        return notices
