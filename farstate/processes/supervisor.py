"""The three nodes as three processes on loopback, started together and stopped in order."""

import contextlib
import os
import queue
import secrets
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from farstate.assembly.calibration import claims_of
from farstate.assembly.nodes import check_nodes
from farstate.following.watcher import Watcher
from farstate.network.connections import Together
from farstate.network.namespaces import two_hosts
from farstate.network.wiring import partner_of
from farstate.processes.broker import local_broker, mosquitto
from farstate.processes.node_process import NodeProcess
from farstate.processes.protocol import Drain, Go, Halt, Job, Ready, Update, unpack
from farstate.processes.spawning import handle_of
from runtime.clocks.host import fine_time
from runtime.clocks.steps import nanoseconds
from runtime.core import CHANNEL, ESTIMATOR, ROLES, SENSOR, Notice
from runtime.devices.places import Stream

_HEAD_START = 0.2  # seconds from the order to go until step 0
_PATIENCE = 8.0  # seconds that a node gets to obey
_DRAINING = 60.0  # TCP that has lost one packet several times may wait many seconds before it tries again


class _Supervisor:
    def __init__(
        self, watcher: Watcher, on_progress: Callable[[], None], together: Together, streams: tuple[int, int]
    ) -> None:
        self._watcher = watcher
        self._together = together
        self._streams = streams
        self._on_progress = on_progress
        self._inbox: queue.SimpleQueue[tuple[NodeProcess, object]] = queue.SimpleQueue()
        self._said: Counter[tuple[str, str]] = Counter()
        self._nodes: dict[str, NodeProcess] = {}
        self._running = False

    def run(self) -> None:
        try:
            streams = [stream for stream in self._streams if stream >= 0]
            for role in ROLES:
                self._nodes[role] = NodeProcess(role, self._inbox, streams, self._together)
            # It lowers its thread's priority for good, and the caller's must stay as it is.
            with ThreadPoolExecutor(1) as thread:
                supervising = thread.submit(self._supervise)
                try:
                    while not wait([supervising], 0.1).done:  # on Windows an endless wait is deaf to Ctrl-C
                        pass
                except BaseException:
                    self._watcher.interrupt(signal.SIGINT)
                    raise
            supervising.result()
        finally:
            for node in self._nodes.values():
                node.dismiss()
            for node in self._nodes.values():
                try:
                    node.process.wait(_PATIENCE)
                except subprocess.TimeoutExpired:
                    node.process.kill()
                    node.process.wait()

    def _supervise(self) -> None:
        if self._start():
            _stand_back()
            ends, channel = [self._nodes[SENSOR], self._nodes[ESTIMATOR]], self._nodes[CHANNEL]
            self._running = True
            self._wait(lambda: self._troubled() or self._is_over())
            self._running = False
            self._halt(ends)
            if self._together.hosts:  # the emulator stays, as a plain wire by which they say goodbye
                self._halt([channel])
            self._drain(ends)
            if self._together.hosts:
                self._dismiss(SENSOR, ESTIMATOR)
        self._dismiss(CHANNEL)  # it hands over what is in flight, which the others then count
        self._dismiss(SENSOR, ESTIMATOR)

    def _halt(self, nodes: Sequence[NodeProcess]) -> None:
        for node in nodes:
            node.tell(Halt())
        self._wait(lambda: all(node.finished or node.gone for node in nodes), _PATIENCE)

    def _start(self) -> bool:
        nodes = self._nodes.values()
        # Time counts from this run's step 0, so it is a clock of its own.
        clock = secrets.randbits(32) | 2**31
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
                    claims_of(self._watcher.scenario),
                    bool(self._watcher.readers),
                )
            )
        self._wait(lambda: self._troubled() or all(node.addresses is not None for node in nodes))
        if self._troubled():
            return False
        ports = {(node.role, link): at for node in nodes for link, at in (node.addresses or {}).items()}
        epoch = fine_time() + nanoseconds(_HEAD_START)
        for node in nodes:
            partners = {
                link: partner_of(node.role, link, not self._together.hosts) for link in node.addresses or ()
            }
            node.tell(Go(epoch, {link: ports[partner] for link, partner in partners.items()}))
        return True

    def _drain(self, nodes: Sequence[NodeProcess]) -> None:
        """Let what they have sent reach the broker, before those who are to count it leave."""
        for node in nodes:
            node.tell(Drain())
        self._wait(lambda: self._troubled() or all(node.drained or node.gone for node in nodes), _DRAINING)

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
        reports = self._watcher.reports
        sampled, estimated = (end["steps"] if end else 0 for end in (reports.sensor, reports.estimator))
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

    def _is_echo(self, node: NodeProcess, notice: Notice) -> bool:
        """Whether another node has said the same, as all do of a broker."""
        self._said[node.role, notice.text] += 1
        others = (self._said[role, notice.text] for role in self._nodes if role != node.role)
        return self._said[node.role, notice.text] <= max(others)

    def _handle(self, node: NodeProcess, message: object) -> None:
        if isinstance(message, Ready):
            node.addresses = message.addresses
        elif isinstance(message, Drain):
            node.drained = True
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
    scenario.check_portable()
    check_nodes(scenario)
    watcher.predict()
    claims_of(scenario)  # before the nodes start, and would compete for the cores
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
        handles = [handle_of(stream) if stream >= 0 else -1 for stream in streams]
        _Supervisor(watcher, on_progress, together, (handles[0], handles[1])).run()
