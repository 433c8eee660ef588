"""A report: the view that the terminal shows, as HTML, and then its figures."""

import base64
import re
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from farstate import __version__
from runtime.extras import missing
from runtime.files.folder import writing

if TYPE_CHECKING:
    from farstate.reports.drawing import Drawing

REPORT_FILE = "report.html"

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem; overflow-wrap: anywhere }
h2 { font-size: 1rem; margin: 1.4rem 0 .2rem }
p { margin: .4rem 0 }
section { margin-left: 1.2rem }
.table { overflow-x: auto; margin: 1.2rem 0 .6rem }
table { border-collapse: collapse; font-size: .9rem;
        font-variant-numeric: tabular-nums; border-block: 1.5px solid }
th { border-bottom: 1px solid; vertical-align: bottom; white-space: pre-line }
td.right { white-space: nowrap }
th, td { padding: .2rem .45rem }
.red, .green, .yellow { padding: .4rem .7rem; border-left: 4px solid }
.red { background: #ffebe9; border-color: #b2182b; font-weight: 600 }
.green { background: #dafbe1; border-color: #009e73; font-weight: 600 }
.yellow { background: #fff8c5; border-color: #e69f00 }
.left { text-align: left } .right { text-align: right }
figure { margin: 2.5rem 0 } img { width: 100%; max-width: 52rem }
figcaption, footer { color: #57606a; font-size: .9rem }
"""


def write_report(folder: Path, view: Group, draw: Callable[[], Iterable["Drawing"]]) -> str:
    """`draw` is called only if matplotlib is there. Returns a line for the user."""
    title, *rest = view.renderables
    problem = missing("matplotlib", "lab", "drawing figures")
    with writing(folder):
        _remove_earlier_figures(folder)
        parts = [*map(_html, rest), *([_html(problem)] if problem else _figures(folder, [*draw()]))]
        (folder / REPORT_FILE).write_text(
            '<!doctype html>\n<html lang="en"><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{escape(str(title))}</title>\n<style>{_STYLE}</style>\n<h1>{escape(str(title))}</h1>\n"
            + "\n".join(filter(None, parts))
            + f"\n<footer>farstate {__version__}</footer></html>\n",
            encoding="utf-8",
            errors="replace",
        )
    return f"Wrote {folder / REPORT_FILE}" + (f", but {problem}" if problem else "")


def _remove_earlier_figures(folder: Path) -> None:
    if (earlier := folder / REPORT_FILE).is_file():
        for name in re.findall(
            r"\(([a-z0-9_-]+)\.svg, \.pdf, \.png\)</figcaption>", earlier.read_text(errors="replace")
        ):
            for suffix in ("svg", "pdf", "png"):
                (folder / f"{name}.{suffix}").unlink(missing_ok=True)


def _html(part: RenderableType) -> str:
    if isinstance(part, Group):
        return "\n".join(map(_html, part.renderables))
    if isinstance(part, Padding):
        return f"<section>{_html(part.renderable)}</section>"
    if isinstance(part, Text) and (colour := str(part.style).rpartition(" ")[2]) in (
        "red",
        "green",
        "yellow",
    ):
        return f'<p class="{colour}">{escape(str(part))}</p>'
    if isinstance(part, Text) and (part.style == "bold" or part.spans):
        return f"<h2>{escape(str(part))}</h2>"
    if not isinstance(part, Table):
        return f"<p>{escape(str(part))}</p>" if str(part) else ""

    def row(tag: str, cells: Iterable[object]) -> str:
        pairs = zip(part.columns, cells, strict=True)
        return "<tr>" + "".join(
            f'<{tag} class="{c.justify}">{escape(str(text))}</{tag}>' for c, text in pairs
        )

    rows = [row("td", cells) for cells in zip(*(column.cells for column in part.columns), strict=True)]
    return "\n".join(
        ['<div class="table"><table>', row("th", (c.header for c in part.columns)), *rows, "</table></div>"]
    )


def _figures(folder: Path, drawings: Sequence["Drawing"]) -> list[str]:
    from farstate.reports.drawing import save

    save(drawings, folder)
    return [_figure(folder, drawing) for drawing in drawings]


def _figure(folder: Path, drawing: "Drawing") -> str:
    svg = base64.b64encode((folder / f"{drawing.name}.svg").read_bytes()).decode()
    caption = escape(drawing.caption)
    return (
        f'<figure><img alt="{caption}" src="data:image/svg+xml;base64,{svg}">'
        f"<figcaption>{caption} ({drawing.name}.svg, .pdf, .png)</figcaption></figure>"
    )
