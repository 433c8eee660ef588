"""When to probe a sensor on another host, to learn its clock and that it is alive."""

from runtime import limits
from runtime.clocks.steps import SECOND

_EAGER_PROBES = 20
_EAGER_WAIT, _WAIT = SECOND // 20, 2 * SECOND


class Prober:
    """A probe only ever answers a packet, so probes go to an address in use and never outnumber those."""

    def __init__(self) -> None:
        self._sessions: dict[int, tuple[int, int]] = {}  # probes sent, and when the next is due

    def is_due(self, session: int, now: int) -> bool:
        sent, due = self._sessions.get(session, (0, now))
        if now < due:
            return False
        self._sessions.pop(session, None)
        self._sessions[session] = sent + 1, now + (_EAGER_WAIT if sent < _EAGER_PROBES else _WAIT)
        if len(self._sessions) > limits.SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        return True
