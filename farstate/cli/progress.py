"""The live display of a run. It appears only on a terminal."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from channel_emulator.ip import IP_OUT
from farstate.cli import terminal
from farstate.reports.wording import figure, ratio, table
from runtime.core import DATA, kind_of

if TYPE_CHECKING:
    from farstate.following.watcher import Watcher

_REDRAW_PERIOD = 0.2  # seconds


@contextlib.contextmanager
def progress(watcher: "Watcher") -> Iterator[Callable[[], None]]:
    """Yields a function to call often; it redraws when it is time to."""
    if not terminal.log.is_terminal or (watcher.scenario.prints_estimates and terminal.results.is_terminal):
        yield lambda: None
        return
    drawn = 0.0
    live = Live("starting", console=terminal.log, auto_refresh=False, transient=True, redirect_stdout=False)

    def update() -> None:
        nonlocal drawn
        if watcher.reports and time.monotonic() - drawn > _REDRAW_PERIOD:
            drawn = time.monotonic()
            with contextlib.suppress(OSError):
                live.update(_view(watcher), refresh=True)

    live.start(refresh=True)
    try:
        yield update
    finally:
        with contextlib.suppress(OSError):
            live.stop()


@contextlib.contextmanager
def bar(things: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number done."""
    parts = things, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    shown = Progress(*parts, console=terminal.log, transient=True, disable=not terminal.log.is_terminal)
    task = shown.add_task("", total=total)
    with shown if terminal.log.is_terminal else contextlib.nullcontext():
        yield lambda count: shown.update(task, completed=count)


@contextlib.contextmanager
def counter(things: str) -> Iterator[Callable[[], None]]:
    """Yields a function to call for each one that is done, when their number is not known."""
    parts = SpinnerColumn(), "{task.completed:,.0f}", things, TimeElapsedColumn()
    shown = Progress(*parts, console=terminal.log, transient=True, disable=not terminal.log.is_terminal)
    task = shown.add_task("", total=None)
    with shown if terminal.log.is_terminal else contextlib.nullcontext():
        yield lambda: shown.advance(task)


def waiting(what: str) -> contextlib.AbstractContextManager[object]:
    """For work whose length is not known."""
    return terminal.log.status(Text(what)) if terminal.log.is_terminal else contextlib.nullcontext()


def _view(watcher: "Watcher") -> RenderableType:
    done, total = watcher.board.steps, watcher.scenario.steps
    bar = Table.grid(padding=(0, 2))
    counter = f"step {done:,} of {total:,}" if total else f"step {done:,}; Ctrl-C ends the run"
    bar.add_row(ProgressBar(total, done, width=30), counter)

    channel, estimator = watcher.reports.channel, watcher.reports.estimator
    links = channel["links"] if channel else {}
    data = [counts for link, counts in links.items() if kind_of(link) in (DATA, IP_OUT)]
    traffic = ", ".join(
        f"{sum(link[key] for link in data):,} {key}" for key in ("sent", "dropped", "delivered")
    )
    rows, scores = [], watcher.board.report(final=False)
    for name, counts in estimator["estimators"].items() if estimator else ():
        score = scores[name]
        packets = (f"{counts['used']:,}", f"{sum(counts['rejected'].values()):,}")
        rows.append((name, score["status"], figure(score["rms"]), ratio(counts["nis"]), *packets))
    return Group(
        bar,
        f"packets: {traffic}; late ticks: {estimator['timing']['late'] if estimator else 0:,}",
        table(("Estimator", "Status", "RMS error", "NIS", "Used", "Rejected"), rows, words=(0, 1))
        if watcher.scenario.estimators
        else "",
    )
