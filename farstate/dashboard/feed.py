"""The run's side of the dashboard: it starts the server, and sends it a frame several times a second."""

import contextlib
import json
import math
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

from channel_emulator.change import Change
from estimator_node.bank import Published
from estimator_node.tracing import Heard
from farstate.dashboard.frames import About, Frame, Heading, News
from farstate.dashboard.sockets import listening
from farstate.following.watcher import Watcher
from farstate.processes.spawning import spawn
from farstate.scoring.control import ControlBlock
from farstate.scoring.history import fate_of, side_by_side
from runtime.arrays import Array
from runtime.core import Event, Notice
from runtime.files.outbox import Outbox
from runtime.model.model import state_turns
from runtime.transports.address import Address

_FRAME_PERIOD = 0.2  # seconds
_POINTS_A_SECOND = 50
_DELAYS_IN_A_FRAME = 100
_MOST_STATES = 12
_MOST_NOTICES = 10


class Feed:
    def __init__(self, watcher: Watcher, send: Callable[[bytes], None], *, with_points: bool) -> None:
        self._watcher, self._send = watcher, send
        scenario = watcher.scenario
        self._stride = math.ceil(scenario.recipe.speed / scenario.model.dt / _POINTS_A_SECOND - 1e-9)
        self._points: list[list[object]] = []
        self._inputs: list[list[object]] = []
        self._fates: Counter[str] = Counter()
        self._delays: list[float] = []
        self._notices: list[str] = []
        self._next: dict[tuple[int, int], int] = {}  # the sequence number due, by sensor and session
        self._sent, self._turns = 0.0, state_turns(scenario.model)
        watcher.wants_reports = True
        watcher.pulses.append(self.pulse)
        if with_points:
            watcher.tracers.append(self._note)
            watcher.board.followers.append(self._follow)
            if watcher.control:
                watcher.control.followers.append(self._follow_control)

    def pulse(self) -> None:
        if time.monotonic() - self._sent < _FRAME_PERIOD:
            return
        self._sent = time.monotonic()
        summary = self._watcher.summary()  # first, since it brings in the newest points
        news = News(points=self._points, inputs=self._inputs, fates=self._fates, delays=self._delays)
        self._send(json.dumps(Frame(news=news, summary=summary, notices=self._notices)).encode() + b"\n")
        self._points, self._inputs, self._fates, self._delays = [], [], Counter(), []

    def _follow(self, block: Sequence[Published], truths: Array | None) -> None:
        for index, published in enumerate(block):
            if published.step % self._stride == 0:
                rows = side_by_side(published, None if truths is None else truths[index], self._turns)
                estimates = [[_short(mean), _short(deviation)] for mean, deviation in rows]
                self._points.append(
                    [published.step, estimates, None if truths is None else _short(truths[index])]
                )

    def _follow_control(self, block: ControlBlock) -> None:
        for step, *rows in zip(
            block.steps.tolist(), block.commanded, block.applied, block.reference, strict=True
        ):
            if step % self._stride == 0:
                self._inputs.append([step, *map(_short, rows)])

    def _note(self, event: Event) -> None:
        if isinstance(event, Notice):
            self._notices = [*self._notices, event.text][-_MOST_NOTICES:]
        elif isinstance(event, Heard):
            if not self._watcher.scenario.packets.are_compact:  # compact packets are not numbered
                self._count_gap(event)
            if fate := fate_of(event):
                self._fates[fate] += 1
                if event.delay is not None and len(self._delays) < _DELAYS_IN_A_FRAME:
                    self._delays.append(round(event.delay * 1000, 3))

    def _count_gap(self, heard: Heard) -> None:
        """For a node on its own, which is not told of losses. A straggler takes one back."""
        key = heard.sensor, heard.session
        due = self._next.get(key)
        if due is None:
            self._next = {other: number for other, number in self._next.items() if other[0] != heard.sensor}
        elif heard.sequence >= due or fate_of(heard):
            self._fates["missing"] += max(heard.sequence - due, -1)
        self._next[key] = max(due or 0, heard.sequence + 1)


def _short(values: Array) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values[:_MOST_STATES].tolist()]


@contextlib.contextmanager
def serving(
    watcher: Watcher, say: Callable[[str], None], wanted: Mapping[str, Address], *, controls: bool
) -> Iterator[None]:
    with listening(wanted, say) as sockets:
        scenario = watcher.scenario
        heading: Heading = {
            "title": scenario.path.name,
            "dt": scenario.model.dt,
            "speed": scenario.recipe.speed,
            "states": list(scenario.model.states[:_MOST_STATES]),
            "estimators": list(scenario.estimators),
            "inputs": list(scenario.model.inputs[:_MOST_STATES]) if watcher.control else [],
            "references": list(watcher.control.names[:_MOST_STATES]) if watcher.control else [],
        }
        about: About = {
            "heading": heading,
            "controls": controls,
            "sockets": {name: sock.fileno() for name, sock in sockets.items()},
            "hosts": [address.host for address in wanted.values()],
        }
        command = [sys.executable, "-P", "-m", "farstate.dashboard.server", "farstate-dashboard"]
        server = spawn(command, list(about["sockets"].values()))
        assert server.stdin is not None
        outbox = Outbox(server.stdin.fileno(), capacity=2**22)
        outbox.put(json.dumps(about).encode() + b"\n")
        threading.Thread(target=_take_changes, args=(server, watcher), daemon=True).start()
        Feed(watcher, outbox.put, with_points="page" in wanted)
        try:
            yield
        finally:
            server.kill()  # it has nothing to save
            server.wait()
            outbox.close()
            server.stdin.close()


def _take_changes(server: "subprocess.Popen[bytes]", watcher: Watcher) -> None:
    assert server.stdout is not None
    with server.stdout as lines:
        for line in lines:
            watcher.changes.put(Change.model_validate_json(line))
