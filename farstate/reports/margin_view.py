"""The result of `farstate margin`, for people."""

from rich.console import Group, RenderableType
from rich.text import Text

from farstate.margins.results import Margins
from farstate.reports.run_view import expectations_view
from farstate.reports.wording import counted, duration, table


def amount(fault: str, level: float) -> str:
    return f"{level:.0%}" if fault == "loss" else duration(level) if level else "0"


def margin_view(result: Margins) -> Group:
    links, margins = " and ".join(result["links"]), result["margins"]
    parts: list[RenderableType] = [
        Text(f"{result['scenario']}: margins, from {counted(result['total_runs'], 'run')}", style="bold"),
        "",
    ]
    if (first := next(iter(margins.values())))["passes"] is None:
        verdict = (
            f"FAILED: it has no margin. With no fault added and seed {first['seed']}, it misses: "
            f"{first['failure']}"
        )
        return Group(*parts, Text(verdict, style="bold red"))
    if result["expectations"]:
        parts += [*expectations_view(result["expectations"], broke_off=False), ""]
    if unlucky := result["failing_seeds"]:
        seeds = f"seed{'s' * (len(unlucky) > 1)} {', '.join(map(str, unlucky))}"
        caution = (
            f"With no fault added, it already fails in {len(unlucky)} of {result['runs']} runs ({seeds}). "
            "These margins are of the others."
        )
        parts += [Text(caution, style="bold yellow"), ""]
    rows = [
        (
            fault,
            amount(fault, each["passes"] or 0),
            "none found"
            if each["fails"] is None
            else amount(fault, each["fails"])
            + ("" if (at := each.get("at")) is None else f", from {at:g} s"),
            "" if each["seed"] is None else str(each["seed"]),
            each["failure"] or "",
        )
        for fault, each in margins.items()
    ]
    each_link = f"each of {links}" if len(result["links"]) > 1 else links
    sure = (
        f"Each fault is added to {each_link}, one fault at a time. At the level that passes, "
        f"{result['runs'] - len(unlucky)} of {counted(result['runs'], 'run')} did, so with 95% confidence "
        f"at least {int(100 * result['least_share'])}% of runs do; --runs tightens that."
    )
    sure += " An outage was tried at many moments, but not at all of them." * ("outage" in margins)
    return Group(
        *parts,
        table(("Fault", "Passes", "Fails", "Seed", "What fails"), rows, words=(0, 2, 4)),
        "",
        Text(sure, style="dim"),
    )
