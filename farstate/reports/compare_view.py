"""The result of `farstate compare`, for people."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from farstate.experiments.results import Comparison, Row, figure_of
from farstate.reports.latex import tabular
from farstate.reports.wording import counted, duration, figure, spread, table
from farstate.scenario.document import value_text

Column = tuple[str, Callable[[Row], str]]

_FAILING = "But some of its runs fail an expectation; min = { passed = 0.5 } under [choose] sets a limit."


def latex_table(result: Comparison, labels: Mapping[str, str]) -> str:
    columns, words, _ = _columns(result, labels)
    cells = [[cell(row) for _, cell in columns] for row in result["results"]]
    return tabular([heading for heading, _ in columns], cells, range(words))


def _columns(result: Comparison, labels: Mapping[str, str]) -> tuple[list[Column], int, int]:
    """With how many at the left are words, and how many say which row it is."""
    rows = result["results"]
    words: list[Column] = [
        (key.title(), operator.itemgetter(key))
        for key in ("variant", "estimator")
        if len({row.get(key) for row in rows}) > 1
    ]
    swept = dict.fromkeys(key for row in rows for key in row["sweep"])
    columns: list[Column] = [
        *words,
        *((labels.get(key, key), functools.partial(_swept, key)) for key in swept),
        ("MSE", lambda row: "failed" if row["failed_runs"] else _spread(row, "mse")),
        ("Difference", lambda row: _spread(row, "difference", "+")),
        ("Predicted", _predicted),
        ("Error\np99", lambda row: figure(row["error_p99"])),
        ("Age", lambda row: "-" if row["age"] is None else duration(row["age"])),
        ("Packets\na second", lambda row: figure(row["packets_per_second"])),
        ("Bytes\na second", lambda row: figure(row["bytes_per_second"])),
    ]
    if any("within_bound" in row for row in rows):
        columns[-7:-2] = [
            columns[-7],
            ("Within\nbound", lambda row: figure(row.get("within_bound"))),
            ("Predicted", _range),
        ]
    if any(row["cost"] is not None for row in rows):
        costs: list[Column] = [
            ("Cost", lambda row: _spread(row, "cost")),
            (
                "Predicted\ncost",
                lambda row: (
                    figure(row["predicted_cost"])
                    + spread(row["predicted_cost"], 1.96 * (row["predicted_cost_error"] or 0))
                ),
            ),
        ]
        first = len(words) + len(swept)
        if result["score"] == "cost":  # it leads, and the estimator's own prediction makes way
            mse, difference = columns[first : first + 2]
            columns[first:-2] = [costs[0], difference, costs[1], mse]
        else:
            columns[-2:-2] = costs[:1]
    if any(row["passed"] is not None for row in rows):
        columns.insert(
            -2, ("Runs that\npass", lambda row: "-" if row["passed"] is None else f"{row['passed']:.0%}")
        )
    if any(row["energy"] is not None for row in rows):
        columns.append(("Energy,\nJ", lambda row: figure(row["energy"])))
    headings, keys = [heading for heading, _ in columns], len(words) + len(swept)
    if "Age" in headings and any(len(row["sensors"]) > 1 for row in rows):
        peak = "Peak age", lambda row: "-" if row["peak_age"] is None else duration(row["peak_age"])
        columns.insert(headings.index("Age") + 1, peak)
    if "Difference" in headings and len(_baselines(rows)) > 1:
        columns.insert(headings.index("Difference") + 1, ("From", lambda row: _baseline(row, rows)))
    columns += [(name, functools.partial(_metric, name)) for name in rows[0]["metrics"]]
    if not any(row["estimator"] for row in rows):
        columns[keys:] = [
            each for each in columns[keys:] if any(each[1](row) not in ("-", "failed") for row in rows)
        ]
    return columns, len(words), keys


def compare_view(result: Comparison, labels: Mapping[str, str]) -> Group:
    rows, (columns, words, keys) = result["results"], _columns(result, labels)
    is_bare, baselines = not any(row["estimator"] for row in rows), _baselines(rows)
    cells = [[cell(row) for _, cell in columns] for row in rows]
    how = "over real sockets" if result["live"] else "on the virtual clock"
    skipped = f", from step {result['warm_up']}" * bool(result["warm_up"])
    of_what = " in cost" * (result["score"] == "cost")
    legend = f"± is a 95% interval{skipped}."
    if baselines:
        whence = "the row named beside each" if len(baselines) > 1 else baselines.pop()
        legend += f" Differences{of_what} are from {whence}, paired run by run."
    if is_bare and all(row["cost"] is None for row in rows):
        legend = "Every variant meets the same noise and losses."
    if any(row["assumes"] and row["predicted_mse"] for row in rows):
        legend += " A prediction in brackets rests on an assumption, which a note below names."
    return Group(
        Text(f"{result['title']}: {counted(result['runs'], 'run')} of each, {how}", style="bold"),
        *_choice(result, labels),
        "",
        table([heading for heading, _ in columns], cells, words=range(words), keys=keys),
        Text(legend, style="dim"),
        *_by_state(rows, columns[:keys], words),
        "",
        f"The first run has seed {result['seed']}.",
        *(f"Unless a variant or the sweep changes it, {link}." for link in result["links"]),
        *_notes(result),
    )


def _baseline(row: Row, rows: Sequence[Row]) -> str:
    """In words. A variant's own sweep is at its first point."""
    if not (label := row["baseline"]):
        return ""
    own = [other for other in rows if other["variant"] == label["variant"]]
    several = len({other["estimator"] for other in own}) > 1
    names = [label["variant"]] * (len(own) < len(rows) or not several) + [label["estimator"]] * several
    apart = [key for key in own[0]["sweep"] if any(key not in other["sweep"] for other in rows)]
    return ", ".join([*names, *(f"{key} = {value_text(own[0]['sweep'][key])}" for key in apart)])


def _baselines(rows: Sequence[Row]) -> set[str]:
    distinct = {str(row["baseline"]): row for row in rows if row["baseline"]}
    return {_baseline(row, rows) for row in distinct.values()}


def _metric(name: str, row: Row) -> str:
    return _with_interval(row["metrics"][name]["mean"], row["metrics"][name]["high"])


def _by_state(rows: Sequence[Row], keys: Sequence[Column], words: int) -> list[RenderableType]:
    """The MSE adds up the states, whatever their units."""
    states = [*dict.fromkeys(state for row in rows for state in row["rms_by_state"])]
    cells = [
        [*(cell(row) for _, cell in keys), *(figure(row["rms_by_state"].get(state)) for state in states)]
        for row in rows
    ]
    headings = [*(heading for heading, _ in keys), *(f"RMS of\n{state}" for state in states)]
    return ["", table(headings, cells, words=range(words), keys=len(keys))] if len(states) > 1 else []


def _choice(result: Comparison, labels: Mapping[str, str]) -> list[RenderableType]:
    if not (choosing := result["choose"]):
        return []
    limits = [
        f"{key} {words} {limit:g}"
        for words, each in (("at most", choosing["max"]), ("at least", choosing["min"]))
        for key, limit in each.items()
    ]
    wanted = f"{' and '.join(limits)}, with 95% confidence" if limits else "a result"
    if (row := result["choice"]) is None:
        share = choosing["min"].get("passed", 0)
        runs = math.ceil(math.log(0.025) / math.log(share)) if 0 < share < 1 else math.inf if share else 0
        hint = f" Showing that share takes at least {runs:,} runs." * (result["runs"] < runs < math.inf)
        hint += " No number of runs can show a share of 1." * (runs == math.inf)
        return ["", Text(f"No choice: no variant has {wanted}.{hint}", style="bold red")]
    point = "".join(f", {labels.get(key, key)} = {value_text(value)}" for key, value in row["sweep"].items())
    several = (
        len({other["estimator"] for other in result["results"] if other["variant"] == row["variant"]}) > 1
    )
    name = row["variant"] + f", {row['estimator']}" * several + point
    return [
        "",
        Text(
            f"Choice: {name}. It has the least {choosing['minimise']} of those with {wanted}.",
            style="bold green",
        ),
        *[Text(_FAILING, style="yellow")] * (figure_of(row, "passed") not in (None, 1)),
    ]


def _swept(key: str, row: Row) -> str:
    return value_text(row["sweep"].get(key, ""))


def _spread(row: Row, key: str, sign: str = "") -> str:
    return _with_interval(figure_of(row, key), figure_of(row, f"{key}_high"), sign)


def _with_interval(value: float | None, high: float | None, sign: str = "") -> str:
    """To the second digit of its uncertainty."""
    if value is None or high is None:
        return figure(value)
    if not 1e-6 < (half := high - value) < 1e6:
        return figure(value) + f" ± {half:.2g}" * (half > 0)
    places = max(1 - math.floor(math.log10(half)), 0)
    return f"{value:{sign},.{places}f} ± {half:,.{places}f}"


def _predicted(row: Row) -> str:
    if row["predicted_mse"] is None:
        return "unstable" if row["stable"] is False else "-"
    text = (
        "<" * bool(row["predicted_is_bound"])
        + figure(row["predicted_mse"])
        + spread(row["predicted_mse"], 1.96 * (row["predicted_mse_error"] or 0))
    )
    return f"({text})" if row["assumes"] else text


def _range(row: Row) -> str:
    if "within_bound" not in row:
        return "-"
    return f"{figure(row['predicted_within_low'])} to {figure(row['predicted_within_high'])}"


def _notes(result: Comparison) -> Sequence[str]:
    rows, about = result["results"], dict[str, dict[str, None]]()
    several = len({row["variant"] for row in rows}) > 1
    for row in rows:
        for note in filter(None, [*row["assumes"], *row["notes"], row["failure"]]):
            about.setdefault(note, {})[row["variant"] if several else row["estimator"] or row["variant"]] = (
                None
            )
    notes = [f"Note on {', '.join(names)}: {note}." for note, names in about.items()]
    notes += [f"Note: {note}." for note in result["notes"]]
    if late := sum({(row["variant"], str(row["sweep"])): row["late_ticks"] or 0 for row in rows}.values()):
        notes.append(f"Late on this machine, and caught up: {counted(late, 'tick')}.")
    return ["", *notes] if notes else []
