"""Commands that print the estimates of a log or a recording."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from farstate.cli import options


def filter_log(
    scenario: options.ScenarioFile,
    log: Annotated[Path, Argument(metavar="LOG", help="A table with a column for each output and input.")],
    format: options.Format = options.FileFormat.csv,
    timestamps: options.Timestamps = False,
) -> None:
    """Run the scenario's estimators over a log. Estimates go to standard output."""
    from farstate.cli import terminal
    from farstate.cli.printing import print_estimates, say_fates
    from farstate.cli.progress import waiting
    from farstate.offline.filtering import LogFilter
    from farstate.offline.readings import labelled, origin_of, whole_logs
    from farstate.reports.run_view import source_remark
    from farstate.scenario.scenario import load_scenario

    loaded = load_scenario(scenario)
    with waiting(f"reading {log.name}"):
        jobs = [LogFilter(loaded, each) for each in whole_logs(loaded, log)]
    events = (event for job in jobs for event in labelled(job.events(), job.log.stream, job.log.shift))
    stamp, steps = jobs[0].log.calendar() if timestamps else None, sum(job.log.length for job in jobs)
    origins = {job.log.stream: origin_of(loaded, [job.log] * len(loaded.sensors)) for job in jobs}
    if not print_estimates(
        loaded,
        events,
        format,
        steps=steps,
        source=log,
        stamp=stamp,
        streams=bool(loaded.settings.fleet),
        origins=origins,
    ):
        return
    for job in jobs:
        source, estimators = job.report()
        terminal.say(source_remark(job.log.stream or "Log", source))
        say_fates(estimators, job.log.stream)


def smooth(
    scenario: Annotated[Path, Argument(metavar="SCENARIO", help="A scenario; or alone, a recording.")],
    log: Annotated[
        Path | None,
        Argument(metavar="[LOG]", help="A log or a recording. By default, the sensors' own logs."),
    ] = None,
    format: options.Format = options.FileFormat.csv,
    timestamps: options.Timestamps = False,
    out: options.Out = None,
) -> None:
    """Estimate each step from all the readings, later ones too. Estimates go to standard output."""
    from farstate.cli import terminal
    from farstate.cli.printing import print_estimates
    from farstate.cli.progress import waiting
    from farstate.offline.readings import read_readings
    from farstate.offline.smoothing import Smoothing
    from farstate.reports.files import write_smoothed
    from farstate.reports.run_view import smoothing_remarks
    from runtime.core import Notice
    from runtime.errors import InputError
    from runtime.files.folder import make_folder
    from runtime.files.mcap.reader import is_recording

    with waiting("smoothing"):
        is_alone = log is None and is_recording(scenario)
        jobs = [*map(Smoothing, read_readings(None, scenario) if is_alone else read_readings(scenario, log))]
    first, steps = jobs[0].readings, sum(len(job.readings.series) for job in jobs)
    if timestamps and not (first.log or first.stream):
        raise InputError("--timestamps needs a log with dates")
    stamp = first.log.calendar() if timestamps and first.log else None
    if out:
        make_folder(out)
    for target in [out / f"estimates.{format.value}", None] if out else [None]:
        events = (
            event for job in jobs for event in job.events() if not target or not isinstance(event, Notice)
        )
        if not print_estimates(
            first.scenario,
            events,
            format,
            steps=steps,
            stamp=stamp,
            target=target,
            streams=bool(first.stream),
            origins={job.readings.stream: job.readings.origin for job in jobs},
        ):
            return
    for remark in smoothing_remarks(jobs):
        terminal.say(remark)
    if out:
        terminal.say(write_smoothed(out, (log or scenario).name, jobs))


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
    if job.scenario.is_bare:
        terminal.warn(
            "this run had no matrices, so there is nothing to estimate; give a model with --scenario"
        )
    if not job.from_the_start:
        terminal.warn(
            "this is a later part, so the estimators start afresh, and at first differ from the live ones"
        )
    if not print_estimates(
        job.scenario,
        job.events(),
        format,
        steps=job.recording.about["steps"],
        source=recording,
        origins={None: job.scenario.origin},
    ):
        return
    if job.recording.cut_short:
        terminal.warn(f"{job.recording.cut_short} is cut short, damaged or missing, so the replay ends there")
    say_fates(job.report())
    found = job.agreement
    if found.differing:
        cause = "by more than rounding explains; the recording was changed, or this is a fault of farstate"
        if job.corrections:
            cause = f"because a wrong result has been corrected since: {'; '.join(job.corrections)}"
        terminal.warn(
            f"{found.differing:,} of {found.compared:,} estimates differ from the recorded ones, {cause}"
        )
    elif found.rounded:
        terminal.say(f"All {found.compared:,} estimates agree with the recorded ones to 1e-9.")
    elif found.compared:
        terminal.say(f"All {found.compared:,} estimates are identical to the recorded ones.")
