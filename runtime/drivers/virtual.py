"""Runs cores together in one process, on a clock that jumps straight to whatever is due next."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence

from runtime.core import Core, Datagram, Event, Output


class VirtualNetwork:
    """Every datagram passes through `channel`, and from there to the core that `destinations` names."""

    def __init__(
        self,
        channel: Core,
        nodes: Sequence[Core],
        destinations: Mapping[str, Core],
        on_event: Callable[[Event], None],
    ) -> None:
        self.now = 0
        self._channel = channel
        self._cores = (channel, *nodes)  # ties go to the first: a packet due at a deadline is in time for it
        self._destinations = destinations
        self._on_event = on_event

    def advance(self) -> bool:
        """Wake the core that is due first. False if none has anything left to do."""
        due = [
            (time, rank) for rank, core in enumerate(self._cores) if (time := core.next_wake()) is not None
        ]
        if not due:
            return False
        time, rank = min(due)
        self.now = max(self.now, time)
        self._route(self._cores[rank], self._cores[rank].wake(self.now))
        return True

    def close(self) -> None:
        for core in reversed(self._cores):
            self._route(core, core.close())

    def _route(self, source: Core, outputs: Sequence[Output]) -> None:
        pending = deque((source, output) for output in outputs)
        while pending:
            source, output = pending.popleft()
            if isinstance(output, Datagram):
                target = self._destinations[output.link] if source is self._channel else self._channel
                pending.extend((target, reply) for reply in target.receive(output, self.now))
            else:
                self._on_event(output)
