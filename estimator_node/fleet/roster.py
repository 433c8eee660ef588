"""The streams of a fleet: who may join, how much each may send, and what became of it."""

from collections import Counter
from dataclasses import dataclass

from estimator_node.fleet.member import Member
from estimator_node.fleet.settings import FleetSettings
from estimator_node.fleet.template import Template
from runtime import limits
from runtime.clocks.steps import SECOND
from runtime.core import Event, Notice, Output
from runtime.devices.position import Origin
from runtime.estimation.estimator import USED
from runtime.wire.messages import Data

_NAMED = 3  # streams that get a warning of one kind
_SMALL = 256  # bytes, of a message that counts only as a message


@dataclass(slots=True)
class Received(Event):
    """A message has been placed, for a recording."""

    stream: str
    message: Data
    fate: str
    origin: Origin | None = None


@dataclass(slots=True)
class Forgotten(Event):
    stream: str


class Roster:
    def __init__(self, template: Template, settings: FleetSettings, dt: float, *, tracing: bool) -> None:
        self.members: dict[str, Member] = {}
        self.changed: set[Member] = set()
        """Those with data that is yet to be published."""
        self.unsaved: set[str] = set()
        """The streams that have changed or been forgotten. Whoever saves them empties it."""
        self.fates: Counter[str] = Counter()
        self.outputs: list[Output] = []
        """What the core will return from its present call."""
        self.step = 0
        """The next to fall due."""
        self.is_publishing = False
        """Whether some streams have yet to be published for the step before."""
        self.listened = 0
        """A step in which the fleet is known to have been listening. It is as late as any that is known."""
        self.template, self._most, self._dt, self._tracing = template, settings.max_streams, dt, tracing
        self._spent: dict[str, int] = {}  # by origin, in the present second
        self._owed: dict[str, float] = {}  # bytes of larger messages, which are paid off with time
        self._second, self._rate = 0, max(limits.STREAM_RATE, 4 / dt)
        self._warned: dict[str, set[str]] = {}

    def join(self, name: str) -> Member | None:
        """None if a new stream of this name is refused."""
        if not name.strip() or not name.isprintable() or len(name.encode()) > limits.STREAM_NAME:
            reason = "bad_name"
            text = (
                f"{name[:40]!r} is no name for a stream; "
                f"expected 1 to {limits.STREAM_NAME} bytes of printable text"
            )
        elif len(self.members) >= self._most:
            reason = "too_many_streams"
            text = (
                f"there are {self._most:,} streams, so new ones such as {name!r} are refused; "
                "raise fleet.max_streams"
            )
        else:
            member = self.members[name] = Member(name, self.template, self.step)
            self.changed.add(member)
            return member
        self.fates[reason] += 1
        self.warn("", reason, text)
        return None

    def forget(self, member: Member) -> None:
        del self.members[member.name]
        self.changed.discard(member)
        self.unsaved.add(member.name)
        self.fates["forgotten"] += 1
        self.outputs.append(Forgotten(member.name))

    def floods(self, origin: str, size: int, now: int) -> bool:
        """Charges a message of `size` bytes to its origin, and refuses it if that has sent too much."""
        if now // SECOND != self._second:
            paid = abs(now // SECOND - self._second) * max(limits.STREAM_BYTES, _SMALL * self._rate)
            self._owed = {name: owed - paid for name, owed in self._owed.items() if owed > paid}
            self._second, self._spent = now // SECOND, {}
        spent = self._spent.get(origin, 0)
        if spent >= self._rate or self._owed.get(origin, 0) >= limits.STREAM_BURST:
            self.refuse_flood(origin)
            return True
        self._spent[origin] = spent + 1
        if size > _SMALL:
            self._owed[origin] = self._owed.get(origin, 0) + size
        return False

    def refuse_flood(self, name: str) -> None:
        self.refuse(name, "too_many")
        self.warn(name, "flood", "it sends more than a second or a step can take, and the rest is dropped")

    def deliver(self, member: Member, message: Data) -> str:
        is_owed_a_step = self.is_publishing and member.published < self.step - 1
        fate = member.deliver(message, self.step - 1 if is_owed_a_step else self.step)
        self.fates[fate] += 1
        if fate == "too_late":
            self._warn_of_lateness(member.name, self.step - message.step)
        if fate == USED or member.pending:
            self.changed.add(member)
            self.unsaved.add(member.name)
        if self._tracing:
            self.outputs.append(Received(member.name, message, fate, member.origin))
        return fate

    def refuse(self, name: str, reason: str) -> None:
        self.fates[reason] += 1
        if member := self.members.get(name):
            member.refuse(reason, self.step)

    def warn(self, name: str, kind: str, text: str | None) -> None:
        """Once for each stream, and of each kind only for the first few. The name "" is the whole fleet."""
        told = self._warned.setdefault(kind, set())
        if text and name not in told and len(told) < _NAMED:
            told.add(name)
            last = "; further streams are not named for this" if len(told) == _NAMED else ""
            self.outputs.append(Notice(f"stream {name[:80]!r}: {text}{last}" if name else text))

    def _warn_of_lateness(self, name: str, steps: int) -> None:
        cause = (
            "check its clock, set sensor.time_zone if it sends local times, or raise the "
            "estimator's max_delay"
            if steps > self.template.reach
            else "it is from before the estimate that this stream resumed from"
        )
        text = f"a reading came {steps * self._dt:,.0f} s late, and was only counted; {cause}"
        self.warn(name, "too_late", text)
