"""`farstate fleet`: a fleet's core, with its sockets, its outputs and its files."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any, TypedDict

from estimator_node.fleet.roster import Received
from farstate.assembly.fleet import build_fleet, device_source
from farstate.following.outlets import Outlet, one_origin
from farstate.following.results_folder import RECORDING_FILE, SUMMARY_FILE
from farstate.launch.alone import drive
from farstate.network.connections import FLEET, Connections
from farstate.recording.fleet import FleetRecorder
from farstate.scenario.scenario import Scenario
from farstate.state.state_file import SAVING_PERIOD, StateFile
from runtime.clocks.host import CalendarClock
from runtime.core import Counts, Event, Notice
from runtime.devices.position import Origin
from runtime.drivers.live import LiveDriver
from runtime.errors import RunError
from runtime.files.folder import make_folder, write_json

_WARNINGS_KEPT = 100


class FleetSummary(TypedDict):
    steps: int
    streams: int
    statuses: Counts
    fates: Counts
    late_ticks: int
    sockets: dict[str, Counts]
    warnings: list[str]


class Fleet:
    def __init__(self, scenario: Scenario, out: Path | None, warn: Callable[[str], None]) -> None:
        self.scenario, self._out, self._say = scenario, out, warn
        self.failures: list[str] = []
        self.warnings: list[str] = []
        self.signal: int | None = None
        settings = scenario.settings
        recording = settings.recording.to or (out and out / RECORDING_FILE)
        self._connections = Connections(FLEET, scenario, self._warn)
        self.where = self._connections.open_fleet(device_source(scenario))
        path = settings.fleet and settings.fleet.state
        self._state = StateFile(path, scenario.model, self._warn) if path else None
        self.core = build_fleet(
            scenario, time.time_ns(), self._state.load() if self._state else (), tracing=bool(recording)
        )
        self.resumed = len(self.core.roster.members)
        if out:
            make_folder(out)
        origins = self._origin_of if scenario.tracker and device_source(scenario) else one_origin(scenario)
        self._outlet = Outlet(
            scenario, out, self._note, connections=self._connections, streams=True, origins=origins
        )
        for doubt in scenario.sensors[0].doubts():
            self._warn(doubt)
        self._recorder = FleetRecorder(scenario, recording) if recording else None
        self._driver = LiveDriver(
            self.core, self._connections.ports, CalendarClock(), self._outlet.note, self._connections.services
        )

    def run(
        self, announce: Callable[[], None], chores: Sequence[Callable[[], Coroutine[Any, Any, None]]] = ()
    ) -> FleetSummary:
        try:
            drive(
                self._driver,
                self._connections.running(),
                self._interrupt,
                announce,
                chores=[self._keep_house, *chores],
            )
        except RunError as error:
            self.failures.append(str(error))
        finally:
            self._save()
            self.failures += self._outlet.close()
            for each in (self._state, self._recorder):
                if each:
                    each.close()
                    self.failures += filter(None, [each.problem])
        if self._out:
            write_json(self._out / SUMMARY_FILE, self.summary())
        return self.summary()

    def summary(self) -> FleetSummary:
        report, lost = self.core.report(), self._driver.report()["sockets"]
        return {
            "steps": report["steps"],
            "streams": report["streams"],
            "statuses": report["statuses"],
            "fates": report["fates"],
            "late_ticks": report["timing"]["late"],
            "sockets": {link: counts for link, counts in lost.items() if any(counts.values())},
            "warnings": self.warnings,
        }

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(SAVING_PERIOD)
            self._save()
            if self._recorder:
                self._recorder.pulse()
            for problem in (each.problem for each in (self._state, self._recorder) if each):
                if problem and (text := f"{problem}; estimation goes on") not in self.warnings:
                    self._warn(text)
            if self._outlet.unread:
                self._driver.stop()
            self._driver.call(self.core.heed_clock)

    def _origin_of(self, stream: str | None) -> Origin | None:
        member = self.core.roster.members.get(stream or "")
        return member.origin if member else None

    def _save(self) -> None:
        roster = self.core.roster
        members, names, roster.unsaved = roster.members, roster.unsaved, set()
        if self._state and names:
            self._state.save({name: members[name].kept() if name in members else None for name in names})

    def _note(self, event: Event) -> None:
        if isinstance(event, Received) and self._recorder:
            self._recorder.note(event)
        elif isinstance(event, Notice):
            self._warn(event.text)

    def _warn(self, text: str) -> None:
        self._say(text)
        self.warnings[:] = [*self.warnings[1 - _WARNINGS_KEPT :], text]

    def _interrupt(self, number: int) -> None:
        self.signal = number
