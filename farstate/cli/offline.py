"""Commands that need no network."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from farstate.cli import options
from farstate.library import calls


def design(scenario: options.ScenarioFile, out: options.Out = None, as_json: options.Json = False) -> None:
    """Give stability, gains and predicted error, without running."""
    from farstate.cli import terminal
    from farstate.cli.progress import bar
    from farstate.reports.design_view import design_view
    from farstate.reports.files import write_design
    from runtime.files.folder import make_folder

    terminal.show_library_warnings()
    with bar("percent", 100) as show:
        report = calls.design(scenario, progress=lambda share: show(round(100 * share)))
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
    from farstate.cli import terminal
    from farstate.reports.fit_view import fit_view

    report = calls.fit(trace, column=column, unit=unit, scale=scale)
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
    from farstate.cli import terminal
    from farstate.cli.printing import print_estimates, say_fates
    from farstate.launch.filtering import LogFilter
    from farstate.reports.run_view import source_remark
    from farstate.scenario.scenario import load_scenario

    loaded = load_scenario(scenario)
    job = LogFilter(loaded, log)
    if not print_estimates(loaded, job.events(), format):
        return
    source, estimators = job.report()
    terminal.say(source_remark("Log", source))
    say_fates(estimators)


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
    from farstate.cli import terminal
    from farstate.cli.printing import print_estimates, say_fates
    from farstate.recording.replay import Replay

    job = Replay(recording, scenario)
    if not job.from_the_start:
        terminal.warn(
            "this is a later part, so the estimators start afresh, and at first differ from the live ones"
        )
    if not print_estimates(job.scenario, job.events(), format):
        return
    if job.recording.cut_short:
        terminal.warn(f"{job.recording.cut_short} is cut short, damaged or missing, so the replay ends there")
    say_fates(job.report())
    if job.differing:
        terminal.warn(
            f"{job.differing:,} of {job.compared:,} estimates differ from the recorded ones; "
            "another processor, release or choice of kernels changes the last digits"
        )
    elif job.compared:
        terminal.say(f"All {job.compared:,} estimates are identical to the recorded ones.")
