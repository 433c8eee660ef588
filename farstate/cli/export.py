"""`export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from farstate.cli import options
from farstate.library import calls


def export(
    scenario: options.ScenarioFile,
    out: Annotated[Path, Option(metavar="DIR", help="Write the files to this folder.", show_default=False)],
    name: Annotated[str | None, Option(metavar="SENSOR", help="Which of several sensors.")] = None,
    estimator: Annotated[
        str | None, Option(metavar="NAME", help="Export only this estimator, and no sensor.")
    ] = None,
    doubles: Annotated[bool, Option("--doubles", help="Use doubles in place of floats.")] = False,
    prefix: Annotated[
        str, Option(metavar="WORD", help="The start of every name in the headers.")
    ] = "farstate",
    as_json: options.Json = False,
) -> None:
    """Write the sensor, and any fixed-gain estimators, as C for a microcontroller."""
    from farstate.cli import terminal

    terminal.show_library_warnings()
    result = calls.export(scenario, out, name=name, estimator=estimator, doubles=doubles, prefix=prefix)
    if as_json:
        terminal.show_json(result)
        return
    terminal.say(f"Wrote {', '.join(result['files'])} in {out}.")
    if result["packet_bytes"]:
        terminal.say(f"A usual packet has {result['packet_bytes']} bytes.")
    if limits := result["float_limits"]:
        within = ", ".join(f"{name} within ±{most:.2g}" for name, most in limits.items())
        terminal.say(f"Floats cost under 1% of the error with {within}.")
