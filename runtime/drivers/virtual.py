"""Runs cores together in one process, on a clock that jumps straight to whatever is due next."""

import math
from collections.abc import Callable, Mapping, Sequence

from runtime.core import Core, Datagram, Event, NodeReport, Output


class VirtualNetwork:
    """Every datagram passes through `channel`, and from there to the core that `destinations` names."""

    def __init__(
        self,
        channel: Core[NodeReport],
        nodes: Sequence[Core[NodeReport]],
        destinations: Mapping[str, Core[NodeReport]],
        on_event: Callable[[Event], None],
    ) -> None:
        self.now = 0
        self._cores = (channel, *nodes)  # ties go to the first: a packet due at a deadline is in time for it
        self._ranks = {link: self._cores.index(core) for link, core in destinations.items()}
        self._on_event = on_event
        self._due = [math.inf] * len(self._cores)
        for rank in range(len(self._cores)):
            self._carry_out(rank, ())

    def advance(self) -> bool:
        """Wake the core that is due first. False if none has anything left to do."""
        time = min(self._due)
        if time == math.inf:
            return False
        if time > self.now:
            self.now = int(time)
        rank = self._due.index(time)
        self._carry_out(rank, self._cores[rank].wake(self.now))
        return True

    def close(self) -> None:
        for rank in reversed(range(len(self._cores))):
            self._carry_out(rank, self._cores[rank].close())

    def _carry_out(self, rank: int, outputs: Sequence[Output]) -> None:
        pending = [(rank, outputs)]
        for rank, outputs in pending:  # it grows as replies join the end
            due = self._cores[rank].next_wake()
            self._due[rank] = math.inf if due is None else due
            for output in outputs:
                if isinstance(output, Datagram):
                    target = 0 if rank else self._ranks[output.link]
                    pending.append((target, self._cores[target].receive(output, self.now)))
                else:
                    self._on_event(output)
