"""`compare`."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from farstate.cli import options, terminal
from farstate.cli.compare_view import compare_view
from farstate.cli.ending import exit_after
from farstate.cli.progress import bar
from farstate.experiments import workers as pools
from farstate.experiments.journal import Journal
from farstate.experiments.plan import load_experiment
from farstate.experiments.results import results, theory_of
from farstate.experiments.schedule import Schedule
from farstate.launch.watcher import on_stop_signal
from farstate.reports.files import write_comparison
from farstate.reports.page import make_folder
from runtime.errors import InputError, located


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
) -> None:
    """Compare protocols and estimators. Each variant gets many runs, all with the same luck."""
    given = {"steps": steps, "seed": seed, "channel.level": "ip" if ip else None}
    plan = load_experiment(experiment, runs=runs, overrides={k: v for k, v in given.items() if v is not None})
    live = live or any(case.scenario.at_ip_level for case in plan.cases)
    if cluster and (live or workers):
        raise InputError(
            "--cluster has its own workers and the virtual clock; leave out --workers, --live and --ip"
        )
    with located(experiment):
        theories = [theory_of(case) for case in plan.cases]

    signals: list[int] = []
    with contextlib.ExitStack() as stack:
        journal = None
        if out:
            make_folder(out)
            journal = stack.enter_context(contextlib.closing(Journal(out)))
        schedule = Schedule(plan, journal, live=live)
        if schedule.done:
            terminal.say(f"{schedule.done:,} of {schedule.total:,} runs are already in {out}.")
        if schedule.done < schedule.total:
            if cluster:
                pool = pools.cluster(cluster, terminal.say)
            else:
                pool = pools.live(workers or 1) if live else pools.processes(workers or pools.cores())
            ready = stack.enter_context(pool)
            stack.enter_context(on_stop_signal(signals.append))
            show = stack.enter_context(bar(schedule.done, schedule.total))
            schedule.carry_out(ready, show, lambda: bool(signals))
    if signals:
        kept = "the same command goes on from there" if out else "with --out they would have been kept"
        terminal.say(f"{schedule.done:,} of {schedule.total:,} runs are done; {kept}.")
        exit_after(signals[0])

    result = results(plan, schedule.tallies, theories, live)
    view = compare_view(result, plan.labels)
    if as_json:
        terminal.show_json(result)
    else:
        terminal.show(view)
    if out:
        terminal.say(write_comparison(out, view, result, plan.labels))
    failed = [
        (case, tally) for case, tally in zip(plan.cases, schedule.tallies, strict=True) if tally.failures
    ]
    for case, tally in failed:
        terminal.complain(
            f"{case.label}: {len(tally.failures):,} runs failed: {tally.failures[min(tally.failures)]}"
        )
    exit_after(None, failed=bool(failed))
