"""`farstate.run`, and the part of it that the command shares."""

import contextlib
import logging
import os
from collections.abc import Callable
from pathlib import Path

from farstate.following.watcher import Watcher
from farstate.launch.virtual import run_virtual
from farstate.scenario.document import Source
from farstate.scenario.objects import as_uses
from farstate.scenario.scenario import Scenario, load_scenario
from farstate.scoring.history import History
from farstate.scoring.results import Summary
from farstate.scoring.run import Run
from farstate.scoring.track import Signals, Tracks
from runtime import limits
from runtime.errors import InputError, RunError
from runtime.model.model import state_turns


class Running:
    """All three nodes on this machine. Add to `watcher` whatever is to follow the run, before `carry_out`."""

    def __init__(
        self,
        scenario: Scenario,
        virtual: bool,
        out: Path | None,
        warn: Callable[[str], None],
        *,
        predict: bool = True,
    ) -> None:
        if not isinstance(predict, bool):
            raise InputError(f"predict: expected True or False, found {predict!r}")
        self.watcher = Watcher(scenario, out, warn, simulates=predict)
        self._virtual, self._history = virtual, History(state_turns(scenario.model))
        if out:
            self.watcher.tracers.append(self._history.note)
            if scenario.is_bare:
                self.watcher.readers.append(self._history.note_reading)
            self.watcher.board.followers.append(self._history.follow)
            if self.watcher.control:
                self.watcher.control.followers.append(self._history.follow_control)

    @property
    def how(self) -> str:
        scenario, speed = self.watcher.scenario, self.watcher.scenario.recipe.speed
        if self._virtual:
            return "on the virtual clock"
        manner = f" at speed {speed:g}" * (speed != 1) + ", at the IP level" * scenario.at_ip_level
        return f"three processes over {scenario.settings.transport.kind.upper()}{manner}"

    def carry_out(self, on_progress: Callable[[], None] = lambda: None) -> None:
        if self._virtual:
            return run_virtual(self.watcher, on_progress)
        from farstate.processes.supervisor import run_processes

        return run_processes(self.watcher, on_progress)

    def write_report(self, summary: Summary) -> str | None:
        """Under `out`, if there is one. Returns a line for the user."""
        watcher = self.watcher
        if watcher.out is None:
            return None
        from farstate.reports.files import write_run
        from farstate.reports.run_view import summary_view

        view = summary_view(watcher.scenario.path.name, self.how, summary, watcher.failures)
        with watcher.noting_failure():
            return write_run(watcher.out, view, watcher.scenario, self._history, summary["expectations"])
        return None


def run(
    scenario: Source,
    virtual: bool = False,
    *,
    steps: int | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    speed: float = 1.0,
    transport: str | None = None,
    predict: bool = True,
    controller: Callable[..., object] | None = None,
    plant: Callable[..., object] | None = None,
) -> Run:
    """Run a scenario as three processes in real time, or with `virtual` in this one and without waiting.

    The keywords are the options of `farstate run`. Warnings go to the logger "farstate". If the run fails,
    the RunError has what came of it so far in `.result`. `controller` and `plant` are factories, which take
    the place of `use` under [control] and [plant].
    """
    uses = as_uses(controller, plant, by_name=not virtual)
    loaded = load_scenario(scenario, speed=speed, steps=steps, seed=seed, transport=transport, uses=uses)
    tracks, signals = (
        Tracks(loaded.model, loaded.estimators, length := _length(loaded)),
        Signals(loaded.model, length),
    )
    folder, warn = None if out is None else Path(out), logging.getLogger("farstate").warning
    job = Running(loaded, virtual, folder, warn, predict=predict)
    job.watcher.board.followers.append(tracks.follow)
    job.watcher.readers.append(signals.note)
    try:
        job.carry_out()
    except KeyboardInterrupt:
        with contextlib.suppress(InputError):
            job.watcher.finish()  # so that the files are complete
        raise
    summary = job.watcher.finish()
    job.write_report(summary)
    result = Run(
        summary,
        tracks.estimates,
        tracks.truth,
        signals.inputs[: summary["steps"]],
        signals.readings[: summary["steps"]],
        "; ".join(job.watcher.failures) or None,
    )
    if result.failure:
        raise RunError(result.failure, result)
    return result


def _length(scenario: Scenario) -> int:
    if scenario.steps is None:
        raise InputError(f"{scenario.path}: steps: missing; a run that is kept in memory needs an end")
    n = len(scenario.model.states)
    size = scenario.steps * max(len(scenario.estimators), 1) * (8 * n * (n + 1) + 40)
    if size > limits.TRACK_BYTES:
        raise InputError(
            f"{scenario.path}: {scenario.steps:,} steps of estimates would take {size / 2**30:.3g} GiB, "
            f"and the limit is {limits.TRACK_BYTES // 2**30}; the command writes them to a file instead"
        )
    return scenario.steps
