"""`margin`."""

from typing import Annotated

from typer import Exit, Option

from farstate.cli import options


def margin(
    scenario: options.ScenarioFile,
    vary: Annotated[
        str | None, Option(metavar="A,B", help="Of delay, jitter, loss and outage. By default, all.")
    ] = None,
    link: Annotated[
        list[str] | None, Option(metavar="NAME", help="Add the faults here. By default, to data and control.")
    ] = None,
    runs: Annotated[int, Option(min=1, metavar="N", help="A level passes if this many seeds all do.")] = 20,
    steps: options.Steps = None,
    seed: options.Seed = None,
    workers: Annotated[
        int | None, Option(min=1, max=1024, metavar="N", help="Runs at once: by default one a core.")
    ] = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find the most delay, jitter, loss and outage that the expectations survive."""
    from farstate.cli import terminal
    from farstate.cli.progress import counter
    from farstate.library.margin import margin as find
    from farstate.reports.margin_view import margin_view

    with counter("runs") as tick:
        result = find(
            scenario,
            vary=vary or (),
            link=link or (),
            runs=runs,
            steps=steps,
            seed=seed,
            workers=workers,
            out=out,
            progress=tick,
        )
    if as_json:
        terminal.show_json(result)
    else:
        terminal.show(margin_view(result))
    if out:
        failing = ", ".join(
            path.name for fault in result["margins"] if (path := out / f"fails-{fault}.toml").exists()
        )
        terminal.say(f"Wrote {out / 'report.html'}" + f", and beside it {failing}" * bool(failing))
    if not result["passed"]:
        raise Exit(3)
