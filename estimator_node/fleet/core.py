"""The fleet's core, which decides when each stream is published.

Its time is that of the calendar, in nanoseconds since 1970.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from typing import Protocol

from estimator_node.fleet.member import Kept, Member
from estimator_node.fleet.roster import Roster
from estimator_node.fleet.settings import FleetSettings
from estimator_node.stream import Schedule
from runtime.clocks.steps import EpochGrid, Punctuality, nanoseconds
from runtime.core import Counts, Datagram, NodeReport, Notice, Output

_AT_ONCE = 50  # streams that are published before the sockets get a turn
_LEAST_SETTING = 1.0  # seconds by which the calendar must go back, for the steps to follow it
_CATCH_UP = 10  # steps. After a longer stall, or a leap of the clock, those missed are not published


class FleetReport(NodeReport):
    steps: int
    streams: int
    statuses: Counts
    fates: Counts


class Senders(Protocol):
    """Plain devices, or our own nodes."""

    speaks_by_silence: bool

    def heed_silence(self, member: Member, step: int) -> None:
        """If they speak by silence, gives the roster what a stream's silence says of the step now due."""

    def receive(self, datagram: Datagram, now: int) -> list[Member]:
        """Gives the roster what the datagram holds. Returns the streams that it was for."""

    def assumed(self, name: str) -> str | None:
        """In words, if the times of this stream are not taken as they stand."""


class FleetCore:
    """It begins with the first step that falls due after `schedule.started`."""

    def __init__(
        self,
        roster: Roster,
        senders: Senders,
        schedule: Schedule,
        settings: FleetSettings,
        saved: Iterable[tuple[str, Kept]] = (),
    ) -> None:
        self.finished = False
        self.roster, self.senders = roster, senders
        self._schedule, self._at_every_step = schedule, settings.publish == "step"
        self._grid, self._deadline = EpochGrid(schedule.dt), nanoseconds(schedule.deadline)
        self._due = self._ticks = 0
        self._checks: dict[int, list[Member]] = {}  # by the step at which each one's status may change
        self._queue: deque[Member] = deque()  # those yet to be published for the step before
        self._forgetting = math.ceil(settings.forget_after / schedule.dt) if settings.forget_after else None
        self._punctuality = Punctuality(schedule.dt)
        self._leeway = nanoseconds(schedule.dt + max(schedule.dt, _LEAST_SETTING))
        self._untold: list[Output] = []
        kept, step = dict(saved), self._step_after(schedule.started)
        ahead = max((each.newest for each in kept.values()), default=step) - step
        if ahead > 1:  # how long ago that really was cannot be known, so none of it counts as fresh
            kept = {
                name: each.earlier(ahead + roster.template.stale_after + 1) for name, each in kept.items()
            }
            self._untold.append(
                Notice(
                    f"this host's clock is {ahead * schedule.dt:,.0f} s behind the saved state, so each "
                    "stream resumes as stale, and takes new readings; set the clock"
                )
            )
        self._begin(step, kept)

    def heed_clock(self, now: int) -> list[Output]:
        """Call now and then, since no alarm notices a calendar that has been set back."""
        if self._due - now > self._leeway and not self.finished:
            back = self.roster.step - (step := self._step_after(now))
            self._begin(step, {name: each.kept().earlier(back) for name, each in self.roster.members.items()})
            self.roster.unsaved.update(self.roster.members)
            self._untold.append(
                Notice(
                    f"this host's clock was set back by {back * self._schedule.dt:,.0f} s, and the steps go "
                    "back with it"
                )
            )
        untold, self._untold = self._untold, []
        return untold

    def _step_after(self, now: int) -> int:
        return self._grid.step_at(now - self._deadline) + 1

    def _begin(self, step: int, kept: Mapping[str, Kept]) -> None:
        roster = self.roster
        roster.step, roster.is_publishing, self._due = step, False, self._grid.time_of(step) + self._deadline
        for each in (self._checks, self._queue, roster.changed):
            each.clear()
        for name, own in kept.items():
            member = roster.members[name] = Member(name, roster.template, step, own.saved)
            member.restore(own, step)
            roster.changed.add(member)
        roster.listened = max((each.newest for each in kept.values()), default=step - 2)

    def next_wake(self) -> int | None:
        return None if self.finished else 0 if self._queue else self._due

    def wake(self, now: int) -> list[Output]:
        roster = self.roster
        roster.outputs, self._untold = self._untold, []
        if not self._queue:
            self._tick(now)
        for _ in range(min(len(self._queue), _AT_ONCE)):
            self._publish(self._queue.popleft(), roster.step - 1)
        roster.is_publishing = bool(self._queue)
        self.finished = self._ticks == self._schedule.steps and not self._queue
        return roster.outputs

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        roster = self.roster
        roster.outputs = self.heed_clock(now)
        if self.finished:
            roster.fates["after_end"] += 1
        elif (heard := self.senders.receive(datagram, now)) and self._schedule.on_arrival and not self._queue:
            for member in heard:
                if member.pending and member.pending[-1].step == roster.step:
                    self._publish(member, roster.step)
        return roster.outputs

    def close(self) -> list[Output]:
        self.finished = True
        return []

    def report(self) -> FleetReport:
        members = self.roster.members.values()
        return {
            "timing": self._punctuality.report(),
            "steps": self._ticks,
            "streams": len(members),
            "statuses": dict(Counter(member.status for member in members)),
            "fates": dict(self.roster.fates),
        }

    def _tick(self, now: int) -> None:
        self._punctuality.note(self._due, now)
        roster, newest = self.roster, self._grid.step_at(now - self._deadline)
        leapt = newest - roster.step > max(_CATCH_UP, 1 / self._schedule.dt)
        step = newest if leapt else roster.step
        if leapt or self._at_every_step or self.senders.speaks_by_silence:
            self._queue += roster.members.values()
            self._checks.clear()
        else:
            self._queue += roster.changed.union(
                member for member in self._checks.pop(step, ()) if member.check_at == step
            )
        roster.step, self._due = step + 1, self._grid.time_of(step + 1) + self._deadline
        self._ticks += 1

    def _publish(self, member: Member, step: int) -> None:
        roster = self.roster
        if roster.members.get(member.name) is not member:
            return
        if self._forgetting and step - member.heard >= self._forgetting:
            roster.forget(member)
            return
        if member.published >= step:  # on arrival
            return
        was, saved, is_news = member.status, member.saved, member in roster.changed
        if self.senders.speaks_by_silence:
            self.senders.heed_silence(member, step)
        published = member.publish(step)
        if not member.pending or all(message.step <= step for message in member.pending):
            roster.changed.discard(member)
        if member.saved is not saved:
            roster.unsaved.add(member.name)
        if is_news or member.status != was or self._at_every_step:
            roster.outputs.append(published)
        for notice in member.notices(step):
            roster.warn(member.name, "".join(filter(str.isalpha, notice.text[:24])), notice.text)
        if not self._at_every_step:
            self._plan_check(member, step, next(iter(published.estimates.values())).age)

    def _plan_check(self, member: Member, step: int, age: int | None) -> None:
        """Plan to look at the stream again when it would turn stale.

        After that the checks thin out, since it can only diverge or be forgotten.
        """
        limit = self.roster.template.stale_after
        is_fresh = age is not None and age <= limit
        due = step + (limit + 1 - (age or 0) if is_fresh else max(step - member.heard, limit + 1))
        due = min(due, max(member.heard + self._forgetting, step + 1)) if self._forgetting else due
        if member.check_at not in self._checks or not step < (member.check_at or 0) <= due:
            member.check_at = due
            self._checks.setdefault(due, []).append(member)
