"""The summary of a run, for people."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from rich.console import Group, RenderableType
from rich.text import Text

from farstate.reports.wording import counted, duration, each_state, figure, ratio, reasons, spread, table
from farstate.scoring.results import (
    ControlSummary,
    EstimatorSummary,
    LinkSummary,
    Outcome,
    Summary,
    numbers_of,
)
from farstate.scoring.run import finding
from runtime.core import Counts
from runtime.tables.log import LogReport

if TYPE_CHECKING:
    from farstate.offline.smoothing import Smoothing

_ENOUGH_STEPS = 100
_MARGIN, _VAGUE = 0.15, 0.5  # of the NEES
_ONE_DRAW = 9  # three deviations, squared
_APART = 2  # a factor between an RMS error and its claim


def summary_view(
    name: str,
    how: str,
    summary: Summary,
    failures: Sequence[str] | None = None,
    *,
    brief: bool = False,
    broke_off: bool = False,
) -> Group:
    """With `failures` it is for a page, whose reader has not seen those or the warnings go by.

    If `brief`, a verdict on expectations is all that it gives.
    """
    length = f"{counted(summary['steps'], 'step')} of {duration(summary['dt'])}, " if summary["steps"] else ""
    parts: list[RenderableType] = [Text(f"{name}: {length}{how}", style="bold")]
    for trouble in dict.fromkeys(filter(None, [*(failures or ()), summary["runaway"]])):
        parts += ["", Text(f"{'FAILED: ' * bool(failures)}{trouble}", style="bold red")]
    if summary["expectations"]:
        parts += ["", *expectations_view(summary["expectations"], broke_off or bool(failures))]
        if brief:
            return Group(*parts, *_lateness(summary), Text("--details shows the other tables.", style="dim"))
    if failures is not None:
        parts += [Text(f"Warning: {warning}.", style="yellow") for warning in summary["warnings"]]
    estimators = summary["estimators"]
    if estimators:
        parts += ["", _errors(summary), Text(_legend(summary), style="dim")]
    if len(summary["scored_states"]) > 1 and estimators:
        parts += ["", _errors_by_state(summary)]
    if (control := summary["control"]) and control["applied"] is not None:
        parts += ["", _control(control, predicts=bool(estimators))]
        if len(control["tracking_by_name"]) > 1:
            parts.append(
                Text(f"Tracking RMS of each: {each_state(control['tracking_by_name'])}.", style="dim")
            )
    if len(sensors := summary["sensors"]) > 1 or any(each["energy"] for each in sensors.values()):
        parts += ["", _sensors(summary)]
    if any("sent" in counts for counts in summary["links"].values()):
        parts += ["", links_view(summary["links"])]
    receivers: dict[str, EstimatorSummary | LinkSummary] = {**estimators} | {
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


def _sensors(summary: Summary) -> RenderableType:
    has_energy = any(each["energy"] for each in summary["sensors"].values())
    rows = [
        (
            name,
            *("-" if age is None else duration(age) for age in (each["mean_age"], each["peak_age"])),
            *("-" if count is None else f"{count:,}" for count in (each["packets"], each["bytes"])),
            *[figure(each["energy"])] * has_energy,
        )
        for name, each in summary["sensors"].items()
    ]
    return table(("Sensor", "Mean age", "Peak age", "Packets", "Bytes", *["Energy, J"] * has_energy), rows)


def links_view(links: Mapping[str, LinkSummary]) -> RenderableType:
    main = ("sent", "dropped", "delivered", "bytes")
    rows = [
        (
            name,
            *(f"{counts[key]:,}" if key in counts else "-" for key in main),
            reasons({key: count for key, count in counts.items() if key not in (*main, "used")}),
        )
        for name, counts in zip(links, map(numbers_of, links.values()), strict=True)
    ]
    if not any(row[-1] for row in rows):
        return table(("Link", *map(str.title, main)), [row[:-1] for row in rows])
    return table(("Link", *map(str.title, main), "Also"), rows, words=(0, 5))


def source_remark(label: str, source: LogReport | Counts) -> str:
    if "rows" not in source:
        return f"{label}: {reasons(source) or 'no readings'}."
    facts = (
        (source["rows"], counted(source["rows"], "row")),
        (source["empty_steps"], counted(source["empty_steps"], "step") + " without one"),
        (source["rows_sharing_a_step"], f"{source['rows_sharing_a_step']:,} sharing a step"),
        (source["rows_out_of_order"], f"{source['rows_out_of_order']:,} out of order"),
        (source["max_rounding"], f"times rounded by up to {duration(source['max_rounding'])}"),
    )
    return f"{label}: {'; '.join(text for amount, text in facts if amount)}."


def smoothing_remarks(jobs: Sequence["Smoothing"]) -> Iterator[str]:
    for job in jobs:
        yield from (
            f"{job.readings.stream}, " * bool(job.readings.stream) + remark for remark in _smoothed(job)
        )


def _smoothed(job: "Smoothing") -> Iterator[str]:
    if job.readings.log:
        yield source_remark("Log", job.readings.log.report())
    for name, block in job.blocks.items():
        error = "" if (rms := job.rms(name)) is None else f"; RMS error {figure(rms)}"
        error += f" ({each_state(each)})" if len(each := job.rms_by_state(name)) > 1 else ""
        fit = f"NIS {ratio(job.nis[name])}; log-likelihood {block.log_likelihood:,.2f}"
        yield f"{name}: {counted(len(block.x), 'step')}; {fit}{error}."


def _errors(summary: Summary) -> RenderableType:
    rows = [
        (
            name,
            _rms(entry["mse"], entry["mse_error"]),
            _predicted(entry, summary),
            _root(entry["mean_trace"] if entry["mse"] is None else entry["claimed_mse"]),
            ratio(entry["nees"]),
            ratio(entry["nis"]),
            _verdict(entry, summary["steps"]),
        )
        for name, entry in summary["estimators"].items()
    ]
    headings = ("Estimator", "RMS error", "Predicted", "Claimed", "NEES", "NIS", "Covariance")
    return table(headings, rows, words=(0, 6))


def _errors_by_state(summary: Summary) -> RenderableType:
    """Each in its own unit, which the totals mix."""
    rows = [
        (
            name,
            state,
            figure(found["rms"]),
            _root((entry["predicted_by_state"] or {}).get(state)),
            figure(found["claimed_rms"]),
            "-" if found["inside"] is None else f"{found['inside']:.0%}",
        )
        for name, entry in summary["estimators"].items()
        for state, found in entry["by_state"].items()
    ]
    headings = ("Estimator", "State", "RMS error", "Predicted", "Claimed", "In 95% band")
    return table(headings, rows, words=(0, 1), keys=2)


def expectations_view(outcomes: Sequence[Outcome], broke_off: bool) -> list[RenderableType]:
    failing, total = sum(not outcome["holds"] for outcome in outcomes), counted(len(outcomes), "expectation")
    verdict = Text(f"FAILED: {failing} of {total} not met", style="bold red")
    if not failing:
        verdict = (
            Text(f"{total} met until then") if broke_off else Text(f"PASSED: {total} met", style="bold green")
        )
    rows = [(o["name"], "met" if o["holds"] else "NOT MET", o["wanted"], finding(o)) for o in outcomes]
    return [verdict, "", table(("Expectation", "Result", "Wanted", "Worst found"), rows, words=range(4))]


def _control(control: ControlSummary, *, predicts: bool) -> RenderableType:
    cost, error, predicted = control["cost"], control["cost_error"], control["predicted_cost"]
    is_steady = not control["has_set_points"]  # if not, its scatter over time is the script's and no chance
    row = (
        figure(cost) + spread(cost, error if is_steady else None),
        "unstable"
        if control["stable"] is False
        else figure(predicted) + spread(predicted, control["predicted_cost_error"]),
        figure(control["tracking_rms"]),
        f"{control['applied'] or 0:.1%}",
        f"{control['saturated'] or 0:.1%}",
    )
    cells = dict(
        zip(("Control cost", "Predicted", "Tracking RMS", "Inputs applied", "At a limit"), row, strict=True)
    )
    cells = {heading: cell for heading, cell in cells.items() if predicts or cell != "-"}
    return table([*cells], [[*cells.values()]], words=())


def _root(square: float | None) -> str:
    return figure(None if square is None else math.sqrt(max(square, 0)))


def _rms(square: float | None, error: float | None) -> str:
    return _root(square) + spread(square, (error or 0) / 2)


def _predicted(entry: EstimatorSummary, summary: Summary) -> str:
    if entry["stable"] is False:
        return "unstable"
    if entry["mse"] is not None and summary["scored_states"] != summary["states"]:
        return "-"  # it is for all states, and would not compare
    return "<" * entry["predicted_is_bound"] + _rms(entry["predicted_mse"], entry["predicted_mse_error"])


def _verdict(entry: EstimatorSummary, steps: int) -> str:
    """A covariance is honest only if the run is long enough to have shown a fault, and nothing else does."""
    honesty = entry["nis"] if entry["nees"] is None else entry["nees"]
    if entry["status"] == "diverged":
        return "diverged"
    if honesty is None or steps < _ENOUGH_STEPS:
        return "too little data"
    if 2 * entry["stale_steps"] > steps and honesty < _ONE_DRAW:  # the error of an outage is drawn only once
        return "too short to tell"
    chance = 3 * (entry["nees_error"] or math.sqrt(2 / max(entry["used"], 1)))
    if abs(honesty - 1) > min(max(_MARGIN, chance), 1):
        return "cautious" if honesty < 1 else "overconfident"
    ratios = [
        (each["rms"] or 0) / each["claimed_rms"]
        for each in entry["by_state"].values()
        if each["claimed_rms"] and each["inside"] is not None
    ]
    if chance > _VAGUE or abs(honesty - 1) > _MARGIN:
        return "too short to tell"
    if not all(
        1 / _APART < each < _APART for each in ratios
    ):  # one state, or a few steps, may hide in the NEES
        return "see each state"
    return "see the warning" if "noise" in entry["faults"] else "honest"


def _legend(summary: Summary) -> str:
    states = summary["scored_states"]
    error = f"The error is of {', '.join(states)}." if states else "With no truth, the error is unknown."
    return f"{error} Claimed is the estimator's own figure; NEES and NIS are near 1 if that is right."


def _remarks(summary: Summary) -> Iterator[str]:
    for name, sensor in summary["sensors"].items():
        if sensor["source"]:
            yield source_remark(f"Source of {name}", sensor["source"])
        if sensor["heard"] == 0:
            yield f"Nothing was heard from {name}."
        if clock := sensor["clock"]:
            trip = (
                f"round trip {duration(clock['round_trip'])}" if clock["round_trip"] else "seen one way only"
            )
            drift = f"drift {clock['drift_ppm']:+.0f} ppm"
            yield f"Clock of {name}: offset {clock['offset']:+,.4f} s, {drift}, {trip}."
    if summary["controller"] is not None:
        yield source_remark("Outside controller", summary["controller"])
    for event in summary["events"]:
        until = "on" if event["end"] is None else f"to {event['end']:g} s"
        links = ", ".join(event["links"] or ["all links"])
        what = event["fault"] or f"{links} {'cut' if event['cut'] else 'changed'}"
        yield f"From {event['start']:g} s {until}: {what}."
    if summary["changes"]:
        yield "The link was changed during the run, so the predictions do not hold."
    first = next(iter(summary["estimators"].values()), None)
    if exact := [name for name, each in first["by_state"].items() if each["inside"] is None] if first else []:
        yield (
            f"The NEES leaves out {', '.join(exact)}, which the model gives no noise and so takes to be "
            "known."
        )
    notes: dict[str, list[str]] = {}
    for name, entry in summary["estimators"].items():
        for assumption in entry["assumes"]:
            notes.setdefault(assumption, []).append(name)
    yield from (f"Note on {', '.join(names)}: {note}." for note, names in notes.items())
    yield from _lateness(summary)


def _lateness(summary: Summary) -> Iterator[str]:
    things = {"sensor": "sample", "channel": "packet", "estimator": "tick"}
    late = [
        f"{counted(timing['late'], thing)} (by up to {duration(timing['worst_lateness'])})"
        for node, thing in things.items()
        if (timing := summary["timing"].get(node)) and timing["late"]
    ]
    if late:
        yield f"Late on this machine, and caught up: {', '.join(late)}."
