"""`[fleet] state` for a lone estimator node."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from estimator_node.bank import Published, Saved
from estimator_node.fleet.member import Kept
from farstate.state.state_file import SAVING_PERIOD, StateFile
from runtime.clocks.steps import EpochGrid
from runtime.model.model import Model

_NAME = ""  # which no stream of a fleet can have


class LoneState:
    """The node's steps are its sensor's, so the calendar links them across a restart."""

    def __init__(self, path: Path, model: Model, warn: Callable[[str], None]) -> None:
        self._file, self._grid, self._warn = StateFile(path, model, warn), EpochGrid(model.dt), warn
        self._saved = next((kept.saved for name, kept in self._file.load() if name == _NAME), None)
        self._newest: tuple[Published, int] | None = None
        self._written, self._warned = 0.0, False

    def resumed(self, lag: int) -> tuple[Saved, int] | None:
        """The saved estimates, and the steps from them to one that was sampled `lag` nanoseconds ago."""
        step = self._grid.nearest(time.time_ns() - lag)
        return (self._saved, max(step - self._saved.step, 1)) if self._saved else None

    def note(self, published: Published) -> None:
        self._newest = published, time.time_ns() - published.lag

    def pulse(self) -> None:
        if self._newest and time.monotonic() - self._written > SAVING_PERIOD:
            (published, sampled), self._newest, self._written = self._newest, None, time.monotonic()
            if saved := Saved.of(published):
                self._file.save({_NAME: Kept(replace(saved, step=self._grid.nearest(sampled)))})
        if self._file.problem and not self._warned:
            self._warned = True
            self._warn(f"{self._file.problem}; estimation goes on")

    def close(self) -> list[str]:
        self._written = -SAVING_PERIOD
        self.pulse()
        self._file.close()
        return [self._file.problem] if self._file.problem else []
