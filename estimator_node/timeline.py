"""Placing each sender's steps on the estimator's own count and clock."""

from collections import deque
from dataclasses import dataclass, replace

from runtime import limits
from runtime.clocks.steps import SECOND, StepGrid
from runtime.wire.codec import BadPacket
from runtime.wire.messages import Packet

_STEPS_OF_GRACE = 2
_FOREIGN_GRACE = 30 * SECOND  # a foreign clock is first seen through one packet's delay, which may be long
_ENVELOPE_SPAN = 10 * SECOND


@dataclass
class _Session:
    shift: int
    """Added to the sender's steps to give ours."""
    newest: int = -1


class Timeline:
    """The first sensor heard sets the step count. A restarted one is shifted onto it by its sample times.

    A sender on this host shares our clock, so its sample times are exact. For any other, the quickest
    packet of the last few seconds is taken to have had no delay.
    """

    def __init__(self, dt: float, clock: int, origin: int | None = None) -> None:
        self.grid = None if origin is None else StepGrid(dt, origin)
        self._dt = dt
        self._clock = clock
        self._sessions: dict[int, _Session] = {}
        self._current = 0
        self._envelope: deque[tuple[int, int]] = deque()  # (arrival, origin it implies), both rising

    def place(self, packet: Packet, now: int) -> int:
        """The shift from the packet's steps to ours. Raises BadPacket for a step yet to be sampled."""
        step, shared = packet.message.step, packet.clock == self._clock
        sampled = packet.time if shared else now
        grid = self.grid or StepGrid(self._dt, sampled - StepGrid(self._dt).time_of(step))
        session = self._sessions.get(packet.session) or _Session(grid.nearest(sampled) - step)
        if grid.time_of(step + session.shift - _STEPS_OF_GRACE) > now + (0 if shared else _FOREIGN_GRACE):
            raise BadPacket("too_early")

        self.grid = grid
        self._sessions.pop(packet.session, None)
        self._sessions[packet.session] = session
        if len(self._sessions) > limits.SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        session.newest = max(session.newest, step + session.shift)
        current = self._sessions.get(self._current)
        if current is None or session.newest > current.newest:
            self._current = packet.session
        if not shared and packet.session == self._current:
            self._follow(grid, step + session.shift, now)
        return session.shift

    def current(self) -> tuple[int, int]:
        """The session with the newest sample (0 before any), and its shift."""
        session = self._sessions.get(self._current)
        return (self._current, session.shift) if session else (0, 0)

    def shift_of(self, session: int) -> int:
        """The shift of a session, or if no data of it has come yet, that of the current one."""
        known = self._sessions.get(session)
        return known.shift if known else self.current()[1]

    def _follow(self, grid: StepGrid, step: int, now: int) -> None:
        origin = grid.origin + now - grid.time_of(step)
        while self._envelope and self._envelope[-1][1] >= origin:
            self._envelope.pop()
        self._envelope.append((now, origin))
        while self._envelope[0][0] < now - _ENVELOPE_SPAN:
            self._envelope.popleft()
        self.grid = replace(grid, origin=self._envelope[0][1])
