"""What each command writes under --out. Figure modules are loaded only when they are needed."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from rich.console import Group
from rich.text import Text

from farstate.experiments.results import Comparison
from farstate.margins.results import Margins
from farstate.prediction.results import Axis, Design, curve
from farstate.reports.compare_view import latex_table
from farstate.reports.learn_view import learn_remarks
from farstate.reports.page import write_report
from farstate.reports.run_view import smoothing_remarks
from farstate.scenario.document import value_text
from farstate.scenario.scenario import Scenario
from farstate.scoring.history import FATES, History
from farstate.scoring.results import Outcome
from runtime.files.folder import write_json, writing
from runtime.tables.writer import as_text, csv_line

if TYPE_CHECKING:
    from farstate.learning.learn import Learning
    from farstate.offline.smoothing import Smoothing
    from farstate.reports.drawing import Drawing

_STREAMS_DRAWN = 4


def write_run(
    folder: Path, view: Group, scenario: Scenario, history: History, outcomes: Sequence[Outcome]
) -> str:
    def draw() -> Iterable["Drawing"]:
        from farstate.reports.run_figures import run_figures

        return run_figures(scenario, history, outcomes)

    rows = [
        {"first_step": place * history.bin_steps} | dict(zip(FATES, map(int, counts), strict=True))
        for place, counts in enumerate(history.fates().T)
    ]
    _write_table(folder / "packets.csv", rows)
    return write_report(folder, view, draw)


def write_smoothed(folder: Path, title: str, jobs: Sequence["Smoothing"]) -> str:
    def draw() -> Iterable["Drawing"]:
        from farstate.reports.smooth_figures import smooth_figures

        return (
            drawing
            for place, job in enumerate(jobs[:_STREAMS_DRAWN])
            for drawing in smooth_figures(job, place)
        )

    return write_report(
        folder, Group(Text(f"{title}, smoothed"), *smoothing_remarks(jobs), *jobs[0].readings.doubts), draw
    )


def write_learnt(folder: Path, title: str, job: "Learning") -> str:
    def draw() -> Iterable["Drawing"]:
        from farstate.reports.learn_figures import learn_figures

        return learn_figures(job)

    write_json(folder / "learnt.json", job.result)
    notes = [Text(f"Note: {note}.", style="yellow") for note in job.result["notes"]]
    return write_report(folder, Group(Text(f"Learnt from {title}"), *learn_remarks(job.result), *notes), draw)


def write_design(folder: Path, view: Group, report: Design) -> str:
    def draw() -> Iterable["Drawing"]:
        from farstate.reports.design_figures import design_figures

        return design_figures(report)

    write_json(folder / "design.json", report)
    for along in get_args(Axis):
        entries = report["estimators"].items()
        rows = [{"estimator": name, **point} for name, entry in entries for point in curve(entry, along)]
        _write_table(folder / f"error_by_{along}.csv", rows)
    return write_report(folder, view, draw)


def write_comparison(folder: Path, view: Group, result: Comparison, labels: Mapping[str, str]) -> str:
    def draw() -> Iterable["Drawing"]:
        from farstate.reports.compare_figures import compare_figures

        return compare_figures(result, labels)

    rows = result["results"]
    swept = dict.fromkeys(key for row in rows for key in row["sweep"])
    flat = [
        {"variant": None, "estimator": None}
        | swept
        | {key: value_text(value) for key, value in row["sweep"].items()}
        | {
            key: value
            for key, value in row.items()
            if not isinstance(value, dict | list) and key != "baseline"
        }
        | {
            f"metrics.{name}{'' if end == 'mean' else f'_{end}'}": value
            for name, each in row["metrics"].items()
            for end, value in each.items()
        }
        for row in rows
    ]
    write_json(folder / "results.json", result)
    _write_table(folder / "results.csv", flat)
    with writing(path := folder / "results.tex"):
        path.write_text(latex_table(result, labels), encoding="utf-8")
    return write_report(folder, view, draw)


def write_margins(folder: Path, view: Group, result: Margins) -> str:
    def draw() -> Iterable["Drawing"]:
        from farstate.reports.margin_figures import margin_figures

        return margin_figures(result)

    write_json(folder / "margins.json", result)
    rows = [
        {"fault": fault, **each} for fault, margin in result["margins"].items() for each in margin["tried"]
    ]
    _write_table(folder / "margins.csv", rows)
    return write_report(folder, view, draw)


def _write_table(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    header = list(dict.fromkeys(key for row in rows for key in row))
    with writing(path):
        if rows:
            lines: list[Sequence[object]] = [header, *([row.get(key) for key in header] for row in rows)]
            path.write_bytes(b"".join(csv_line(map(as_text, line)) for line in lines))
        else:
            path.unlink(missing_ok=True)
