"""Nodes within the user's own asyncio program."""

import asyncio
import copy
import json
import logging
from collections import deque
from typing import NoReturn, Self

from numpy.typing import ArrayLike

from estimator_node.bank import Published
from farstate.following.watcher import Watcher
from farstate.launch.alone import LoneNode
from farstate.network.wiring import configured_addresses
from farstate.scenario.document import Source, open_source
from farstate.scenario.scenario import Recipe, Scenario
from farstate.scoring.results import Summary
from runtime.arrays import vector, whole
from runtime.clocks.host import HostClock
from runtime.core import ESTIMATOR, SENSOR, Event
from runtime.devices.places import Program
from runtime.devices.program import ProgramPort
from runtime.errors import InputError, RunError, suggest
from runtime.estimation.estimate import Estimate
from runtime.settings.section import one_or_many


class _Node:
    def __init__(self, role: str, scenario: Scenario) -> None:
        self.model = scenario.model
        self._role = role
        self._watcher = Watcher(scenario, None, logging.getLogger("farstate").warning, [role])
        self._node: LoneNode | None = None
        self._task: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()

    async def __aenter__(self) -> Self:
        if self._task:
            raise InputError("a node runs once; make a new one")
        addresses = configured_addresses(self._role, self._watcher.scenario)
        self._node = LoneNode(self._role, self._watcher, addresses, HostClock())
        self._task = asyncio.create_task(self._run(self._node))
        self._task.add_done_callback(lambda _: self._changed.set())
        try:
            await asyncio.sleep(0)  # so that its ports are open
        except asyncio.CancelledError:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._running.driver.stop()
        await self.wait()

    async def wait(self) -> None:
        """Until the scenario's `steps`, or its log, have run out."""
        await asyncio.shield(self._task or self._not_started())

    def summary(self) -> Summary:
        """As `--json` gives it, so far."""
        self._running.report()
        return self._watcher.summary()

    @property
    def _running(self) -> LoneNode:
        return self._node or self._not_started()

    def _not_started(self) -> NoReturn:
        raise InputError(f"start the node first, as in: async with {type(self).__name__}(...) as node")

    async def _run(self, node: LoneNode) -> None:
        pulses = asyncio.create_task(node.keep_pulsing())
        try:
            async with node.connections.running():
                await node.driver.run()
        finally:
            pulses.cancel()
            node.close()
            self._watcher.finish()
        if self._watcher.failures:
            raise RunError(self._watcher.failures[0])


class EstimatorNode(_Node):
    """`farstate estimator` as a task. Iterate over it for the estimate of each step.

    It gives those of `estimator`, by default the scenario's first. If more than `backlog` are waiting, the
    oldest are dropped and counted in `dropped`.
    """

    def __init__(self, scenario: Source, *, estimator: str | None = None, backlog: int = 1000) -> None:
        loaded = Scenario(Recipe(*open_source(scenario)))
        super().__init__(ESTIMATOR, loaded)
        self._name = next(iter(loaded.estimators)) if estimator is None else estimator
        if self._name not in loaded.estimators:
            raise InputError(f"no estimator {self._name!r}; {suggest(self._name, loaded.estimators)}")
        self.dropped = 0
        self._waiting: deque[Estimate] = deque(maxlen=whole("backlog", backlog, 1))
        self._watcher.tracers.append(self._note)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Estimate:
        task = self._task or self._not_started()
        while not self._waiting:
            if task.done():
                raise StopAsyncIteration
            self._changed.clear()
            await self._changed.wait()
        return self._waiting.popleft()

    def _note(self, event: Event) -> None:
        if isinstance(event, Published):
            self.dropped += len(self._waiting) == self._waiting.maxlen
            self._waiting.append(copy.deepcopy(event.estimates[self._name]))  # ours is yet to be scored
            self._changed.set()


class SensorNode(_Node):
    """`farstate sensor` as a task. Unless the scenario names a `source`, readings come from `send`.

    Of several sensors, `name` chooses one.
    """

    def __init__(self, scenario: Source, *, name: str | None = None) -> None:
        path, document = open_source(scenario)
        tables = one_or_many(document.setdefault("sensor", {}))
        for table in tables if isinstance(tables, list) else ():
            if isinstance(table, dict):
                table.setdefault("source", Program())
        self._scenario = Scenario(Recipe(path, document, only_sensor=name))
        super().__init__(SENSOR, self._scenario)

    def send(self, y: ArrayLike) -> None:
        """A reading of the sensor's outputs, taken now. NaN marks a missing one. Not thread-safe."""
        ports = [port for port in self._running.connections.ports if isinstance(port, ProgramPort)]
        if len(self._scenario.running) > 1 or not ports:
            raise InputError(
                "send needs one sensor with no source; give name=, or remove source from the scenario"
            )
        if self._task and self._task.done():
            self._task.result()
            raise RunError("the sensor node has stopped")
        sensor = self._scenario.sensors[self._scenario.running[0]]
        size = len(sensor.outputs or self.model.outputs) + len(sensor.truth_fields)
        ports[0].hand_in(json.dumps(vector("y", y, size).tolist()).encode())
