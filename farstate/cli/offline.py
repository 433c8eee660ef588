"""Commands that need no network."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from channel_emulator.fitting.fit import fit as fit_link
from channel_emulator.trace import Trace
from estimator_node.bank import Published
from estimator_node.sinks.files import FileSink
from farstate.cli import options, terminal
from farstate.cli.design_view import design_view
from farstate.cli.ending import exit_after
from farstate.cli.figures import figure, ratio, reasons
from farstate.cli.fit_view import fit_view
from farstate.cli.summary_view import source_remark
from farstate.design import design as design_report
from farstate.filtering import LogFilter
from farstate.launch.watcher import on_stop_signal
from farstate.reports.files import write_design
from farstate.reports.page import make_folder
from farstate.scenario import Scenario, load_scenario
from runtime.core import Event, Notice, Report
from runtime.errors import RunError
from runtime.scenario.settings import validate


def design(scenario: options.ScenarioFile, out: options.Out = None, as_json: options.Json = False) -> None:
    """Give stability, gains and predicted error, without running."""
    report = design_report(load_scenario(scenario))
    view = design_view(scenario.name, report)
    if out:
        make_folder(out)
    if as_json:
        terminal.show_json(report)
    else:
        terminal.show(view)
    if out:
        terminal.say(write_design(out, view, report))


def fit(
    trace: Annotated[
        Path,
        Argument(
            metavar="TRACE", help="Output of ping, a table of delays or sequence numbers, or a recording."
        ),
    ],
    column: Annotated[
        str | None, Option(metavar="NAME", help="A table's column of delays, or a recording's sensor.")
    ] = None,
    unit: Annotated[
        str | None, Option(metavar="s|ms|us|ns", help="Of delays or times, if no name says.")
    ] = None,
    scale: Annotated[float, Option(metavar="FACTOR", help="Multiply delays by this; 0.5 for one way.")] = 1.0,
    as_json: options.Json = False,
) -> None:
    """Fit a link model to measurements. It is printed as a [channel.data] table."""
    given = validate(Trace, {"path": str(trace), "column": column, "unit": unit, "scale": scale})
    report = fit_link(given)
    if as_json:
        terminal.show_json(report)
    else:
        print(end=fit_view(trace.name, report))


def filter_log(
    scenario: options.ScenarioFile,
    log: Annotated[Path, Argument(metavar="LOG", help="A table with a column for each output and input.")],
    format: options.Format = options.FileFormat.csv,
) -> None:
    """Run the scenario's estimators over a log. Estimates go to standard output."""
    loaded = load_scenario(scenario)
    job = LogFilter(loaded, log)
    if not _print_estimates(loaded, job.events(), format):
        return
    report = job.report()
    terminal.say(source_remark("Log", report["source"]))
    _say_fates(report["estimators"])


def replay(
    recording: Annotated[
        Path, Argument(metavar="RECORDING", help="An MCAP file, such as results/recording.mcap.")
    ],
    scenario: Annotated[
        Path | None,
        Option(metavar="FILE", help="Use this scenario's estimators and model on the same arrivals."),
    ] = None,
    format: options.Format = options.FileFormat.csv,
) -> None:
    """Run estimators again on a recording. Estimates go to standard output."""
    from farstate.recording.replay import Replay

    job = Replay(recording, scenario)
    if not job.from_the_start:
        terminal.warn(
            "this is a later part, so the estimators start afresh, and at first differ from the live ones"
        )
    if not _print_estimates(job.scenario, job.events(), format):
        return
    if job.recording.cut_short:
        terminal.warn(f"{job.recording.cut_short} is cut short, damaged or missing, so the replay ends there")
    _say_fates(job.report())
    if job.differing:
        terminal.warn(
            f"{job.differing:,} of {job.compared:,} estimates differ from the recorded ones; "
            "another processor, release or choice of kernels changes the last digits"
        )
    elif job.compared:
        terminal.say(f"All {job.compared:,} estimates are identical to the recorded ones.")


def _print_estimates(scenario: Scenario, events: Iterator[Event], format: options.FileFormat) -> bool:
    """False if the reader left, as `head` does."""
    sink = FileSink(scenario.model, sys.stdout.fileno(), format.value, patient=True)
    signals: list[int] = []
    try:
        with on_stop_signal(signals.append):
            for event in events:
                if isinstance(event, Notice):
                    terminal.warn(event.text)
                elif isinstance(event, Published):
                    sink.publish(event)
                if signals or sink.broken:
                    break
    finally:
        sink.close()
    if sink.reader_left:
        return False
    if problem := sink.problem():
        raise RunError(problem)
    exit_after(signals[0] if signals else None)
    return True


def _say_fates(estimators: Report) -> None:
    for name, entry in estimators.items():
        packets = reasons({"used": entry["used"]} | entry["rejected"]) or "nothing used"
        error = f"; RMS error {figure(entry['rms'])}" if entry.get("rms") is not None else ""
        terminal.say(f"{name}: {packets}; NIS {ratio(entry['nis'])}{error}.")
