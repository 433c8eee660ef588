"""The summary of a run, for people."""

import math
from collections.abc import Iterator, Mapping

from rich.console import Group, RenderableType
from rich.text import Text

from farstate.cli.figures import counted, duration, figure, ratio, reasons, table
from runtime.core import Report

_ENOUGH_STEPS = 100
_HONEST = (2 / 3, 3 / 2)


def summary_view(title: str, summary: Report) -> RenderableType:
    parts: list[RenderableType] = [Text(title, style="bold")]
    estimators = summary["estimators"]
    if estimators:
        parts += ["", _errors(summary), Text(_legend(summary), style="dim")]
    if summary["links"]:
        parts += ["", links_view(summary["links"])]
    receivers = estimators | {
        f"{name} link": counts for name, counts in summary["links"].items() if "rejected" in counts
    }
    if receivers:
        rows = [
            (name, f"{entry['used']:,}", reasons(entry["rejected"]) or "none")
            for name, entry in receivers.items()
        ]
        parts += ["", table(("Packets of", "Used", "Rejected"), rows, words=(0, 2))]
    if remarks := list(_remarks(summary)):
        parts += ["", *remarks]
    return Group(*parts)


def links_view(links: Mapping[str, Report]) -> RenderableType:
    main = ("sent", "dropped", "delivered", "bytes")
    rows = [
        (
            name,
            *(f"{counts[key]:,}" if key in counts else "-" for key in main),
            reasons({key: count for key, count in counts.items() if key not in (*main, "used", "rejected")}),
        )
        for name, counts in links.items()
    ]
    if not any(row[-1] for row in rows):
        return table(("Link", *map(str.title, main)), [row[:-1] for row in rows])
    return table(("Link", *map(str.title, main), "Also"), rows, words=(0, 5))


def source_remark(source: Report) -> str:
    facts = {
        "rows": counted(source["rows"], "row"),
        "empty_steps": counted(source["empty_steps"], "step") + " without one",
        "rows_sharing_a_step": f"{source['rows_sharing_a_step']:,} sharing a step",
        "rows_out_of_order": f"{source['rows_out_of_order']:,} out of order",
        "max_rounding": f"times rounded by up to {duration(source['max_rounding'])}",
    }
    return f"Log: {'; '.join(text for key, text in facts.items() if source[key])}."


def _errors(summary: Report) -> RenderableType:
    rows = []
    for name, entry in summary["estimators"].items():
        claimed = entry["mean_trace"] if entry["mse"] is None else entry["claimed_mse"]
        errors = (entry["rms"], None if claimed is None else math.sqrt(max(claimed, 0)))
        rows.append(
            (
                name,
                *map(figure, errors),
                ratio(entry["nees"]),
                ratio(entry["nis"]),
                _verdict(entry, summary["steps"]),
            )
        )
    return table(("Estimator", "RMS error", "Claimed", "NEES", "NIS", "Covariance"), rows, words=(0, 5))


def _verdict(entry: Report, steps: int) -> str:
    honesty = entry["nis"] if entry["nees"] is None else entry["nees"]
    if entry["status"] == "diverged":
        return "diverged"
    if honesty is None or steps < _ENOUGH_STEPS:
        return "too little data"
    return "cautious" if honesty < _HONEST[0] else "overconfident" if honesty > _HONEST[1] else "honest"


def _legend(summary: Report) -> str:
    states = summary["scored_states"]
    error = f"Error is over {', '.join(states)}." if states else "With no truth, the error is unknown."
    return f"{error} NEES and NIS are 1 when the covariance is honest."


def _remarks(summary: Report) -> Iterator[str]:
    if summary["source"]:
        yield source_remark(summary["source"])
    things = {"sensor": "sample", "channel": "packet", "estimator": "tick"}
    late = [
        f"{counted(timing['late'], thing)} (by up to {duration(timing['worst_lateness'])})"
        for node, thing in things.items()
        if (timing := summary["timing"].get(node)) and timing["late"]
    ]
    if late:
        yield f"Late on this machine, and caught up: {', '.join(late)}."
