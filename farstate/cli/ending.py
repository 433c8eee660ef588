"""How a command ends."""

import signal
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from farstate.cli import terminal
from runtime.core import ESTIMATOR
from runtime.errors import InputError

if TYPE_CHECKING:
    from farstate.following.watcher import Watcher
    from farstate.scenario.scenario import Scenario
    from farstate.scoring.results import Summary


def check_standard_output(scenario: "Scenario", as_json: bool) -> None:
    if as_json and scenario.prints_estimates:
        raise InputError(
            "--json needs standard output, where the estimates are going; send them to --out or a file"
        )


def conclude(
    watcher: "Watcher",
    how: str,
    as_json: bool,
    report: Callable[["Summary"], str | None] = lambda _: None,
    junit: Path | None = None,
    *,
    details: bool = False,
) -> None:
    """Show the summary of nodes that have run, write any `report`, and exit."""
    from farstate.reports.run_view import summary_view

    summary = watcher.finish()
    estimates_are_shown = watcher.scenario.prints_estimates and ESTIMATOR in watcher.reports
    if as_json:
        terminal.show_json(summary)
    elif watcher.reports:
        view = summary_view(
            watcher.scenario.path.name,
            how,
            summary,
            brief=not details,
            broke_off=bool(watcher.failures or watcher.signal),
        )
        terminal.show(view, terminal.log if estimates_are_shown else terminal.results)
    if any(check.is_of_a_margin for check in watcher.scenario.settings.expect):
        terminal.say("The margins that it requires are checked by `farstate margin`, and not by a run.")
    if written := report(summary):
        terminal.say(written)
    if junit:
        from farstate.reports.junit import write_junit

        with watcher.noting_failure():
            write_junit(
                junit,
                watcher.scenario.path.name,
                summary,
                watcher.failures + ["it was stopped"] * bool(watcher.signal),
            )
    unmet = [outcome["name"] for outcome in summary["expectations"] if not outcome["holds"]]
    if unmet and as_json:
        terminal.complain(f"not met: {'; '.join(unmet)}")
    exit_after(watcher.signal, watcher.failures)
    if unmet:
        raise typer.Exit(3)


def exit_after(stopped_by: int | None, failures: Sequence[str] = ()) -> None:
    """With 128 + the number of a signal, or 1 after a failure."""
    for failure in failures:
        terminal.complain(failure)
    if stopped_by is not None:
        terminal.say(f"Stopped by {signal.Signals(stopped_by).name}.")
        raise typer.Exit(128 + stopped_by)
    if failures:
        raise typer.Exit(1)
