"""The emulator's core: some links, and when to let each datagram go."""

import math
from collections.abc import Mapping

from channel_emulator.link import Link
from runtime.clocks.steps import Punctuality
from runtime.core import Datagram, Notice, Output, Report


class ChannelCore:
    def __init__(self, links: Mapping[str, Link], dt: float) -> None:
        self.finished = False
        self._links = links
        self._punctuality = Punctuality(dt)
        self._warned: set[str] = set()

    def next_wake(self) -> int | None:
        return min(
            (due for link in self._links.values() if (due := link.next_release()) is not None), default=None
        )

    def wake(self, now: int) -> list[Output]:
        outputs: list[Output] = []
        for link in self._links.values():
            for due, datagram in link.release(now):
                self._punctuality.note(due, now)
                outputs.append(datagram)
        return outputs

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        link = self._links[datagram.link]
        outputs = self.wake(now)  # what is overdue must not count against the limit
        link.accept(datagram, now)
        outputs += self.close() if self.finished else self.wake(now)
        if link.counts["queue_full"] and datagram.link not in self._warned:
            self._warned.add(datagram.link)
            outputs.append(
                Notice(f"the {datagram.link} link is full and drops packets; raise its limit or rate")
            )
        return outputs

    def close(self) -> list[Output]:
        """Deliver all that is in flight at once, so that the far ends can account for it."""
        self.finished = True
        return [datagram for link in self._links.values() for _, datagram in link.release(math.inf)]

    def report(self) -> Report:
        return {
            "links": {name: link.report() for name, link in self._links.items()},
            "timing": self._punctuality.report(),
        }
