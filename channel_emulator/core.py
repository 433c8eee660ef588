"""The emulator's core: some links, and when to let each datagram go."""

import heapq
import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import TypedDict

from channel_emulator.change import Change, Changed
from channel_emulator.events import Turn
from channel_emulator.link import Link
from channel_emulator.settings import LinkSettings
from runtime.clocks.steps import SECOND, Punctuality, nanoseconds
from runtime.core import DATA, Counts, Datagram, NodeReport, Notice, Output, kind_of
from runtime.errors import located

_CHANGES_KEPT = 100


class ChangeReport(TypedDict):
    time: float
    loss: float | None
    delay: float | None
    cut: bool


class ChannelReport(NodeReport):
    links: dict[str, Counts]
    changes: list[ChangeReport]


def prepare(links: Mapping[str, Link], own: Mapping[str, LinkSettings], turns: Sequence[Turn]) -> None:
    """Try each setting of a script, so that a mistake in it is told before the run."""
    for turn in turns:
        for name, (settings, *_) in turn.links.items():
            with located(f"event[{turn.news.number}]"):
                links[name].configure(settings)
            links[name].configure(own[name])


class ChannelCore:
    _DATA = DATA

    def __init__(
        self, links: Mapping[str, Link], dt: float, turns: Sequence[Turn] = (), origin: int | None = None
    ) -> None:
        """Names that have the same Link share it. With no `origin`, the turns count from the first packet."""
        self._via = {
            name: next(first for first in links if links[first] is link) for name, link in links.items()
        }
        self._turns, self._origin, self._dt = deque(turns), origin, dt
        self.finished = False
        self._links = links
        self._punctuality = Punctuality(dt)
        self._agenda: list[tuple[int, str]] = []  # a heap, so that a step's cost is linear in the sensors
        self._planned: dict[str, int | None] = dict.fromkeys(links)
        self._warned: set[str] = set()
        self._changes: deque[ChangeReport] = deque(maxlen=_CHANGES_KEPT)

    def next_wake(self) -> int | None:
        return self._agenda[0][0] if self._agenda else None

    def wake(self, now: int) -> list[Output]:
        outputs: list[Output] = []
        while self._agenda and self._agenda[0][0] <= now:
            planned, name = heapq.heappop(self._agenda)
            if self._planned[name] != planned:  # an earlier entry has taken its place
                continue
            link = self._links[name]
            for due, datagram in link.release(now):
                self._punctuality.note(due, now)
                outputs.append(datagram)
            self._plan(name, link.next_release())
        return outputs

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        name = self._via[datagram.link]
        link = self._links[name]
        # What is overdue must not count against the limit.
        outputs = self.wake(now) if self._agenda and self._agenda[0][0] <= now else []
        if self._turns:
            outputs += self._follow_script(now)
        due = link.accept(datagram, now)
        if due != self._planned[name]:
            self._plan(name, due)
        if self.finished:
            outputs += self.close()
        elif due is not None and due <= now:
            outputs += self.wake(now)
        if link.overflowed and name not in self._warned:
            self._warned.add(name)
            outputs.append(Notice(f"the {name} link is full and drops packets; raise its limit or rate"))
        return outputs

    def change(self, change: Change, now: int) -> list[Output]:
        for name, link in self._links.items():
            carries_data = kind_of(name) == self._DATA
            link.forced_loss = 1.0 if change.cut else change.loss if carries_data else None
            link.forced_delay = change.delay if carries_data else None
        self._changes.append(
            {"time": now / SECOND, "loss": change.loss, "delay": change.delay, "cut": change.cut}
        )
        return [Changed(now / SECOND, change)]

    def close(self) -> list[Output]:
        """Deliver all that is in flight at once, so that the far ends can account for it."""
        self.finished = True
        return [datagram for link in self._links.values() for _, datagram in link.release(math.inf)]

    def report(self) -> ChannelReport:
        return {
            "links": {name: link.report(name) for name, link in self._links.items()},
            "timing": self._punctuality.report(),
            "changes": list(self._changes),
        }

    def _follow_script(self, now: int) -> list[Output]:
        """Only a packet can feel a change, so it is made when the first one comes."""
        if self._origin is None:  # the first packet marks step 0, with room for jitter
            self._origin = now - nanoseconds(self._dt / 4)
        outputs: list[Output] = []
        while self._turns and self._origin + nanoseconds(self._turns[0].news.time) <= now + 1:
            turn = self._turns.popleft()
            for name, change in turn.links.items():
                self._links[name].configure(*change)
            outputs.append(turn.news)
        return outputs

    def _plan(self, name: str, due: int | None) -> None:
        self._planned[name] = due
        if due is not None:
            heapq.heappush(self._agenda, (due, name))
