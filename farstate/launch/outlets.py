"""The estimator node's ways out for its estimates."""

from collections.abc import Callable
from pathlib import Path

from estimator_node.bank import Published
from estimator_node.sinks.files import FileSink
from estimator_node.sinks.messages import MessageSink
from farstate.launch.results_folder import ESTIMATES_FILE
from farstate.scenario.scenario import Scenario
from runtime.core import Event, Notice
from runtime.devices.places import Stream, Topic, Udp

Opener = Callable[[Udp | Topic], Callable[[bytes], None]]


class Outlet:
    """Writes estimates to `out` and to the scenario's outputs, and passes every event on.

    Outputs on the network are left out unless there is a way to `open_network`. A node that `resumes`
    carries on from the last step in each file, where a whole run counts from 0 as its truth does.
    """

    def __init__(
        self,
        scenario: Scenario,
        out: Path | None,
        forward: Callable[[Event], None],
        *,
        open_network: Opener | None = None,
        standard_output: int = 1,
        patient: bool = False,
        resumes: bool = False,
    ) -> None:
        def renumbered(text: str) -> None:
            forward(Notice(text))

        model = scenario.model
        self.files: list[FileSink] = []
        self._messages: list[MessageSink] = []
        for output in scenario.settings.output:
            only = None if output.estimator is None else [output.estimator]
            if isinstance(output.to, Path | Stream):
                target = output.to if isinstance(output.to, Path) else standard_output
                self.files.append(
                    FileSink(
                        model,
                        target,
                        output.file_format,
                        only,
                        patient=patient,
                        append=True,
                        on_renumbering=renumbered if resumes else None,
                    )
                )
            elif open_network and isinstance(output.to, Udp | Topic):
                self._messages.append(MessageSink(model, open_network(output.to), only))
        if out:
            self.files.append(FileSink(model, out / ESTIMATES_FILE, patient=patient))
        self._forward = forward
        self._warned = False
        self.unread = False
        """Whether every way out is a pipe whose reader has left."""

    def note(self, event: Event) -> None:
        if isinstance(event, Published):
            for sink in self._messages:
                sink.publish(event)
            for file in self.files:
                file.publish(event)
                if file.troubled:
                    self._look_into(file)
        self._forward(event)

    def _look_into(self, file: FileSink) -> None:
        self.unread = not self._messages and all(each.reader_left for each in self.files)
        if not self._warned and not file.reader_left:
            self._warned = True
            self._forward(Notice(f"{file.problem()}; estimation goes on"))

    def close(self) -> list[str]:
        """Says what could not be written. A reader that has left, as `head` does, is no fault."""
        for file in self.files:
            file.close()
        return [problem for file in self.files if not file.reader_left and (problem := file.problem())]
