"""Estimates as CSV or as JSON lines, to a file or to a standard stream."""

from collections.abc import Callable, Collection
from pathlib import Path

from estimator_node.bank import Published, PublishedBlock
from estimator_node.sinks.rows import Origins, Rows
from runtime.files.line_file import LineFile
from runtime.model.model import Model

_TAIL_BYTES = 2**20  # far more than a row, since a power cut may leave zeros at the end


class FileSink(LineFile):
    def __init__(
        self,
        model: Model,
        target: Path | int,
        format: str = "csv",
        only: Collection[str] | None = None,
        *,
        patient: bool,
        append: bool = False,
        on_renumbering: Callable[[str], None] | None = None,
        stamp: Callable[[int], int] | None = None,
        streams: bool = False,
        origins: Origins | None = None,
    ) -> None:
        """With `on_renumbering`, rows carry on from the file's last step. It is told of any shift."""
        self._rows = Rows(model, format, only, stamp=stamp, streams=streams, origins=origins)
        super().__init__(target, self._rows.header, patient=patient, append=append)
        earlier = _last_lines(target) if on_renumbering and isinstance(target, Path) else []
        self._last = next(
            (step for step in map(self._rows.step_in, reversed(earlier)) if step is not None), None
        )
        self._steps_before = 0
        self._target, self._notify = target, on_renumbering

    def publish(self, published: Published) -> None:
        if self._last is not None:
            self._carry_on(self._last, published.step)
        for line in self._rows.of(published, self._steps_before):
            self.put(line)

    def publish_block(self, published: PublishedBlock) -> None:
        self.put(self._rows.of_block(published))

    def _carry_on(self, last: int, step: int) -> None:
        """Steps never go back in one file, though a sensor that has restarted counts from 0 again."""
        self._last, self._steps_before = None, max(last + 1 - step, 0)
        if self._steps_before and self._notify:
            self._notify(
                f"{self._target} ends at step {last:,}, so step {step:,} is written there as {last + 1:,}"
            )


def _last_lines(path: Path) -> list[bytes]:
    if not path.is_file():
        return []
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        return file.read().splitlines()
