"""The fleet's core. Its time is that of the calendar, in nanoseconds since 1970."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from estimator_node.bank import Bank, Saved, remedy_for
from estimator_node.fleet.devices import Devices
from estimator_node.fleet.member import Member
from estimator_node.fleet.nodes import Node
from estimator_node.fleet.settings import FleetSettings
from estimator_node.gate import Arrival
from runtime import limits
from runtime.clocks.steps import SECOND, EpochGrid, Punctuality, nanoseconds
from runtime.core import READING, Counts, Datagram, Event, NodeReport, Notice, Output
from runtime.devices.own_clock import Device
from runtime.estimation.estimator import USED
from runtime.tables.records import Record, Unreadable, find
from runtime.transports.port import Topical
from runtime.wire.codec import BadPacket, Codec
from runtime.wire.messages import Data, Sample, Samples

_AT_ONCE = 200  # streams that are published before the sockets get a turn
_CATCH_UP = 10  # steps. After a longer stall, or a leap of the clock, those missed are not published
_NAMED = 3  # streams that get a warning of one kind
_BYTES_A_MESSAGE = 256  # a larger one counts as several towards a stream's rate


class FleetReport(NodeReport):
    steps: int
    streams: int
    statuses: Counts
    fates: Counts


@dataclass(slots=True)
class Received(Event):
    """A message has been placed, for a recording."""

    stream: str
    message: Data
    fate: str


@dataclass(frozen=True)
class Plan:
    """What all streams have in common."""

    settings: FleetSettings
    dt: float
    deadline: float
    on_arrival: bool
    make: Callable[[], Bank]
    reach: int
    stale_after: int
    judges_noise: bool
    devices: Devices | None
    """None if the streams are our own nodes, for which the next two are."""
    codec: Codec
    node: Callable[[], Node]
    steps: int | None = None
    tracing: bool = False


class FleetCore:
    def __init__(
        self, plan: Plan, now: int, saved: Iterable[tuple[str, Saved | None, list[Data]]] = ()
    ) -> None:
        self.finished = False
        self.members: dict[str, Member] = {}
        self.unsaved: set[str] = set()
        """The streams that have changed or been forgotten. Whoever saves them empties it."""
        self.fates: Counter[str] = Counter()
        self._plan, self._grid, self._deadline = plan, EpochGrid(plan.dt), nanoseconds(plan.deadline)
        self.step = self._grid.step_at(now - self._deadline) + 1
        """The next to be published."""
        self._due, self._ticks = self._grid.time_of(self.step) + self._deadline, 0
        self._devices: dict[str, Device] = {}
        self._nodes: dict[str, Node] = {}
        self._changed: set[Member] = set()
        self._checks: dict[int, list[Member]] = {}  # by the step at which each one's status may change
        self._queue: deque[Member] = deque()  # those yet to be published for the step before
        self._spent: dict[str, int] = {}  # by origin, in the present second
        self._second, self._rate = 0, max(limits.STREAM_RATE, 4 / plan.dt)
        self._forgetting = (
            math.ceil(plan.settings.forget_after / plan.dt) if plan.settings.forget_after else None
        )
        self._warned: dict[str, set[str]] = {}
        self._punctuality = Punctuality(plan.dt)
        for name, estimates, pending in saved:
            member = self.members[name] = Member(name, plan.make, plan.reach, self.step, estimates)
            member.restore(pending, self.step)
            self._changed.add(member)

    def next_wake(self) -> int | None:
        return None if self.finished else self._due - SECOND * 10**6 if self._queue else self._due

    def wake(self, now: int) -> list[Output]:
        outputs: list[Output] = []
        if not self._queue:
            self._tick(now)
        for _ in range(min(len(self._queue), _AT_ONCE)):
            self._publish(self._queue.popleft(), self.step - 1, outputs)
        self.finished = self._ticks == self._plan.steps and not self._queue
        return outputs

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        outputs: list[Output] = []
        if self.finished:
            self.fates["after_end"] += 1
        elif datagram.link == READING and self._plan.devices:
            self._from_device(self._plan.devices, datagram, now, outputs)
        else:
            self._from_node(datagram, now, outputs)
        return outputs

    def close(self) -> list[Output]:
        self.finished = True
        return []

    def report(self) -> FleetReport:
        return {
            "timing": self._punctuality.report(),
            "steps": self._ticks,
            "streams": len(self.members),
            "statuses": dict(Counter(member.status for member in self.members.values())),
            "fates": dict(self.fates),
        }

    def assumed(self, name: str) -> str | None:
        """Of a stream's clock."""
        return self._devices[name].clock.assumed if name in self._devices else None

    def _tick(self, now: int) -> None:
        self._punctuality.note(self._due, now)
        newest = self._grid.step_at(now - self._deadline)
        leapt = newest - self.step > max(_CATCH_UP, 1 / self._plan.dt)
        step = newest if leapt else self.step
        if leapt or self._plan.settings.publish == "step":
            self._queue += self.members.values()
            self._checks.clear()
        else:
            self._queue += self._changed.union(
                member for member in self._checks.pop(step, ()) if member.check_at == step
            )
        self.step, self._ticks, self._due = (
            step + 1,
            self._ticks + 1,
            self._grid.time_of(step + 1) + self._deadline,
        )

    def _publish(self, member: Member, step: int, outputs: list[Output]) -> None:
        if self.members.get(member.name) is not member:
            return
        if self._forgetting and step - member.heard >= self._forgetting:
            for each in (self.members, self._devices, self._nodes):
                each.pop(member.name, None)
            self._changed.discard(member)
            self.unsaved.add(member.name)
            self.fates["forgotten"] += 1
            return
        if member.published >= step:  # on arrival
            return
        was, saved, is_news = member.status, member.saved, member in self._changed
        published = member.publish(step)
        if not any(message.step > step for message in member.pending):
            self._changed.discard(member)
        if member.saved is not saved:
            self.unsaved.add(member.name)
        if is_news or member.status != was or self._plan.settings.publish == "step":
            outputs.append(published)
        for notice in member.notices(step, self._plan.judges_noise):
            self._warn(member.name, "".join(filter(str.isalpha, notice.text[:24])), notice.text, outputs)
        if self._plan.settings.publish == "change":
            self._plan_check(member, step, next(iter(published.estimates.values())).age)

    def _plan_check(self, member: Member, step: int, age: int | None) -> None:
        """For when it would turn stale. After that they thin out, since it can only diverge or be
        forgotten.
        """
        limit = self._plan.stale_after
        due = step + (
            limit + 1 - age if age is not None and age <= limit else max(step - member.heard, limit + 1)
        )
        due = min(due, max(member.heard + self._forgetting, step + 1)) if self._forgetting else due
        if (
            member.check_at is None
            or not step < member.check_at <= due
            or member.check_at not in self._checks
        ):
            member.check_at = due
            self._checks.setdefault(due, []).append(member)

    def _from_device(self, devices: Devices, datagram: Datagram, now: int, outputs: list[Output]) -> None:
        origin = devices.origin(datagram)
        if devices.fields.stream is None and self._floods(origin, len(datagram.payload), now, outputs):
            return
        try:
            for name, records in devices.read(datagram, origin).items():
                if devices.fields.stream is None or not self._floods(name, 0, now, outputs):
                    self._take(
                        devices, name, records, getattr(datagram.peer, "retained", False), now, outputs
                    )
        except Unreadable as problem:
            self._refuse(origin, "unreadable")
            self._warn(
                origin,
                "unreadable",
                f"{problem}, found {datagram.payload[:60]!r}; such messages are skipped",
                outputs,
            )

    def _take(
        self,
        devices: Devices,
        name: str,
        records: list[Record],
        retained: bool,
        now: int,
        outputs: list[Output],
    ) -> None:
        values, field = [*devices.values(records)], devices.fields.time
        if retained and not field:
            return self._refuse(name, "retained")
        if (member := self._member(name, outputs)) is None:
            return None
        times: list[tuple[int, int | None] | None] = [(now, None)] * len(values)
        if field:
            device = self._devices.get(name) or self._devices.setdefault(name, Device(devices.fields.clock()))
            before = device.clock.assumed
            times = device.clock.place(
                [record.get(find(field, record) or "") for record in records], now, retained
            )
            if (assumed := device.clock.assumed) and assumed != before:
                self._warn(name, assumed[:16], assumed, outputs)
        for placed, (y, std) in zip(times, values, strict=True):
            if placed is None:
                self._refuse(name, "retained")
            elif (retained and self._grid.nearest(placed[0]) <= member.restored) or (
                placed[1] is not None and device.is_repeat(placed[1], y)
            ):
                self._refuse(name, "duplicate")
            elif (
                number := member.readings_at(step := self._grid.nearest(placed[0]))
            ) >= limits.LIVE_READINGS_PER_STEP:
                self._refuse(name, "too_many")
            else:
                self._deliver(member, Samples((Sample(step, number, y, std),)), outputs)
        return self._publish_early(member, outputs)

    def _from_node(self, datagram: Datagram, now: int, outputs: list[Output]) -> None:
        peer: Any = datagram.peer
        try:
            packet = self._plan.codec.decode(datagram.payload)
        except BadPacket as bad:
            self.fates[bad.reason] += 1
            return self._warn("", bad.reason, remedy_for(bad.reason), outputs)
        name = packet.stream or (
            peer.topic.split("/")[-3]
            if isinstance(peer, Topical)
            else "{}:{}".format(*getattr(peer, "origin", peer))
        )
        if self._floods(name, 0, now, outputs) or (member := self._member(name, outputs)) is None:
            return None
        node = self._nodes.get(name) or self._nodes.setdefault(name, self._plan.node())
        outputs += node.take(
            Arrival(datagram, packet, now),
            now,
            lambda message: self._deliver(member, message, outputs),
            lambda reason: self._refuse(name, reason),
        )
        return self._publish_early(member, outputs)

    def _deliver(self, member: Member, message: Data, outputs: list[Output]) -> str:
        fate = member.deliver(
            message, self.step if member.published >= self.step - 1 or not self._queue else self.step - 1
        )
        self.fates[fate] += 1
        if fate == "too_late":
            age = (self.step - message.step) * self._plan.dt
            cause = (
                "raise the estimator's max_delay, or check the device's clock and zone"
                if self.step - message.step > self._plan.reach
                else "it is from before the estimate that this stream resumed from"
            )
            self._warn(
                member.name, fate, f"a reading came {age:,.0f} s late, and was only counted; {cause}", outputs
            )
        if fate == USED or member.pending:
            self._changed.add(member)
            self.unsaved.add(member.name)
        if self._plan.tracing:
            outputs.append(Received(member.name, message, fate))
        return fate

    def _publish_early(self, member: Member, outputs: list[Output]) -> None:
        if (
            self._plan.on_arrival
            and member.pending
            and member.pending[-1].step == self.step
            and not self._queue
        ):
            self._publish(member, self.step, outputs)

    def _member(self, name: str, outputs: list[Output]) -> Member | None:
        if member := self.members.get(name):
            return member
        if not name.strip() or not name.isprintable() or len(name.encode()) > limits.STREAM_NAME:
            self.fates["bad_name"] += 1
            self._warn(
                "",
                "bad_name",
                f"{name[:40]!r} is no name for a stream; expected 1 to {limits.STREAM_NAME} bytes of "
                "printable text",
                outputs,
            )
        elif len(self.members) >= (most := self._plan.settings.max_streams):
            self.fates["too_many_streams"] += 1
            self._warn(
                "",
                "full",
                f"there are {most:,} streams, so new ones such as {name!r} are refused; raise "
                "fleet.max_streams",
                outputs,
            )
        else:
            member = self.members[name] = Member(name, self._plan.make, self._plan.reach, self.step)
            self._changed.add(member)
        return member

    def _floods(self, origin: str, size: int, now: int, outputs: list[Output]) -> bool:
        if now // SECOND != self._second:
            self._second, self._spent = now // SECOND, {}
        spent = self._spent.get(origin, 0)
        if spent < self._rate:
            self._spent[origin] = spent + 1 + size // _BYTES_A_MESSAGE
            return False
        self._refuse(origin, "too_many")
        self._warn(origin, "flood", "it sends too much in a second, and the rest is dropped", outputs)
        return True

    def _refuse(self, name: str, reason: str) -> None:
        self.fates[reason] += 1
        if member := self.members.get(name):
            member.refuse(reason, self.step)

    def _warn(self, name: str, kind: str, text: str | None, outputs: list[Output]) -> None:
        told = self._warned.setdefault(kind, set())
        if text and name not in told and len(told) < _NAMED:
            told.add(name)
            last = "; further streams are not named for this" * (len(told) == _NAMED)
            outputs.append(Notice(f"stream {name[:80]!r}: {text}{last}" if name else text))
