"""Standard output and standard error. Markup is off everywhere, so users' names and paths stay text."""

import contextlib
import json
import sys

from rich.console import Console, RenderableType
from rich.text import Text

from runtime.core import Report

results = Console(markup=False, highlight=False, emoji=False)
log = Console(stderr=True, markup=False, highlight=False, emoji=False)


def printable(text: str) -> str:
    """With control characters spelled out, so that none can start a line or steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def say(text: str, label: str = "", style: str = "") -> None:
    """One line to standard error, never folded, so that it can be searched for."""
    with contextlib.suppress(OSError):  # the terminal has gone; the run must still end in good order
        log.print(Text.assemble((label, style), printable(text)), soft_wrap=True)


def warn(text: str) -> None:
    say(text, "warning: ", "yellow")


def complain(text: str) -> None:
    say(text, "error: ", "bold red")


def show(renderable: RenderableType, console: Console = results) -> None:
    if not console.is_terminal:
        console.width = max(console.width, 110)
    console.print(renderable)


def show_json(report: Report) -> None:
    sys.stdout.write(json.dumps(report, indent=2, allow_nan=False) + "\n")
