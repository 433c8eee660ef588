"""The estimator node's ways out for its estimates."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from estimator_node.bank import Published
from estimator_node.fleet.roster import Forgotten
from estimator_node.sinks.files import FileSink
from estimator_node.sinks.messages import MessageSink
from estimator_node.sinks.rows import Origins, Rows
from estimator_node.sinks.streams import SpooledSink
from farstate.following.results_folder import ESTIMATES_FILE
from farstate.scenario.scenario import Scenario
from runtime.clocks.steps import EpochGrid, StepGrid
from runtime.core import Event, Notice
from runtime.devices.places import Stream

if TYPE_CHECKING:  # a virtual run has no need of asyncio
    from farstate.network.connections import Connections

_FLEET_PART = 100_000_000  # bytes


def one_origin(scenario: Scenario) -> Origins | None:
    origin = scenario.origin
    return (lambda _: origin) if origin else None


class Outlet:
    """Writes estimates to `out` and to the scenario's outputs, and passes every event on.

    Outputs on the network are left out unless there are `connections`, as there are not on the virtual clock.
    A node that `resumes` carries on from the last step in each file, where a whole run counts from 0 as its
    truth does.
    """

    def __init__(
        self,
        scenario: Scenario,
        out: Path | None,
        forward: Callable[[Event], None],
        *,
        connections: "Connections | None" = None,
        standard_output: int = 1,
        patient: bool = False,
        resumes: bool = False,
        streams: bool = False,
        origins: Origins | None = None,
    ) -> None:
        def renumbered(text: str) -> None:
            forward(Notice(text))

        model, always = scenario.model, streams or scenario.recipe.timestamps
        origins = origins if streams else one_origin(scenario)
        self._lag, self._speed = 0, scenario.recipe.speed
        grid = EpochGrid(model.dt) if streams else StepGrid(model.dt, time.time_ns())
        calendar = self._sampled_at if connections and not streams else grid.time_of
        self.files: list[FileSink | SpooledSink] = []
        self._messages: list[MessageSink] = []
        self._announcers: list[Callable[[bytes, str | None], None]] = []
        for output in scenario.settings.output:
            only = None if output.estimator is None else [output.estimator]
            stamp, to = calendar if always or output.timestamps else None, output.to
            if isinstance(to, Path) and (streams or output.max_size):
                rows = Rows(model, output.file_format, only, stamp=stamp, streams=streams, origins=origins)
                self.files.append(SpooledSink(rows, to, output.max_size or _FLEET_PART, output.keep))
            elif isinstance(to, Path | Stream):
                target, told = (
                    to if isinstance(to, Path) else standard_output,
                    renumbered if resumes else None,
                )
                self.files.append(
                    FileSink(
                        model,
                        target,
                        output.file_format,
                        only,
                        patient=patient,
                        append=True,
                        on_renumbering=told,
                        stamp=stamp,
                        streams=streams,
                        origins=origins,
                    )
                )
            elif connections:
                rows = Rows(model, "jsonl", only, ending="", stamp=stamp, streams=streams, origins=origins)
                self._messages.append(
                    MessageSink(rows, model.states, send := connections.open_output(output))
                )
                if output.discovery:
                    self._announcers.append(send)
        if out and streams:
            self.files.append(
                SpooledSink(
                    Rows(model, "csv", None, stamp=calendar, streams=True, origins=origins),
                    out / ESTIMATES_FILE,
                    _FLEET_PART,
                    None,
                )
            )
        elif out and scenario.estimators:
            self.files.append(
                FileSink(
                    model,
                    out / ESTIMATES_FILE,
                    patient=patient,
                    stamp=calendar if always else None,
                    origins=origins,
                )
            )
        self._forward = forward
        self._warned = False
        self.unread = False
        """Whether every way out is a pipe whose reader has left."""

    def note(self, event: Event) -> None:
        if type(event) is Published:
            self._lag = event.lag
            for sink in self._messages:
                sink.publish(event)
            for file in self.files:
                file.publish(event)
                if file.troubled:
                    self._look_into(file)
        elif type(event) is Forgotten:
            for send in self._announcers:
                send(b"", event.stream)
        self._forward(event)

    def _sampled_at(self, _: int) -> int:
        return time.time_ns() - round(self._lag / self._speed)

    def _look_into(self, file: FileSink | SpooledSink) -> None:
        self.unread = not self._messages and all(each.reader_left for each in self.files)
        if not self._warned and not file.reader_left:
            self._warned = True
            self._forward(Notice(f"{file.problem()}; estimation goes on"))

    def close(self) -> list[str]:
        """Says what could not be written. A reader that has left, as `head` does, is no fault."""
        for file in self.files:
            file.close()
        return [problem for file in self.files if not file.reader_left and (problem := file.problem())]
