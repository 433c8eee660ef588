"""`compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from farstate.cli import options


def compare(
    experiment: Annotated[Path, Argument(metavar="EXPERIMENT", help="The experiment file (TOML).")],
    runs: Annotated[int | None, Option(min=1, metavar="N", help="Run each variant this often.")] = None,
    steps: options.Steps = None,
    seed: options.Seed = None,
    workers: Annotated[
        int | None,
        Option(min=1, max=1024, metavar="N", help="Runs at once: by default one a core, or one if live."),
    ] = None,
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    live: Annotated[bool, Option("--live", help="Run in real time, over real sockets.")] = False,
    ip: options.Ip = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write a report here, and take up the runs that it already holds."),
    ] = None,
    as_json: options.Json = False,
    no_predict: options.NoPredict = False,
) -> None:
    """Compare protocols and estimators. Each variant gets many runs, all with the same luck."""
    from farstate.cli import terminal
    from farstate.cli.ending import exit_after
    from farstate.cli.progress import bar
    from farstate.experiments.comparing import Comparing
    from farstate.reports.compare_view import compare_view
    from farstate.reports.files import write_comparison
    from runtime.drivers.signals import on_stop_signal

    job = Comparing(
        experiment,
        runs=runs,
        steps=steps,
        seed=seed,
        workers=workers,
        cluster=cluster,
        live=live,
        out=out,
        ip=ip,
        predict=not no_predict,
    )
    signals: list[int] = []
    with on_stop_signal(signals.append), bar("runs", job.schedule.total) as show:
        result = job.carry_out(terminal.say, show, lambda: bool(signals))
    if result is None:
        kept = "the same command goes on from there" if out else "with --out they would have been kept"
        terminal.say(f"{job.schedule.done:,} of {job.schedule.total:,} runs are done; {kept}.")
    else:
        view = compare_view(result, job.plan.labels)
        terminal.show_json(result) if as_json else terminal.show(view)
        if out:
            terminal.say(write_comparison(out, view, result, job.plan.labels))
    for warning in job.warnings():
        terminal.warn(warning)
    exit_after(signals[0] if signals else None, job.failures())
