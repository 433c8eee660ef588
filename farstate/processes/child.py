"""One node of `farstate run`, in a process of its own."""

import asyncio
import concurrent.futures
import contextlib
import functools
import gc
import itertools
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator

from channel_emulator.change import Change
from channel_emulator.core import ChannelCore
from farstate.assembly.nodes import BUILDERS
from farstate.assembly.start import Start
from farstate.following.outlets import Outlet
from farstate.network.connections import Connections
from farstate.processes.protocol import Drain, Go, Job, Packed, Ready, Update, messages, pack
from farstate.processes.spawning import descriptor_of
from farstate.scenario.scenario import Scenario
from runtime.clocks.host import HostClock
from runtime.core import ESTIMATOR, Event, Notice
from runtime.drivers.live import LiveDriver, run_loop
from runtime.drivers.signals import on_stop_signal
from runtime.errors import InputError, RunError
from runtime.files.outbox import Outbox

_STEPS_AN_UPDATE = 20  # the events of many more take longer to pickle than a fast step may wait
_SHORTEST_PERIOD, _LONGEST_PERIOD, _REPORT_PERIOD = 0.02, 0.1, 0.2  # seconds


def main() -> None:
    outbox = Outbox(os.dup(sys.stdout.fileno()))
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a stray print must not land among the pickles
    orders = messages(os.fdopen(os.dup(sys.stdin.fileno()), "rb"))
    try:
        if isinstance(job := next(orders, None), Job):
            _Child(job, outbox).serve(orders)
    except (InputError, RunError) as error:
        outbox.put(pickle.dumps(Update(failure=str(error), is_mistake=isinstance(error, InputError))))
    finally:
        outbox.close()


class _Child:
    def __init__(self, job: Job, outbox: Outbox) -> None:
        scenario = Scenario(job.recipe)
        self._job = job
        self._outbox = outbox
        self._events: list[Event | Packed] = []
        self._core = BUILDERS[job.role](
            scenario,
            Start(
                clock=job.clock,
                tracing=job.tracing,
                taping=job.taping,
                claims=job.claims,
                tells_readings=job.tells_readings,
            ),
        )
        self._connections = Connections(
            job.role, scenario, lambda text: self._note(Notice(text)), job.together
        )
        self._listeners = self._connections.open_links(None)
        self._connections.open_devices(descriptor_of(job.streams[0]))
        self._outlet = None
        if job.role == ESTIMATOR:
            self._outlet = Outlet(
                scenario,
                job.out,
                self._note,
                connections=self._connections,
                standard_output=descriptor_of(job.streams[1]),
            )
        self._events += map(Notice, scenario.settings.process.apply(job.role))
        self._spins = job.role in scenario.settings.process.spin
        self._stopped_by: int | None = None
        wanted = _STEPS_AN_UPDATE * scenario.model.dt / job.recipe.speed
        self._period = min(max(wanted, _SHORTEST_PERIOD), _LONGEST_PERIOD)

    def serve(self, orders: Iterator[object]) -> None:
        try:
            run_loop(self._run(orders))
        finally:
            for problem in self._outlet.close() if self._outlet else ():
                self._send(Update(failure=problem))
        if self._outbox.lost:
            raise RunError(f"the {self._job.role} node's reports piled up, so scores and recording have gaps")
        if self._stopped_by is not None:
            raise RunError(
                f"the {self._job.role} node was stopped by {signal.Signals(self._stopped_by).name}"
            )

    async def _run(self, orders: Iterator[object]) -> None:
        async with self._connections.running():
            # The order is awaited from the start, since it may be to give up.
            order = asyncio.ensure_future(_in_background(lambda: next(orders, None)))
            ready = asyncio.ensure_future(self._get_ready())
            await asyncio.wait([order, ready], return_when=asyncio.FIRST_COMPLETED)
            if not ready.cancel():
                ready.result()
            if isinstance(go := await order, Go):
                await self._go(go, orders)

    async def _get_ready(self) -> object:
        for service in self._connections.services:
            await service.ready()
        gc.freeze()  # a full collection over all that was imported would take longer than a step
        self._send(Ready({port.sends: port.address for port in self._listeners}))
        return None

    async def _go(self, go: Go, orders: Iterator[object]) -> None:
        for port in self._listeners:
            port.partner = go.partners[port.sends]
        clock, note = (
            HostClock(self._job.recipe.speed, go.epoch),
            self._outlet.note if self._outlet else self._note,
        )
        driver = LiveDriver(self._core, self._connections.ports, clock, note, self._connections.services)
        loop = asyncio.get_running_loop()

        def obey() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has already closed
                for order in orders:
                    if isinstance(order, Change) and isinstance(self._core, ChannelCore):
                        loop.call_soon_threadsafe(driver.call, functools.partial(self._core.change, order))
                    elif isinstance(order, Drain):
                        asyncio.run_coroutine_threadsafe(self._drain(), loop)
                    else:
                        loop.call_soon_threadsafe(driver.halt)
                loop.call_soon_threadsafe(driver.stop)

        def stop(number: int) -> None:
            self._stopped_by = number
            loop.call_soon_threadsafe(driver.stop)

        threading.Thread(target=obey, daemon=True).start()
        updates = asyncio.create_task(self._keep_updating(driver))
        try:
            with on_stop_signal(stop):
                await driver.run(linger=True, spin=self._spins)
        finally:
            updates.cancel()
            self._update(driver)

    async def _drain(self) -> None:
        with contextlib.suppress(RunError):  # the service's own task raises it too
            for service in self._connections.services:
                await service.flush()
        self._send(Drain())

    async def _keep_updating(self, driver: LiveDriver) -> None:
        """Counts take longer to gather than events do to send, so they go less often."""
        for turn in itertools.cycle(range(round(_REPORT_PERIOD / self._period))):
            await asyncio.sleep(self._period)
            if self._outlet and self._outlet.unread:
                driver.halt()
            self._update(driver, with_report=self._core.finished or turn == 0)

    def _note(self, event: Event) -> None:
        self._events.append(pack(event))

    def _update(self, driver: LiveDriver, with_report: bool = True) -> None:
        self._send(Update(self._events, driver.report() if with_report else None, self._core.finished))
        self._events.clear()

    def _send(self, message: Ready | Update | Drain) -> None:
        self._outbox.put(pickle.dumps(message))


async def _in_background(call: Callable[[], object]) -> object:
    """As `asyncio.to_thread`, but the process need not wait for the call before it exits."""
    result: concurrent.futures.Future[object] = concurrent.futures.Future()
    result.set_running_or_notify_cancel()
    threading.Thread(target=lambda: result.set_result(call()), daemon=True).start()
    return await asyncio.wrap_future(result)
