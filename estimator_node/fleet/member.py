"""One stream of a fleet. Its steps are counted from the Unix epoch, and its estimators' from `base`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from estimator_node.bank import Bank, Published, Saved
from estimator_node.fleet.packing import packed, unpacked
from estimator_node.fleet.template import Template
from estimator_node.health import STEPS_BETWEEN_CHECKS, Health
from runtime.arrays import Array
from runtime.core import Notice
from runtime.devices.position import Origin
from runtime.estimation.estimator import USED
from runtime.wire.messages import Data, shifted

_LONG_GAP = 2_000  # steps, which are crossed in one leap
_MOST_HELD = 1_000  # messages
_MOST_YOUNG = 100_000  # bytes


class Kept(NamedTuple):
    """What carries a stream over a restart. The fields are those of `Member`."""

    saved: Saved | None
    pending: Sequence[Data] = ()
    zone: int = 0
    origin: Origin | None = None
    ahead: int = 0

    @property
    def newest(self) -> int:
        return max([self.saved.step if self.saved else -1, *(message.step for message in self.pending)])

    def earlier(self, steps: int) -> "Kept":
        saved = self.saved and replace(self.saved, step=self.saved.step - steps)
        return Kept(saved, [shifted(message, -steps) for message in self.pending], self.zone, self.origin)


class Member:
    __slots__ = (
        "_base",
        "_checked",
        "_health",
        "_template",
        "_young",
        "ahead",
        "bank",
        "check_at",
        "heard",
        "name",
        "origin",
        "pending",
        "published",
        "restored",
        "saved",
        "sender",
        "status",
        "zone",
    )

    def __init__(self, name: str, template: Template, present: int, saved: Saved | None = None) -> None:
        self.name, self._template = name, template
        self.saved = saved
        """Its estimates when it last had new data."""
        self.pending: list[Data] = []
        """What has been used, and is not in `saved`."""
        self.bank: Bank | None = None
        self.sender: Any = None
        """What the fleet's `Senders` remember of it."""
        self.zone = 0
        """Seconds from UTC of a device's times, if they give no zone and one has been worked out."""
        self.ahead = 0
        """Nanoseconds by which a device's dates have been found to be in the future."""
        self.origin: Origin | None = None
        """Of a device's position, once it has had a fix."""
        self.published, self.heard = present - 1, saved.step if saved else present
        self.status = "waiting"
        self.restored = saved.step if saved else -1
        """The newest step that it may have heard of in an earlier life."""
        self.check_at: int | None = None
        # All that has come, while earlier readings still may.
        self._young = None if saved else bytearray()
        self._health: Health | None = None
        self._base = self._checked = present

    def readings_at(self, step: int) -> int:
        return self.bank.readings_at(step - self._base) if self.bank else 0

    def deliver(self, message: Data, present: int) -> str:
        """`present` is the next step to be published."""
        step, reach = message.step, self._template.reach
        if step < present - reach:
            return self.refuse("too_late", present)
        if self.bank or self.saved:
            self._caught_up(present)
        if self._young is not None and (not self._young or step < self._base):
            self._begin(step)
        bank = self.bank
        assert bank is not None
        if step < self._base:
            return self.refuse("too_late", present)
        if step > self.published + 1:  # or its buffers would grow to span the silence, and stay so
            bank.pass_to(min(step, present) - self._base)
        fate = bank.deliver(shifted(message, -self._base), excused=True)
        if fate == USED or len(bank.estimators) > 1:
            if present > self.heard:
                self.heard = present
            if len(self.pending) < _MOST_HELD:
                self.pending.append(message)
            if self._young is not None and present - self._base <= reach and len(self._young) < _MOST_YOUNG:
                self._young += packed(message)
            else:
                self._young = None
        return fate

    def refuse(self, reason: str, present: int) -> str:
        self._caught_up(present).refuse(reason)
        return reason

    def publish(self, step: int) -> Published:
        bank = self._caught_up(step)
        # Its first reading, or its saved estimate, may be of a later step than the one that is due.
        published = (
            bank.publish(step - self._base) if step >= self._base else Published(0, self._template.prior)
        )
        published.step, published.stream, self.published = step, self.name, step
        self.status = next(iter(published.estimates.values())).status
        if self.pending and (saved := Saved.of(published)):
            self.saved, self.pending = saved, [message for message in self.pending if message.step > step]
        return published

    def notices(self, step: int) -> list[Notice]:
        assert self.bank is not None
        found = self.bank.take_notices()
        if self.status == "waiting" and len(self.pending) > self._template.patience:
            found.append(
                Notice("it is still waiting, as its readings leave a state open; does it send every output?")
            )
        if step - self._checked >= STEPS_BETWEEN_CHECKS:
            self._checked = step
            if self._health is None and next(iter(self.bank.estimators.values())).used > STEPS_BETWEEN_CHECKS:
                self._health = Health(self.bank.estimators, self._template.judges_noise)
            found += self._health.check(step - self._base) if self._health else []
        return found

    def faults(self) -> list[str]:
        names = self.bank.estimators if self.bank and self._health else ()
        return [
            text for name in names if self._health for text in self._health.report(name)["faults"].values()
        ]

    def course(self) -> Iterator[tuple[int, Array, Array]]:
        """The step, the mean and the deviations of each estimate that the first estimator still holds."""
        if self.bank and self.status != "waiting":
            for step, x, P in next(iter(self.bank.estimators.values())).buffer.held():
                yield step + self._base, x, abs(P.diagonal()) ** 0.5

    def _begin(self, step: int) -> None:
        """The prior belongs at the earliest reading, as it does in a log."""
        earlier, self.bank, self._base = self.bank, self._template.make(), step
        for message in unpacked(self._young or bytearray()):
            self.bank.deliver(shifted(message, -step), excused=True)
        if earlier:
            self.bank.count_with(earlier, used=False)

    def _caught_up(self, present: int) -> Bank:
        idle = present - self.published > self._template.reach + _LONG_GAP
        if self.bank is None or (idle and not (self.saved and self.pending)):
            earlier, self.bank, self._health = self.bank, self._template.make(), None
            self._base, self.published = present, present - 1
            if self.saved:
                self._young, oldest = None, present - self._template.reach
                self._base = oldest if oldest - self.saved.step > _LONG_GAP else self.saved.step + 1
                self.bank.resume(self.saved, self._base - self.saved.step)
            elif idle:
                self._young, self.pending = bytearray(), []
            if earlier:
                self.bank.count_with(earlier, used=True)
        return self.bank

    def kept(self) -> Kept:
        return Kept(self.saved, [*self.pending], self.zone, self.origin, self.ahead)

    def restore(self, kept: Kept, present: int) -> None:
        """Call once, on a member that was made with `kept.saved`."""
        _, pending, self.zone, self.origin, self.ahead = kept
        for message in sorted(pending, key=lambda message: message.step):
            self.published, self.restored = message.step - 1, max(self.restored, message.step)
            self.deliver(message, message.step)
        if pending and (newest := max(message.step for message in pending)) < present:
            self.publish(newest)
        self.published = min(self.published, present - 1)
