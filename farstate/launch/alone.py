"""One node in this process, started by hand."""

import asyncio
import contextlib
import gc
from collections.abc import Callable, Mapping

from channel_emulator.core import ChannelCore
from channel_emulator.link import Link
from channel_emulator.settings import LinkSettings
from estimator_node.bank import Published
from farstate.assembly import BUILDERS, ESTIMATOR, SENSOR, Start
from farstate.launch.connections import Connections, udp_ports
from farstate.launch.outlets import Outlet
from farstate.launch.watcher import Watcher, on_stop_signal
from runtime.clocks.host import HostClock
from runtime.clocks.steps import nanoseconds
from runtime.core import DATA, DATA_ACK, Event, Notice, Report
from runtime.drivers.live import LiveDriver, run_loop
from runtime.errors import RunError
from runtime.systemd import keep_systemd_informed
from runtime.transports.address import Address

_PROXY_STEP = 0.004  # with no model, a release counts as late after a quarter of this: 1 ms
_HEAD_START = 0.2  # seconds from a sensor's start to its step 0


def run_alone(
    role: str,
    watcher: Watcher,
    addresses: Mapping[str, Address],
    clock: HostClock,
    announce: Callable[[], None],
) -> None:
    scenario = watcher.scenario
    connections = Connections(role, scenario, lambda text: watcher.note(Notice(text)))
    connections.open_links(addresses)
    connections.open_devices()
    head_start = nanoseconds(_HEAD_START * clock.speed) if role == SENSOR else 0
    core = BUILDERS[role](scenario, Start(lambda: clock.now() + head_start, clock.identity(), together=False))
    outlet = None
    if role == ESTIMATOR:
        watcher.predict()
    watcher.open_folder(patient=False)
    if role == ESTIMATOR:
        outlet = Outlet(scenario, watcher.out, watcher.note, open_network=connections.open_output)

    def note(event: Event) -> None:
        (outlet or watcher).note(event)
        if isinstance(event, Published) and outlet and outlet.unread:
            driver.stop()

    for refusal in scenario.settings.process.apply(role):
        watcher.note(Notice(refusal))
    driver = LiveDriver(core, connections.ports, clock, note, connections.services)
    try:
        _drive(
            driver, connections.running(), watcher.interrupt, announce, role in scenario.settings.process.spin
        )
    except RunError as error:
        watcher.failures.append(str(error))
    finally:
        watcher.reports[role] = driver.report()
        watcher.failures += outlet.close() if outlet else []


def run_proxy(
    links: dict[str, LinkSettings],
    seed: int,
    addresses: dict[str, Address],
    on_event: Callable[[Event], None],
    on_signal: Callable[[int], None],
    announce: Callable[[], None],
) -> Report:
    """The emulator without a scenario, until it is stopped."""
    core = ChannelCore({name: Link(name, links[name], seed, None) for name in (DATA, DATA_ACK)}, _PROXY_STEP)
    driver = LiveDriver(core, udp_ports(addresses), HostClock(), on_event)
    _drive(driver, contextlib.nullcontext(), on_signal, announce)
    return driver.report()


def _drive(
    driver: LiveDriver,
    connected: contextlib.AbstractAsyncContextManager[None],
    on_signal: Callable[[int], None],
    announce: Callable[[], None],
    spin: bool = False,
) -> None:
    async def run() -> None:
        loop = asyncio.get_running_loop()

        def stop(number: int) -> None:
            on_signal(number)
            loop.call_soon_threadsafe(driver.stop)

        with on_stop_signal(stop):
            async with connected:
                announce()
                watchdog = asyncio.create_task(keep_systemd_informed())
                await driver.run(spin=spin)
                watchdog.cancel()

    gc.freeze()  # a full collection over all that was imported would take longer than a step
    run_loop(run())
