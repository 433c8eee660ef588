"""Packets of several sensors that enter one link in the same step."""

from collections.abc import Callable

from runtime.core import Datagram


class Contention:
    """It knows the link's queued packets by their numbers, and has the last word on what each delivers."""

    def __init__(self, slots: int | None, window: int, luck: Callable[[], float]) -> None:
        """A step's packets are held for `window` nanoseconds from the first, to see whether they collide."""
        self._slots, self._window, self._luck = slots, window if slots else 0, luck
        self._step: int | None = None
        self._entered = self._turned_away = self.closes = 0
        self._queued: dict[int, Datagram] = {}  # of this step
        self._verdicts: dict[int, Datagram | None] = {}

    def collides(self, step: int, now: int) -> bool:
        """For each packet that enters. If it is one too many, all that still wait are lost with it."""
        if step != self._step:
            self._step, self._entered, self._turned_away = step, 0, 0
            self._queued, self.closes = {}, now + self._window
        self._entered += 1
        if self._slots is None or self._entered <= self._slots:
            return False
        self._verdicts |= dict.fromkeys(self._queued)
        self._queued = {}
        return True

    def queue(self, number: int, datagram: Datagram) -> None:
        self._queued[number] = datagram

    def loser(self, datagram: Datagram) -> Datagram:
        """The one that a full queue drops. All of a step have the same chance, whichever came first."""
        self._turned_away += 1
        place = int(self._luck() * (len(self._queued) + self._turned_away))
        if place >= len(self._queued):
            return datagram
        number, loser = [*self._queued.items()][place]
        if loser.link == datagram.link:
            return datagram
        self._queued[number] = self._verdicts[number] = datagram
        return loser

    def leave(self, number: int, datagram: Datagram) -> Datagram | None:
        """What comes out in its place. None after a collision."""
        self._queued.pop(number, None)
        return self._verdicts.pop(number, datagram)
