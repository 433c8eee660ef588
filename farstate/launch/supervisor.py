"""The three nodes as three processes on loopback, started together and stopped in order."""

import contextlib
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable

from farstate.assembly import BUILDERS, CHANNEL, ESTIMATOR, SENSOR, Start
from farstate.launch.protocol import Go, Halt, Job, Ready, Update, messages
from farstate.launch.watcher import Watcher
from farstate.launch.wiring import partner_of
from runtime.clocks.steps import nanoseconds
from runtime.transports.address import Address

_CHILD = (
    "from farstate.__main__ import prepare_process; prepare_process(); "
    "from farstate.launch.child import main; main()"
)
_HEAD_START = 0.2  # seconds from the order to go until step 0
_PATIENCE = 8.0  # seconds that a node gets to obey


class _Node:
    def __init__(self, role: str, inbox: "queue.SimpleQueue[tuple[_Node, object]]") -> None:
        self.role = role
        self.addresses: dict[str, Address] | None = None
        self.finished = False
        self.explained = False
        self.dismissed = False
        self.gone = False
        # In a session of its own, Ctrl-C does not reach it: the supervisor decides the order of stopping.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD, f"farstate-{role}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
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

    def _listen(self, inbox: "queue.SimpleQueue[tuple[_Node, object]]") -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            for message in messages(pipe):
                inbox.put((self, message))
        self.process.wait()
        inbox.put((self, None))


class _Supervisor:
    def __init__(self, watcher: Watcher, on_progress: Callable[[], None]) -> None:
        self._watcher = watcher
        self._on_progress = on_progress
        self._inbox: queue.SimpleQueue[tuple[_Node, object]] = queue.SimpleQueue()
        self._nodes: dict[str, _Node] = {}

    def run(self) -> None:
        try:
            for role in BUILDERS:
                self._nodes[role] = _Node(role, self._inbox)
            if self._start():
                ends = [self._nodes[SENSOR], self._nodes[ESTIMATOR]]
                self._wait(lambda: self._troubled() or all(node.finished for node in ends))
                for node in ends:
                    node.tell(Halt())
                self._wait(lambda: all(node.finished or node.gone for node in ends), _PATIENCE)
            # The emulator goes first and hands over what is in flight, which the others then count.
            self._dismiss(CHANNEL)
            self._dismiss(SENSOR, ESTIMATOR)
        finally:
            for node in self._nodes.values():
                node.dismiss()
            for node in self._nodes.values():
                try:
                    node.process.wait(_PATIENCE)
                except subprocess.TimeoutExpired:
                    node.process.kill()
                    node.process.wait()

    def _start(self) -> bool:
        nodes = self._nodes.values()
        for node in nodes:
            node.tell(Job(node.role, self._watcher.scenario.recipe, self._watcher.out))
        self._wait(lambda: self._troubled() or all(node.addresses for node in nodes))
        if self._troubled():
            return False
        ports = {(node.role, link): at for node in nodes for link, at in (node.addresses or {}).items()}
        epoch = time.monotonic_ns() + nanoseconds(_HEAD_START)
        for node in nodes:
            node.tell(Go(epoch, {link: ports[partner_of(node.role, link)] for link in node.addresses or ()}))
        return True

    def _dismiss(self, *roles: str) -> None:
        nodes = [self._nodes[role] for role in roles]
        for node in nodes:
            node.dismiss()
        self._wait(lambda: all(node.gone for node in nodes), _PATIENCE)
        for node in nodes:
            if node.process.poll() is None:
                node.explained = True
                node.process.kill()
                self._watcher.failures.append(f"the {node.role} node did not stop, and was killed")
        self._wait(lambda: all(node.gone for node in nodes))

    def _troubled(self) -> bool:
        return self._watcher.signal is not None or bool(self._watcher.failures)

    def _wait(self, done: Callable[[], bool], patience: float = float("inf")) -> None:
        """Handle messages until `done`. Time spent on a backlog does not count against `patience`."""
        while not done() and patience > 0:
            began = time.monotonic()
            try:
                node, message = self._inbox.get(timeout=0.05)
            except queue.Empty:
                patience -= time.monotonic() - began
            else:
                patience -= time.monotonic() - began
                self._handle(node, message)
            self._on_progress()

    def _handle(self, node: _Node, message: object) -> None:
        if isinstance(message, Ready):
            node.addresses = message.addresses
        elif isinstance(message, Update):
            for event in message.events:
                self._watcher.note(event)
            if message.report is not None:
                self._watcher.reports[node.role] = message.report
                node.finished = message.finished
            if message.failure is not None:
                node.explained = True
                self._watcher.failures.append(message.failure)
        else:
            node.gone = True
            status = node.process.returncode
            if not node.explained and (status or not node.dismissed):
                how = (
                    f"was killed by {_signal_name(-status)}"
                    if status < 0
                    else f"crashed with status {status}"
                )
                self._watcher.failures.append(f"the {node.role} node {how}")


def _signal_name(number: int) -> str:
    return next((known.name for known in signal.Signals if known == number), f"signal {number}")


def run_processes(watcher: Watcher, on_progress: Callable[[], None] = lambda: None) -> None:
    for build in BUILDERS.values():  # so that a mistake is told once, before any process starts
        build(watcher.scenario, Start())
    watcher.predict()
    watcher.open_folder(patient=True)
    _Supervisor(watcher, on_progress).run()
