"""Commands that work out a design or a model."""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from farstate.cli import options
from farstate.library import calls


def design(
    scenario: options.ScenarioFile,
    out: options.Out = None,
    as_json: options.Json = False,
    precision: Annotated[
        float | None,
        Option(metavar="SHARE", help="Simulate until each standard error is this share, as 0.005."),
    ] = None,
) -> None:
    """Give stability, gains and predicted error, without running."""
    from farstate.cli import terminal
    from farstate.cli.progress import bar
    from farstate.reports.design_view import design_view
    from runtime.files.folder import make_folder

    terminal.show_library_warnings()
    with bar("percent", 100) as show:
        report = calls.design(scenario, progress=lambda share: show(round(100 * share)), precision=precision)
    view = design_view(scenario.name, report)
    if out:
        make_folder(out)
    if as_json:
        terminal.show_json(report)
    else:
        terminal.show(view)
    if out:
        from farstate.reports.files import write_design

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


class Noise(StrEnum):
    robust = "robust"
    white = "white"


def learn(
    log: Annotated[Path, Argument(metavar="LOG", help="A log or a recording.")],
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="Keep this scenario's model, and learn its Q and R.")
    ] = None,
    time: Annotated[str | None, Option(metavar="NAME", help="The time column.")] = None,
    outputs: Annotated[str | None, Option(metavar="A,B", help="The columns to estimate.")] = None,
    inputs: Annotated[str | None, Option(metavar="A,B", help="The columns that drive the plant.")] = None,
    dt: Annotated[str | None, Option(metavar="TIME", help="The step, such as 0.1 or 100ms.")] = None,
    order: Annotated[int | None, Option(metavar="N", help="Fit a state-space model of N states.")] = None,
    where: Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Use only these rows.")] = None,
    noise: Annotated[Noise, Option(help="white is plain maximum likelihood.")] = Noise.robust,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="Fit the band to this log of a reference instrument.")
    ] = None,
    check: Annotated[Path | None, Option(metavar="LOG", help="Try the model on this second log.")] = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Learn a model, or just its Q and R, from a log. It is printed as a scenario."""
    from farstate.cli import terminal
    from farstate.cli.progress import counter
    from farstate.learning.writing import with_source
    from farstate.reports.learn_view import learn_remarks
    from runtime.files.mcap.reader import is_recording

    chosen = {name: value for name, _, value in (each.partition("=") for each in where or ())}
    with counter("models tried") as tick:
        found = calls.learn(
            log,
            scenario,
            time=time,
            outputs=outputs or (),
            inputs=inputs or (),
            dt=dt,
            order=order,
            where=chosen,
            noise="white" if noise == Noise.white else "robust",
            out=out,
            progress=tick,
            truth=truth,
            check=check,
        )
    if as_json:
        terminal.show_json(found)
        return
    is_new = scenario is None and not is_recording(log)
    sys.stdout.buffer.write(
        (with_source(found["toml"], _from_output(log)) if is_new else found["toml"]).encode()
    )
    sys.stdout.flush()
    for remark in learn_remarks(found):
        terminal.say(remark)
    for note in found["notes"]:
        terminal.warn(note)
    if out:
        terminal.say(f"Wrote {out / 'report.html'}")


def _from_output(log: Path) -> Path:
    """As seen from the file that standard output goes to, if it goes to one and the system tells which."""
    output = Path(os.path.realpath("/dev/stdout"))
    if not output.is_file() or output.parent == Path("/dev/fd"):
        return log
    is_apart = log.resolve().parts[:2] != output.parts[:2]
    if is_apart or (log.is_absolute() and not log.resolve().is_relative_to(output.parent)):
        return log.absolute()
    return Path(os.path.relpath(log.resolve(), output.parent))
