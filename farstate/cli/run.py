"""`run`, `demo` and `init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from farstate import examples
from farstate.cli import options
from runtime.errors import InputError

_STEPS_TO_WATCH = 60_000


def run(
    scenario: options.ScenarioFile,
    steps: options.Steps = None,
    seed: options.Seed = None,
    speed: options.Speed = 1.0,
    virtual: options.Virtual = False,
    transport: options.Transport = None,
    ip: options.Ip = False,
    out: options.Out = None,
    record: options.Record = None,
    dashboard: options.Dashboard = False,
    dashboard_address: options.DashboardAddress = None,
    metrics: options.Metrics = None,
    as_json: options.Json = False,
    junit: options.JUnit = None,
    timestamps: options.Timestamps = False,
    no_predict: options.NoPredict = False,
    details: options.Details = False,
) -> None:
    """Run all three nodes on this machine, and summarise."""
    from farstate.cli import terminal
    from farstate.cli.ending import check_standard_output, conclude
    from farstate.cli.progress import progress
    from farstate.cli.watching import watching
    from farstate.library.running import Running
    from farstate.scenario.scenario import load_scenario
    from runtime.drivers.signals import on_stop_signal
    from runtime.files.folder import preparing

    loaded = load_scenario(
        scenario,
        speed=speed,
        steps=steps,
        seed=seed,
        transport=transport,
        ip=ip,
        record=record,
        timestamps=timestamps,
    )
    check_standard_output(loaded, as_json)
    if virtual and (dashboard or dashboard_address or metrics):
        raise InputError("a virtual run is over too soon to watch; leave out --virtual, and see --speed")
    job = Running(loaded, virtual, out, terminal.warn, predict=not no_predict)
    if junit:
        with preparing(junit.parent, "--junit"):
            junit.unlink(missing_ok=True)  # an earlier verdict must not pass for this run's
    if loaded.endless:
        terminal.say("No steps are set, so this runs until Ctrl-C.")
    with on_stop_signal(job.watcher.interrupt):
        with (
            watching(job.watcher, dashboard, dashboard_address, metrics, controls=True),
            progress(job.watcher) as update,
        ):
            job.carry_out(update)
        conclude(job.watcher, job.how, as_json, job.write_report, junit, details=details)


def demo(
    example: Annotated[str, Argument(help="Which example; `farstate init` lists them.")] = examples.DEFAULT,
    steps: options.Steps = None,
    seed: options.Seed = None,
    speed: options.Speed = 1.0,
    virtual: options.Virtual = False,
    transport: options.Transport = None,
    ip: options.Ip = False,
    out: options.Out = None,
    record: options.Record = None,
    dashboard: options.Dashboard = False,
    dashboard_address: options.DashboardAddress = None,
    metrics: options.Metrics = None,
    as_json: options.Json = False,
    junit: options.JUnit = None,
    no_predict: options.NoPredict = False,
    details: options.Details = False,
) -> None:
    """Run a bundled example as three processes, and show the result."""
    from farstate.cli import terminal

    if example in examples.experiments():
        raise InputError(
            f"{example} is an experiment; run: farstate init {example} && farstate compare {example}.toml"
        )
    terminal.say(examples.description(example))
    if steps is None and (dashboard or dashboard_address):  # five seconds are too few to open a browser in
        steps = _STEPS_TO_WATCH
    watch = dashboard, dashboard_address, metrics
    run(
        examples.path(example),
        steps,
        seed,
        speed,
        virtual,
        transport,
        ip,
        out,
        record,
        *watch,
        as_json,
        junit,
        no_predict=no_predict,
        details=details,
    )
    terminal.say(f"To make it your own: farstate init {example}")


def init(
    name: Annotated[
        str | None,
        Argument(help="An example's name, or a name for your own file. Leave out to list the examples."),
    ] = None,
    example: Annotated[
        str | None, Option(metavar="NAME", help="The example to start from, if NAME is not one.")
    ] = None,
) -> None:
    """Write NAME.toml from a bundled example. It is a commented scenario or experiment."""
    from rich.console import Group

    from farstate.cli import terminal
    from farstate.reports.wording import table

    if name is None and example is None:
        for heading, names in (
            ("Scenario, for run", examples.names()),
            ("Experiment, for compare", examples.experiments()),
        ):
            rows = [(entry, examples.description(entry)) for entry in names]
            terminal.show(Group(table((heading, "What it shows"), rows, words=(0, 1)), ""))
        return
    target = Path(f"{(name or example or '').removesuffix('.toml')}.toml")
    example = example or (
        target.stem if target.stem in examples.names() + examples.experiments() else examples.DEFAULT
    )
    text = examples.path(example).read_text(encoding="utf-8")
    try:
        with target.open("x", encoding="utf-8") as file:
            file.write(text)
        for companion in examples.companions(example):
            if not target.with_name(companion.name).exists():
                target.with_name(companion.name).write_bytes(companion.read_bytes())
                terminal.say(f"Wrote {target.with_name(companion.name)}, which it uses.")
    except FileExistsError:
        raise InputError(
            f"{target} already exists; give another name, as in: farstate init mine --example {example}"
        ) from None
    except OSError as error:
        raise InputError(f"{target}: cannot write it: {error.strerror}") from None
    command = "compare" if example in examples.experiments() else "run"
    terminal.say(f"Wrote {target} from the example {example!r}. Next: farstate {command} {target}")
