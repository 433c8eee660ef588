"""Placing each sender's steps on the estimator's own count and clock."""

from dataclasses import dataclass

from estimator_node.report import ClockReport
from runtime import limits
from runtime.clocks.remote import MOST_DRIFT, RemoteClock
from runtime.clocks.steps import SECOND, StepGrid
from runtime.wire.codec import BadPacket
from runtime.wire.messages import Packet, ProbeReply

_STEPS_OF_GRACE = 2
_FOREIGN_GRACE = SECOND // 4  # a foreign clock is known only to within the delays seen so far
_YOUTH = 2 * SECOND  # and at first not even that: its first packets may be a backlog
_PHASE = SECOND // 50  # the most by which a newcomer may move the timeline
_WITNESSES = 3  # packets in a row that must say that the timeline is further off than that
_LONGEST_JUMP = 60 * SECOND  # beyond this they are placed afresh, and the timeline stays
_SLIP = 0.6  # steps by which a follower may stray before its shift changes; over a half, so that it settles


_Key = tuple[int, int, int]


def _key(packet: Packet) -> _Key:
    """A sender that we date gets a new clock whenever it starts to count again."""
    return packet.sensor, packet.session, packet.clock if packet.clock < 0 else 0


@dataclass
class _Session:
    shift: int
    """Added to the sender's steps to give ours."""
    clock: RemoteClock | None
    """None if it is our own."""
    clock_id: int
    heard: int
    newest: int = -1
    time: int = 0
    """Of the newest step, on the sender's clock."""
    early: int = 0
    last_early: int = -1

    def local(self, time: int) -> int:
        return self.clock.local(time) if self.clock else time


class Timeline:
    """Our steps follow those of the leader: the first sensor in the scenario that has been heard.

    Every other sender, and the leader after a restart, is shifted onto them by its sample times.
    If the steps are `fixed`, the leader is too.
    """

    def __init__(
        self, dt: float, clock: int, origin: int | None = None, *, cautious: bool = False, fixed: bool = False
    ) -> None:
        self._cautious, self._fixed = cautious, fixed
        self._leader: _Session | None = None
        self._founder: _Session | None = None  # the one that the grid was made from
        self.grid = None if origin is None else StepGrid(dt, origin)
        self._dt = dt
        self._introduced: tuple[int, RemoteClock] | None = (
            None  # a session that answered before it was placed
        )
        self._clock = clock
        self._sessions: dict[_Key, _Session] = {}
        self._current: dict[int, tuple[int, _Session]] = {}  # by sensor: the session with the newest sample

    def is_foreign(self, packet: Packet) -> bool:
        return packet.clock != self._clock and packet.clock >= 0

    def place(self, packet: Packet, now: int) -> int:
        """The shift from the packet's steps to ours. Raises BadPacket for a step yet to be sampled."""
        step, key = packet.message.step, _key(packet)
        session = self._sessions.get(key)
        if session is self._leader and session and not session.clock and self.grid:
            # The usual case: the leader on our own clock, whose times just agree with the grid.
            stray = packet.time - self.grid.time_of(step + session.shift)
            if -1000 < stray < 1000 and packet.time <= now:
                if step > session.newest:
                    session.newest = step
                return session.shift
        session = session or self._new_session(packet, now, reuse_clock=True)
        grid = self.grid or StepGrid(self._dt, session.local(packet.time) - StepGrid(self._dt).time_of(step))
        ahead = max(grid.time_of(step + session.shift), session.local(packet.time)) - now
        grace = _FOREIGN_GRACE + 2 * MOST_DRIFT * (now - session.heard) if session.clock else 0
        if session.clock and now - session.clock.born < _YOUTH:
            grace = _LONGEST_JUMP
        # What we have dated ourselves is never early: then it is the timeline that is late.
        if ahead > grace + _STEPS_OF_GRACE * self._dt * SECOND and packet.clock >= 0:
            session.early += step != session.last_early
            session.last_early = step
            if session.clock is None or session.early < _WITNESSES:
                raise BadPacket("too_early")
            if ahead > _LONGEST_JUMP:
                session = self._new_session(packet, now, reuse_clock=False)
        session.early, session.heard = 0, now
        if session.clock:
            session.clock.heard(packet.time, now)

        self._remember(key, session)
        if self.grid is None:
            self.grid, self._founder = grid, session
        if step > session.newest:
            session.newest, session.time = step, packet.time
            self._align(grid, packet, session)
        return session.shift

    def take_reply(self, packet: Packet, reply: ProbeReply, now: int) -> None:
        session = self._sessions.get(_key(packet))
        if session and session.clock:
            session.clock.answered(reply.asked, packet.time, now)
        elif self.grid is None and self.is_foreign(packet):
            self._introduced = packet.session, RemoteClock(packet.time, now, cautious=self._cautious)
            self._introduced[1].answered(reply.asked, packet.time, now)

    def actuator(self) -> tuple[int, int] | None:
        """The first sensor's present session and its shift, once it has been heard."""
        return (self._current[0][0], self._current[0][1].shift) if 0 in self._current else None

    def shift_of(self, packet: Packet) -> int:
        """The shift of the packet's session. Until data of it has come, only its time can tell."""
        if known := self._sessions.get(_key(packet)):
            return known.shift
        if self.grid is None or self.is_foreign(packet):
            raise BadPacket("old_session")
        return self.grid.nearest(packet.time) - packet.message.step

    def newest(self, sensor: int) -> int | None:
        _, session = self._current.get(sensor, (0, None))
        return session.newest + session.shift if session else None

    def report(self) -> dict[int, ClockReport]:
        """Each foreign sensor's clock as against ours."""
        return {
            sensor: {
                "offset": (session.time - session.local(session.time)) / SECOND,
                "drift_ppm": -session.clock.drift * 1e6,
                "round_trip": session.clock.round_trip / SECOND or None,
            }
            for sensor, (_, session) in self._current.items()
            if session.clock
        }

    def _new_session(self, packet: Packet, now: int, *, reuse_clock: bool) -> _Session:
        session = _Session(0, None, packet.clock, now)
        if self.is_foreign(packet):
            session.clock = RemoteClock(packet.time, now, cautious=self._cautious)
            _, before = self._current.get(packet.sensor, (0, None))
            # A sensor that restarts without a reboot has the clock that we already know.
            known = before.clock if reuse_clock and before and before.clock_id == packet.clock != 0 else None
            if known and -_FOREIGN_GRACE < now - known.local(packet.time) < _LONGEST_JUMP:
                session.clock = known
            elif reuse_clock and self._introduced and self._introduced[0] == packet.session:
                session.clock = self._introduced[1]
        if self.grid:
            session.shift = self.grid.nearest(session.local(packet.time)) - packet.message.step
        return session

    def _remember(self, key: _Key, session: _Session) -> None:
        self._sessions.pop(key, None)
        self._sessions[key] = session
        if len(self._sessions) > limits.SESSIONS:
            del self._sessions[next(key for key, old in self._sessions.items() if old is not self._leader)]

    def _align(self, grid: StepGrid, packet: Packet, session: _Session) -> None:
        step, sampled = packet.message.step, session.local(packet.time)
        newest = self.newest(packet.sensor)
        if newest is None or step + session.shift > newest:
            self._current[packet.sensor] = packet.session, session
            self._leader = self._current[min(self._current)][1]
        stray = sampled - grid.time_of(step + session.shift)
        slipped = abs(stray) > _SLIP * self._dt * SECOND
        if session is not self._leader or self._fixed:
            moves_us = False
        elif (
            session is self._founder
        ):  # however early: then the grid was late. But we never stand still for it
            moves_us = not slipped or stray < _FOREIGN_GRACE
        else:
            moves_us = not slipped or abs(stray) < _PHASE
        if moves_us and abs(stray) >= 1000:  # times on the wire are whole microseconds
            self.grid = StepGrid(self._dt, grid.origin + stray)
        elif slipped and not moves_us:
            session.shift = grid.nearest(sampled) - step
