"""The commands, and the exit status of each way that they can end."""

from typing import Annotated

import typer

from farstate import __version__
from farstate.cli import compare, estimates, export, fleet, margin, nodes, offline, run
from runtime.errors import InputError, RunError
from runtime.estimation.choice import kernels_wanted

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (run.demo, run.init, run.run, nodes.sensor, nodes.channel, nodes.estimator, offline.design):
    app.command()(command)
app.command()(fleet.fleet)
app.command("filter")(estimates.filter_log)
app.command()(estimates.smooth)
app.command()(estimates.replay)
app.command()(offline.fit)
app.command()(offline.learn)
app.command()(compare.compare)
app.command()(margin.margin)
app.command()(export.export)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"farstate {__version__}, with {kernels_wanted()} kernels")
        raise typer.Exit


@app.callback()
def _farstate(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Real-time state estimation over lossy, delaying networks. Start with `farstate demo`."""


def run_command() -> int:
    try:
        app(prog_name="farstate")
    except (InputError, RunError) as error:
        from farstate.cli import terminal

        terminal.complain(str(error))
        return 2 if isinstance(error, InputError) else 1
    return 0
