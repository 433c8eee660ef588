"""Our own packets, from inside the JSON of a network server such as The Things Stack or ChirpStack."""

import base64
import re
from collections import Counter
from dataclasses import dataclass

from runtime.core import Counts, Datagram
from runtime.devices.places import stream_of
from runtime.tables.paths import find
from runtime.tables.records import NULL, Record, Unreadable, Where, json_values, matches, records_in
from runtime.transports.port import Deliver, Notify, Port, Topical

_DEVICE_IDS = ("end_device_ids.device_id", "deviceInfo.devEui")


@dataclass(frozen=True)
class Envelope:
    payload: str
    """The field that holds the packet, in base64."""
    where: Where
    stream: str | None
    """The field that names the device."""
    topics: re.Pattern[str] | None
    """Has a group for each wildcard."""


class _Refused(Exception):
    """Has what it is counted as, and any warning."""


class Uplinks:
    """A port that hands on only the packets, with the device's name as their peer. Nothing goes back.

    For `one_device`, it keeps to the first that it hears.
    """

    def __init__(self, port: Port, envelope: Envelope, notify: Notify, *, one_device: bool) -> None:
        self.sends, self.receives = port.sends, port.receives
        self.poll, self.close = port.poll, port.close
        self._port, self._envelope, self._notify, self._one_device = port, envelope, notify, one_device
        self._first: str | None = None
        self._counts: Counter[str] = Counter()

    def start(self, deliver: Deliver) -> None:
        def arrive(datagram: Datagram) -> None:
            try:
                packet = self._opened(datagram)
            except _Refused as refused:
                reason, warning = refused.args
                self._counts[reason] += 1
                if warning and self._counts[reason] == 1:
                    self._notify(warning)
            else:
                deliver(packet)

        self._port.start(arrive)

    def send(self, datagram: Datagram) -> None: ...

    def report(self) -> dict[str, Counts]:
        counts = self._port.report()
        return counts | {self.receives: counts.get(self.receives, {}) | self._counts}

    def _opened(self, datagram: Datagram) -> Datagram:
        peer, envelope = datagram.peer, self._envelope
        if isinstance(peer, Topical) and (peer.retained or peer.held):
            raise _Refused("of_unknown_age", None)
        try:
            (value,) = json_values(datagram.payload.decode("utf-8-sig"))
            (record,) = records_in(value, [envelope.payload])
        except (Unreadable, ValueError):
            warning = "sensor.payload: expected one JSON object in each message; others are skipped"
            raise _Refused("unreadable", warning) from None
        if not all(matches(_field(record, name), wanted) for name, wanted in envelope.where.items()):
            raise _Refused("not_chosen", None)
        if not (text := _field(record, envelope.payload)):  # as in a join, or an uplink of the radio's own
            warning = f"sensor.payload: a message has no {envelope.payload!r}; if none has, check that name"
            raise _Refused("no_payload", None if self._first else warning)
        try:
            packet = base64.b64decode(text, validate=True)
        except ValueError:
            raise _Refused("not_base64", f"sensor.payload: expected base64, found {text[:40]!r}") from None
        name = self._name(record, peer)
        self._first = self._first or name
        if self._one_device and name != self._first:
            warning = (
                f"this estimator follows the device {self._first[:80]!r}, and ignores {name[:80]!r} and any "
                "others; name one device in sensor.source, or use `farstate fleet`"
            )
            raise _Refused("other_device", warning)
        return Datagram(self.receives, packet, name)

    def _name(self, record: Record, peer: object) -> str:
        envelope = self._envelope
        if envelope.stream:
            return _field(record, envelope.stream)
        found = (
            envelope.topics.fullmatch(peer.topic) if envelope.topics and isinstance(peer, Topical) else None
        )
        if found and found.groups():
            return stream_of(found)
        known = next((record[key] for key in _DEVICE_IDS if key in record), None)
        return known or str(getattr(peer, "origin", peer)[0])  # type: ignore[index]


def _field(record: Record, name: str) -> str:
    text = record.get(find(name, record) or "", "")
    return "" if text == NULL else text
