"""Commands that need no network."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument

from estimator_node.bank import Published
from estimator_node.sinks.files import FileSink
from farstate.cli import options, terminal
from farstate.cli.design_view import design_view
from farstate.cli.ending import exit_after
from farstate.cli.figures import ratio, reasons
from farstate.cli.summary_view import source_remark
from farstate.design import design as design_report
from farstate.filtering import LogFilter
from farstate.launch.watcher import on_stop_signal
from farstate.scenario import load_scenario
from runtime.core import Notice
from runtime.errors import RunError


def design(scenario: options.ScenarioFile, as_json: options.Json = False) -> None:
    """Give stability, gains and predicted error, without running."""
    report = design_report(load_scenario(scenario))
    if as_json:
        terminal.show_json(report)
    else:
        terminal.show(design_view(scenario.name, report))


def filter_log(
    scenario: options.ScenarioFile,
    log: Annotated[Path, Argument(metavar="LOG", help="A table with a column for each output and input.")],
    format: options.Format = options.FileFormat.csv,
) -> None:
    """Run the scenario's estimators over a log. Estimates go to standard output."""
    loaded = load_scenario(scenario)
    job = LogFilter(loaded, log)
    sink = FileSink(loaded.model, sys.stdout.fileno(), format.value, patient=True)
    signals: list[int] = []
    try:
        with on_stop_signal(signals.append):
            for event in job.events():
                if isinstance(event, Notice):
                    terminal.warn(event.text)
                elif isinstance(event, Published):
                    sink.publish(event)
                if signals or sink.broken:
                    break
    finally:
        sink.close()
    if sink.reader_left:  # as after `| head`
        return
    if problem := sink.problem():
        raise RunError(problem)
    exit_after(signals[0] if signals else None)

    report = job.report()
    terminal.say(source_remark("Log", report["source"]))
    for name, entry in report["estimators"].items():
        packets = reasons({"used": entry["used"]} | entry["rejected"]) or "nothing used"
        terminal.say(f"{name}: {packets}; NIS {ratio(entry['nis'])}.")
