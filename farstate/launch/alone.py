"""One node in this process, started by hand."""

import asyncio
import gc
from collections.abc import Callable

from channel_emulator.core import ChannelCore
from channel_emulator.link import Link
from channel_emulator.settings import LinkSettings
from estimator_node.bank import Published
from farstate.assembly import BUILDERS, ESTIMATOR, SENSOR, Start
from farstate.launch.outlets import Outlet
from farstate.launch.watcher import Watcher, on_stop_signal
from farstate.launch.wiring import open_ports
from runtime.clocks.host import HostClock, clock_id
from runtime.clocks.steps import nanoseconds
from runtime.core import DATA, DATA_ACK, Event, Report
from runtime.drivers.live import LiveDriver, run_loop
from runtime.errors import RunError
from runtime.transports.address import Address

_PROXY_STEP = 0.004  # with no model, a release counts as late after a quarter of this: 1 ms


def run_alone(
    role: str, watcher: Watcher, addresses: dict[str, Address], announce: Callable[[], None]
) -> None:
    scenario = watcher.scenario
    clock = HostClock(scenario.recipe.speed)
    head_start = nanoseconds(0.2 * clock.speed) if role == SENSOR else 0
    core = BUILDERS[role](scenario, Start(lambda: clock.now() + head_start, clock_id(), together=False))
    is_estimator = role == ESTIMATOR
    if is_estimator:
        watcher.predict()
    ports = open_ports(addresses)
    watcher.open_folder(patient=False)
    outlet = Outlet(scenario.model, watcher.out if is_estimator else None, watcher.note, echo=is_estimator)

    def note(event: Event) -> None:
        outlet.note(event)
        if isinstance(event, Published) and outlet.sink and outlet.sink.reader_left:
            driver.stop()

    driver = LiveDriver(core, ports, clock, note)
    try:
        _drive(driver, watcher.interrupt, announce)
    except RunError as error:
        watcher.failures.append(str(error))
    finally:
        watcher.reports[role] = driver.report()
        watcher.close_file(outlet.sink)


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
    driver = LiveDriver(core, open_ports(addresses), HostClock(), on_event)
    _drive(driver, on_signal, announce)
    return driver.report()


def _drive(driver: LiveDriver, on_signal: Callable[[int], None], announce: Callable[[], None]) -> None:
    async def run() -> None:
        loop = asyncio.get_running_loop()

        def stop(number: int) -> None:
            on_signal(number)
            loop.call_soon_threadsafe(driver.stop)

        with on_stop_signal(stop):
            announce()
            await driver.run()

    gc.freeze()  # a full collection over all that was imported would take longer than a step
    run_loop(run())
