"""Plain devices as streams: their messages, their names and their clocks."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator_node.fleet.member import Member
from estimator_node.fleet.roster import Roster
from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import EpochGrid
from runtime.core import Datagram
from runtime.devices.copies import Copies
from runtime.devices.formats import VectorReader
from runtime.devices.frozen import Frozen, Noise
from runtime.devices.holding import LATE_CHANGE, Holding
from runtime.devices.own_clock import UNDATED, Dated, Dating, OwnClock
from runtime.devices.places import stream_of
from runtime.devices.position import Origin, to_metres
from runtime.devices.screen import Screen
from runtime.tables.paths import find
from runtime.tables.records import TOPIC, Record, Unreadable
from runtime.transports.port import CUT_OFF, Topical
from runtime.wire.messages import Sample, Samples

_DIRECT = Topical("", retained=False)
_HEADERS = 2_000  # senders whose line of names is remembered


@dataclass(frozen=True)
class Fields:
    """Where things are in a device's messages."""

    reader: Callable[[], VectorReader]
    """Its vectors hold the outputs in `rows`, and then deviations for those in `std_rows`."""
    rows: Sequence[int]
    std_rows: Sequence[int]
    outputs: int
    screen: Screen
    fix_places: list[int]
    origin: Origin | None
    noises: Sequence[Noise]
    holds_for: int
    """The steps for which a device's silence means the same value."""
    time: str | None
    dating: Dating
    stream: str | None
    topics: re.Pattern[str] | None
    """Has a group for each wildcard."""


class Device:
    """What is remembered of one."""

    __slots__ = ("clock", "copies", "frozen", "holding")

    def __init__(self, fields: Fields, member: Member) -> None:
        latency = fields.dating.latency / fields.dating.dt
        self.clock = OwnClock(fields.dating, member.zone, member.ahead) if fields.time else None
        self.copies, self.frozen = Copies(), Frozen(fields.noises)
        self.holding = Holding(2 * fields.outputs, fields.holds_for, latency) if fields.holds_for else None


class Devices:
    def __init__(self, roster: Roster, fields: Fields, dt: float) -> None:
        self._roster, self._fields, self._reader = roster, fields, fields.reader()
        self._grid, self.speaks_by_silence = EpochGrid(dt), bool(fields.holds_for)
        self._headed: dict[str, VectorReader] = {}
        self._is_in_order = [*fields.rows] == [*range(fields.outputs)] and not fields.std_rows

    def receive(self, datagram: Datagram, now: int) -> list[Member]:
        roster, payload, field = self._roster, datagram.payload, self._fields.stream
        if datagram.peer == CUT_OFF:
            for member in roster.members.values():
                if member.sender:
                    member.sender.holding.forget()
            return []
        origin, beside, about = self._envelope(datagram.peer)
        if not (about.held or about.retained):
            roster.listened = roster.step - 1
        if field is None and not about.held and roster.floods(origin, len(payload), now):
            return []
        heard: list[Member] = []
        try:
            records = self._read(payload, origin, beside)
            if field is None:
                return self._take(origin, records, about, now) if records else []
            for name, own in _by_stream(field, records).items():
                if about.held or not roster.floods(name, 0, now):
                    heard += self._take(name, own, about, now)
        except Unreadable as problem:
            roster.refuse(origin, "unreadable")
            roster.warn(origin, "unreadable", f"{problem}, found {payload[:60]!r}; such messages are skipped")
        return heard

    def heed_silence(self, member: Member, step: int) -> None:
        step, held = member.sender.holding.by(step) if member.sender else (step, None)
        if held is not None:
            y, std = np.split(held, 2)
            sample = Sample(step, member.readings_at(step), y, std if self._fields.std_rows else None)
            if not np.isnan(y).all():
                self._roster.deliver(member, Samples((sample,)))

    def assumed(self, name: str) -> str | None:
        device: Device | None = self._roster.members[name].sender
        return device.clock.assumed if device and device.clock else None

    def _envelope(self, peer: Any) -> tuple[str, Record | None, Topical]:
        """What the topic's wildcards matched, or the sender's address; any topic; and how it came."""
        if not isinstance(peer, Topical):
            return str(getattr(peer, "origin", peer)[0]), None, _DIRECT
        found = self._fields.topics and self._fields.topics.fullmatch(peer.topic)
        return stream_of(found) if found else peer.topic, {TOPIC: peer.topic}, peer

    def _read(self, payload: bytes, origin: str, beside: Record | None) -> list[Record]:
        try:
            return self._headed.get(origin, self._reader).records(payload, beside=beside)
        finally:
            if self._reader.has_header:  # which is this sender's alone
                self._headed[origin], self._reader = self._reader, self._fields.reader()
                if len(self._headed) > _HEADERS:
                    del self._headed[next(iter(self._headed))]

    def _take(self, name: str, records: list[Record], about: Topical, now: int) -> list[Member]:
        roster, field = self._roster, self._fields.time
        try:
            values = [*map(self._values, records)]
        finally:
            while self._reader.remarks:
                roster.warn(name, remark := self._reader.remarks.pop(0), remark)
        if about.retained and not field:
            roster.refuse(name, "retained")
            roster.warn(
                name, "retained", "its retained message is left out, since no sensor.time tells its age"
            )
            return []
        if not (member := roster.members.get(name) or roster.join(name)):
            return []
        device: Device = member.sender or Device(self._fields, member)
        member.sender = device
        times = self._dated(member, records, about, now)
        for dated, record, (y, std) in zip(times, records, values, strict=True):
            if dated is None:
                roster.refuse(name, "retained")
                if not (device.clock and device.clock.assumed):
                    roster.warn(
                        name, "retained", "its retained message is left out, since it has no usable date"
                    )
                continue
            step = self._grid.nearest(dated.time)
            if places := self._fields.fix_places:
                # One that has resumed keeps its own, since its estimate is in metres from there.
                member.origin = to_metres(y, places, member.origin or self._fields.origin)
            if (about.retained and step <= member.restored) or (
                dated.mark is not None and device.copies.is_one(dated.mark, y, len(records))
            ):
                roster.refuse(name, "duplicate")
            elif (number := member.readings_at(step)) >= limits.LIVE_READINGS_PER_STEP:
                roster.refuse_flood(name)
            else:
                roster.deliver(member, Samples((Sample(step, number, y, std),)))
                if objection := device.frozen.look(y, std):
                    roster.warn(name, "frozen", objection)
                if device.holding and not self._hold(device.holding, step, record, y, std):
                    roster.warn(name, "late change", LATE_CHANGE)
        return [member]

    def _hold(self, holding: Holding, step: int, record: Record, y: Array, std: Array | None) -> bool:
        rows, spoken = self._fields.rows, np.zeros(len(y), bool)
        spoken[rows] = self._reader.spoken(record)[: len(rows)]
        return holding.note(step, np.append(y, y * np.nan if std is None else std), np.tile(spoken, 2))

    def _dated(
        self, member: Member, records: list[Record], about: Topical, now: int
    ) -> Sequence[Dated | None]:
        clock: OwnClock | None = member.sender.clock
        since = min(self._grid.time_of(self._roster.listened + 1), now) if about.held else 0
        if clock is None:
            if about.held:
                self._roster.warn(member.name, UNDATED[:16], UNDATED)
            return [Dated(since or now - self._fields.dating.latency, None)] * len(records)
        before, field = clock.assumed, self._fields.time or ""
        texts = [record.get(find(field, record) or "") for record in records]
        times: Sequence[Dated | None]
        if about.retained:
            times = clock.date_retained(texts, now)
        else:
            times = clock.date_held(texts, now, since) if about.held else clock.date(texts, now)
        member.zone, member.ahead = clock.zone, clock.ahead
        if clock.assumed and clock.assumed != before:
            self._roster.warn(member.name, clock.subject, clock.assumed)
        return times

    def _values(self, record: Record) -> tuple[Array, Array | None]:
        """Its reading, and its deviations."""
        y, std, fields = self._reader.vector(record), None, self._fields
        if not self._is_in_order:
            given, (y, std) = y, np.full((2, fields.outputs), np.nan)
            y[fields.rows], std[fields.std_rows] = given[: len(fields.rows)], given[len(fields.rows) :]
        fields.screen.blank(y)
        return y, std if fields.std_rows else None


def _by_stream(field: str, records: list[Record]) -> dict[str, list[Record]]:
    streams: dict[str, list[Record]] = {}
    for record in records:
        if (key := find(field, record)) is None:
            raise Unreadable(f"expected a field {field!r} to name the stream")
        streams.setdefault(record[key], []).append(record)
    return streams
