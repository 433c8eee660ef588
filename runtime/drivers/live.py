"""Runs one core in real time, over real transports."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar

from runtime.clocks.alarm import Alarm, best_alarm
from runtime.clocks.host import HostClock, fine_time
from runtime.core import Core, Counts, Datagram, Event, NodeReport, Output
from runtime.transports.port import Port, Service

Result = TypeVar("Result")

_CLOSING_BATCHES = 64  # enough to empty a full receive buffer, and an end to it under a flood
_FLUSH_PATIENCE = 2.0  # seconds; a node that is told to stop must not hang on a slow link
_LEAD_STEP, _LONGEST_LEAD = 1000, 150_000  # nanoseconds. The lead settles at the median time to wake


def loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    """uvloop where that is installed, and asyncio's own loop elsewhere."""
    try:
        from uvloop import new_event_loop
    except ImportError:
        return asyncio.SelectorEventLoop
    return new_event_loop


def run_loop(main: Coroutine[Any, Any, Result]) -> Result:
    with asyncio.Runner(loop_factory=loop_factory()) as runner:
        return runner.run(main)


class LiveDriver:
    def __init__(
        self,
        core: Core[NodeReport],
        ports: Sequence[Port],
        clock: HostClock,
        on_event: Callable[[Event], None],
        services: Sequence[Service] = (),
    ) -> None:
        self._services = services
        self.core = core
        self._ports = {port.sends: port for port in ports}
        self._clock = clock
        self._on_event = on_event
        self._alarm: Alarm | None = None
        self._alarm_time: int | None = None
        self._stopping = asyncio.Event()
        self._arming = False
        self._lead = 0
        self._linger = False
        self._failure: BaseException | None = None

    async def run(self, *, linger: bool = False, spin: bool = False) -> None:
        """Run until `stop`, or until the core finishes.

        With `linger` a finished core goes on counting. With `spin` the event loop never sleeps.
        """
        self._linger = linger
        self._alarm = alarm = best_alarm(self._ring)
        try:
            for port in self._ports.values():
                port.start(self._arrive)
            self._arm()
            while spin and not self._stopping.is_set():
                await asyncio.sleep(0)
            await self._stopping.wait()
            self.halt()
            for port in self._ports.values():
                for _ in range(_CLOSING_BATCHES):
                    if not port.poll():
                        break
            for service in [*self._services] * 2:  # the second time for the answers to what the first brought
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_FLUSH_PATIENCE):
                        await service.flush()
        finally:
            self._alarm = None
            alarm.close()
            if self._failure is not None:  # so that an actuator is not left at its last value
                for output in self.core.close():
                    if isinstance(output, Datagram):
                        self._ports[output.link].send(output)
            for port in self._ports.values():
                port.close()
        if self._failure is not None:
            raise self._failure

    def halt(self) -> None:
        """Make the core finish now."""
        self._handle(self.core.close)
        self._arm()

    def call(self, act: Callable[[int], Sequence[Output]]) -> None:
        """Carry out some other call to the core, which is given the time."""
        self._handle(act, self._clock.now())
        self._alarm_time = None
        self._arm()

    def stop(self) -> None:
        self._stopping.set()

    def report(self) -> NodeReport:
        """The core's report, and under "sockets" what the transports lost."""
        losses: dict[str, Counts] = {}
        for port in self._ports.values():
            for link, counts in port.report().items():
                losses.setdefault(link, {}).update(counts)
        report = self.core.report()
        report["sockets"] = losses
        return report

    def _arrive(self, datagram: Datagram) -> None:
        self._handle(self.core.receive, datagram, self._clock.now())
        if not self._arming and (self.core.next_wake() != self._alarm_time or self.core.finished):
            self._arming = True  # once for a whole batch of arrivals
            asyncio.get_running_loop().call_soon(self._arm)

    def _ring(self) -> None:
        """Waking takes a while, so the alarm is set that much early, and we watch the clock for the rest."""
        if self._alarm is None:
            return
        if self._alarm_time is not None:
            instant = self._clock.monotonic(self._alarm_time)
            left = instant - fine_time()
            if left <= self._lead:
                self._lead = min(
                    max(self._lead + (-_LEAD_STEP if left > 0 else _LEAD_STEP), 0), _LONGEST_LEAD
                )
                while fine_time() < instant:
                    pass
        self._alarm_time = None
        for port in self._ports.values():  # a tick uses all that has arrived, read yet or not
            port.poll()
        due, now = self.core.next_wake(), self._clock.now()
        if due is not None and due <= now:
            self._handle(self.core.wake, now)
        self._arm()

    def _arm(self) -> None:
        self._arming = False
        due = self.core.next_wake()
        if due is not None and due != self._alarm_time and self._alarm is not None:
            self._alarm.set(self._clock.monotonic(due) - self._lead)
            self._alarm_time = due
        if self.core.finished and not self._linger:
            self.stop()

    def _handle(self, call: Callable[..., Sequence[Output]], *arguments: object) -> None:
        """Carry out a call to the core. An event loop would only log an exception, so `run` raises it."""
        if self._failure is not None:
            return
        try:
            for output in call(*arguments):
                if isinstance(output, Datagram):
                    self._ports[output.link].send(output)
                else:
                    self._on_event(output)
        except Exception as error:
            self._failure = error
            self.stop()
