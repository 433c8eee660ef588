"""The three nodes as three processes on loopback, started together and stopped in order."""

import contextlib
import os
import pickle
import queue
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence

from farstate.assembly import BUILDERS, CHANNEL, ESTIMATOR, SENSOR, Start
from farstate.launch.broker import local_broker, mosquitto
from farstate.launch.connections import Together
from farstate.launch.namespaces import two_hosts
from farstate.launch.protocol import Go, Halt, Job, Ready, Update, messages, unpack
from farstate.launch.watcher import Watcher
from farstate.launch.wiring import partner_of
from runtime.clocks.steps import nanoseconds
from runtime.core import Notice
from runtime.devices.places import Stream
from runtime.transports.address import Address

_CHILD = (
    "from farstate.__main__ import prepare_process; prepare_process(); "
    "from farstate.launch.child import main; main()"
)
_HEAD_START = 0.2  # seconds from the order to go until step 0
_PATIENCE = 8.0  # seconds that a node gets to obey


class _Node:
    def __init__(
        self,
        role: str,
        inbox: "queue.SimpleQueue[tuple[_Node, object]]",
        streams: Sequence[int],
        together: Together,
    ) -> None:
        self.role = role
        self.addresses: dict[str, Address] | None = None
        self.finished = False
        self.explained = False
        self.dismissed = False
        self.gone = False
        host = together.host_of(role)
        network = host.namespaces if host else [each.device for each in together.hosts or ()]
        # In a session of its own, Ctrl-C does not reach it: the supervisor decides the order of stopping.
        self.process = subprocess.Popen(
            [*(host.command() if host else ()), sys.executable, "-P", "-c", _CHILD, f"farstate-{role}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
            pass_fds=[*streams, *network],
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
    def __init__(
        self, watcher: Watcher, on_progress: Callable[[], None], together: Together, streams: tuple[int, int]
    ) -> None:
        self._watcher = watcher
        self._together = together
        self._streams = streams
        self._on_progress = on_progress
        self._inbox: queue.SimpleQueue[tuple[_Node, object]] = queue.SimpleQueue()
        self._said: Counter[tuple[str, str]] = Counter()
        self._nodes: dict[str, _Node] = {}
        self._running = False

    def run(self) -> None:
        try:
            for role in BUILDERS:
                self._nodes[role] = _Node(
                    role, self._inbox, [stream for stream in self._streams if stream >= 0], self._together
                )
            if started := self._start():
                _stand_back()
                ends = [self._nodes[SENSOR], self._nodes[ESTIMATOR]]
                self._running = True
                self._wait(lambda: self._troubled() or self._is_over())
                self._running = False
                for node in ends:
                    node.tell(Halt())
                self._wait(lambda: all(node.finished or node.gone for node in ends), _PATIENCE)
            # The emulator goes first and hands over what is in flight, which the others then count.
            if self._together.hosts and started:  # but it stays as the wire by which they say goodbye
                channel = self._nodes[CHANNEL]
                channel.tell(Halt())
                self._wait(lambda: channel.finished or channel.gone, _PATIENCE)
                self._dismiss(SENSOR, ESTIMATOR)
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
        clock = (
            secrets.randbits(32) | 2**31
        )  # time counts from this run's step 0, so it is a clock of its own
        for node in nodes:
            node.tell(
                Job(
                    node.role,
                    self._watcher.scenario.recipe,
                    self._watcher.out,
                    self._together,
                    clock,
                    self._streams,
                    self._watcher.tracing,
                    self._watcher.records,
                )
            )
        self._wait(lambda: self._troubled() or all(node.addresses is not None for node in nodes))
        if self._troubled():
            return False
        ports = {(node.role, link): at for node in nodes for link, at in (node.addresses or {}).items()}
        epoch = time.monotonic_ns() + nanoseconds(_HEAD_START)
        for node in nodes:
            partners = {
                link: partner_of(node.role, link, not self._together.hosts) for link in node.addresses or ()
            }
            node.tell(Go(epoch, {link: ports[partner] for link, partner in partners.items()}))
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

    def _is_over(self) -> bool:
        """Either end may stop short: the sensor when its input ends, the estimator when its reader leaves."""
        ends = self._nodes[SENSOR], self._nodes[ESTIMATOR]
        sampled, estimated = (self._watcher.reports.get(node.role, {}).get("steps", 0) for node in ends)
        return (ends[0].finished and estimated >= sampled) or (ends[1].finished and sampled >= estimated)

    def _troubled(self) -> bool:
        return self._watcher.signal is not None or bool(self._watcher.failures or self._watcher.mistake)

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
            self._watcher.pulse()
            while self._running and not self._watcher.changes.empty():
                self._nodes[CHANNEL].tell(self._watcher.changes.get())

    def _is_echo(self, node: _Node, notice: Notice) -> bool:
        """Whether another node has said the same, as all do of a broker."""
        self._said[node.role, notice.text] += 1
        others = (self._said[role, notice.text] for role in self._nodes if role != node.role)
        return self._said[node.role, notice.text] <= max(others)

    def _handle(self, node: _Node, message: object) -> None:
        if isinstance(message, Ready):
            node.addresses = message.addresses
        elif isinstance(message, Update):
            for event in map(unpack, message.events):
                if not (isinstance(event, Notice) and self._is_echo(node, event)):
                    self._watcher.note(event)
            if message.report is not None:
                self._watcher.reports[node.role] = message.report
                node.finished = message.finished
            if message.failure is not None:
                node.explained = True
                if message.is_mistake:
                    self._watcher.mistake = message.failure
                elif message.failure not in self._watcher.failures:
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


def _stand_back() -> None:
    """Scoring can wait, and a tick cannot. On Linux this thread then never takes a core from a node."""
    with contextlib.suppress(OSError, AttributeError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        os.nice(10)


def _signal_name(number: int) -> str:
    return next((known.name for known in signal.Signals if known == number), f"signal {number}")


def run_processes(watcher: Watcher, on_progress: Callable[[], None] = lambda: None) -> None:
    scenario, transport = watcher.scenario, watcher.scenario.settings.transport
    for build in BUILDERS.values():  # so that a mistake is told once, before any process starts
        build(scenario, Start())
    watcher.predict()
    with contextlib.ExitStack() as stack:
        hosts, broker = stack.enter_context(two_hosts()) if scenario.at_ip_level else None, None
        watcher.open_files(patient=True)
        if transport.kind == "mqtt" and transport.broker is None:
            broker = stack.enter_context(local_broker(mosquitto(), hosts[1] if hosts else None))
        together = Together(secrets.token_hex(4), broker, hosts)
        reads = any(isinstance(sensor.source, Stream) for sensor in scenario.sensors)
        streams = os.dup(0) if reads else -1, os.dup(1) if scenario.prints_estimates else -1
        for stream in streams:
            if stream >= 0:
                stack.callback(os.close, stream)
        _Supervisor(watcher, on_progress, together, streams).run()
