"""How a command that ran nodes ends."""

import signal

import typer

from farstate.assembly import ESTIMATOR
from farstate.cli import terminal
from farstate.cli.figures import counted, duration
from farstate.cli.summary_view import summary_view
from farstate.launch.watcher import Watcher
from farstate.reports.files import write_run
from farstate.reports.history import History
from farstate.scenario import Scenario
from runtime.errors import InputError, RunError


def check_standard_output(scenario: Scenario, as_json: bool) -> None:
    if as_json and scenario.prints_estimates:
        raise InputError(
            "--json needs standard output, where the estimates are going; send them to --out or a file"
        )


def conclude(watcher: Watcher, how: str, as_json: bool, history: History | None = None) -> None:
    """Show the summary, and exit with 1 after a failure or 128 + the number of a signal."""
    summary = watcher.finish()
    if watcher.mistake:
        raise InputError(watcher.mistake)
    estimates_are_shown = watcher.scenario.prints_estimates and ESTIMATOR in watcher.reports
    console = terminal.log if estimates_are_shown else terminal.results
    length = f"{counted(summary['steps'], 'step')} of {duration(summary['dt'])}, " if summary["steps"] else ""
    view = summary_view(f"{watcher.scenario.path.name}: {length}{how}", summary)
    if as_json:
        terminal.show_json(summary)
    elif watcher.reports:
        terminal.show(view, console)
    if watcher.out and history:
        try:
            terminal.say(write_run(watcher.out, view, watcher.scenario, history))
        except RunError as error:
            watcher.failures.append(str(error))
    for failure in watcher.failures:
        terminal.complain(failure)
    exit_after(watcher.signal, failed=bool(watcher.failures))


def exit_after(stopped_by: int | None, failed: bool = False) -> None:
    if stopped_by is not None:
        terminal.say(f"Stopped by {signal.Signals(stopped_by).name}.")
        raise typer.Exit(128 + stopped_by)
    if failed:
        raise typer.Exit(1)
