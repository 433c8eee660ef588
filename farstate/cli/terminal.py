"""Standard output and standard error. Markup is off everywhere, so users' names and paths stay text."""

import contextlib
import json
import logging
import sys
from collections.abc import Mapping

from rich.console import Console, RenderableType
from rich.text import Text

from farstate.reports.wording import printable

results = Console(markup=False, highlight=False, emoji=False)
log = Console(stderr=True, markup=False, highlight=False, emoji=False)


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


def show_json(report: Mapping[str, object]) -> None:
    sys.stdout.write(json.dumps(report, indent=2, allow_nan=False) + "\n")


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


def show_library_warnings() -> None:
    logger = logging.getLogger("farstate")
    logger.handlers, logger.propagate = [_Warnings(logging.WARNING)], False
