"""A child process, as its supervisor sees it."""

import contextlib
import pickle
import queue
import sys
import threading
from collections.abc import Sequence

from farstate.network.connections import Together
from farstate.processes.protocol import messages
from farstate.processes.spawning import spawn
from runtime.transports.address import Address

_CHILD = (
    "from farstate.startup import prepare_process; prepare_process(); "
    "from farstate.processes.child import main; main()"
)


class NodeProcess:
    def __init__(
        self,
        role: str,
        inbox: "queue.SimpleQueue[tuple[NodeProcess, object]]",
        streams: Sequence[int],
        together: Together,
    ) -> None:
        self.role = role
        self.addresses: dict[str, Address] | None = None
        self.finished = False
        self.drained = False
        self.explained = False
        self.dismissed = False
        self.gone = False
        host = together.host_of(role)
        network = host.namespaces if host else [each.device for each in together.hosts or ()]
        python = [sys.executable, "-P", "-c", _CHILD, f"farstate-{role}"]
        self.process = spawn([*(host.command() if host else ()), *python], [*streams, *network])
        threading.Thread(target=self._listen, args=(inbox,), daemon=True).start()

    def tell(self, order: object) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(OSError):  # it has died, which the end of its output will show
            self.process.stdin.write(pickle.dumps(order))
            self.process.stdin.flush()

    def dismiss(self) -> None:
        assert self.process.stdin is not None
        self.dismissed = True
        with contextlib.suppress(OSError):
            self.process.stdin.close()

    def _listen(self, inbox: "queue.SimpleQueue[tuple[NodeProcess, object]]") -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            for message in messages(pipe):
                inbox.put((self, message))
        self.process.wait()
        inbox.put((self, None))
