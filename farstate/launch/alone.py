"""One node in this process, started by hand."""

import asyncio
import contextlib
import gc
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any

from channel_emulator.core import ChannelCore, prepare
from channel_emulator.events import EventSettings, script
from channel_emulator.link import Link
from channel_emulator.settings import LinkSettings
from estimator_node.bank import Published
from farstate.assembly.calibration import claims_of
from farstate.assembly.nodes import BUILDERS
from farstate.assembly.start import Start
from farstate.following.outlets import Outlet
from farstate.following.watcher import Watcher
from farstate.network.connections import Connections, udp_ports
from farstate.state.lone_state import LoneState
from runtime.clocks.host import HostClock
from runtime.clocks.steps import nanoseconds
from runtime.core import DATA, DATA_ACK, ESTIMATOR, SENSOR, Event, NodeReport, Notice
from runtime.drivers.live import LiveDriver, run_loop
from runtime.drivers.signals import on_stop_signal
from runtime.drivers.systemd import keep_systemd_informed
from runtime.errors import RunError
from runtime.transports.address import Address

_PROXY_STEP = 0.004  # with no model, a release counts as late after a quarter of this: 1 ms
_YOUNG_OBJECTS = 700  # between collections, so that each is short
DIRECTIONS = {DATA: "forward", DATA_ACK: "back"}
_PULSE_PERIOD = 0.11  # seconds
_HEAD_START = 0.2  # seconds from a sensor's start to its step 0


class LoneNode:
    """Everything but the event loop, which is the command's or the user's own."""

    def __init__(
        self,
        role: str,
        watcher: Watcher,
        addresses: Mapping[str, Address],
        clock: HostClock,
        head_start: float = 0.0,
    ) -> None:
        scenario = watcher.scenario
        scenario.check_apart()
        self._role, self._watcher = role, watcher
        self.connections = Connections(role, scenario, lambda text: watcher.note(Notice(text)))
        self.connections.open_links(addresses)
        self.connections.open_devices()
        wait = nanoseconds(head_start * clock.speed)
        claims = claims_of(scenario) if role == ESTIMATOR else {}
        kept = role == ESTIMATOR and scenario.settings.fleet and scenario.settings.fleet.state
        self._state = (
            LoneState(kept, scenario.model, lambda text: watcher.note(Notice(text))) if kept else None
        )
        start = Start(
            lambda: clock.now() + wait,
            clock.identity(),
            together=False,
            tracing=watcher.tracing,
            taping=watcher.records,
            claims=claims,
            resumed=self._state.resumed if self._state else None,
        )
        core = BUILDERS[role](scenario, start)
        self._outlet = None
        if role == ESTIMATOR:
            watcher.predict()
        watcher.open_files(patient=False)
        if role == ESTIMATOR:
            self._outlet = Outlet(
                scenario, watcher.out, watcher.note, connections=self.connections, resumes=True
            )
        self.driver = LiveDriver(core, self.connections.ports, clock, self._note, self.connections.services)

    async def keep_pulsing(self) -> None:
        while True:
            await asyncio.sleep(_PULSE_PERIOD)
            if self._watcher.wants_reports:
                self.report()
            self._watcher.pulse()
            if self._state:
                self._state.pulse()

    def report(self) -> None:
        self._watcher.reports[self._role] = self.driver.report()

    def close(self) -> None:
        self.report()
        self._watcher.failures += self._outlet.close() if self._outlet else []
        self._watcher.failures += self._state.close() if self._state else []

    def _note(self, event: Event) -> None:
        (self._outlet or self._watcher).note(event)
        if self._state and isinstance(event, Published):
            self._state.note(event)
        if self._outlet and self._outlet.unread:
            self.driver.stop()


def run_alone(
    role: str,
    watcher: Watcher,
    addresses: Mapping[str, Address],
    clock: HostClock,
    announce: Callable[[], None],
) -> None:
    node = LoneNode(role, watcher, addresses, clock, _HEAD_START if role == SENSOR else 0.0)
    process = watcher.scenario.settings.process
    for refusal in process.apply(role):
        watcher.note(Notice(refusal))
    try:
        drive(
            node.driver,
            node.connections.running(),
            watcher.interrupt,
            announce,
            role in process.spin,
            [node.keep_pulsing],
        )
    except RunError as error:
        watcher.failures.append(str(error))
    finally:
        node.close()


def run_proxy(
    links: dict[str, LinkSettings],
    events: Sequence[EventSettings],
    seed: int,
    addresses: dict[str, Address],
    on_event: Callable[[Event], None],
    on_signal: Callable[[int], None],
    announce: Callable[[], None],
) -> NodeReport:
    """The emulator without a scenario, until it is stopped."""
    impaired = {name: Link(name, links[name], seed, None) for name in (DATA, DATA_ACK)}
    turns = script(
        events,
        links,
        lambda event, name: not event.link or bool({name, DIRECTIONS[name]} & {*event.link}),
        None,
    )
    prepare(impaired, links, turns)
    core = ChannelCore(impaired, _PROXY_STEP, turns)
    driver = LiveDriver(
        core, udp_ports(addresses, lambda text: on_event(Notice(text))), HostClock(), on_event
    )
    drive(driver, contextlib.nullcontext(), on_signal, announce)
    return driver.report()


def drive(
    driver: LiveDriver,
    connected: contextlib.AbstractAsyncContextManager[None],
    on_signal: Callable[[int], None],
    announce: Callable[[], None],
    spin: bool = False,
    chores: Sequence[Callable[[], Coroutine[Any, Any, None]]] = (),
) -> None:
    async def run() -> None:
        loop = asyncio.get_running_loop()

        def stop(number: int) -> None:
            on_signal(number)
            loop.call_soon_threadsafe(driver.stop)

        with on_stop_signal(stop):
            async with connected:
                announce()
                tasks = [asyncio.create_task(chore()) for chore in (keep_systemd_informed, *chores)]
                await driver.run(spin=spin)
                for task in tasks:
                    task.cancel()

    gc.freeze()  # a full collection over all that was imported would take longer than a step
    gc.set_threshold(_YOUNG_OBJECTS)
    run_loop(run())
