"""The summary of a run: the nodes' own counts and the scores, put together."""

from collections.abc import Mapping

from farstate.assembly import CHANNEL, ESTIMATOR, SENSOR
from farstate.scenario import Scenario
from farstate.scoring import Scoreboard
from runtime.core import DATA, Report


def summarise(
    scenario: Scenario, reports: Mapping[str, Report], board: Scoreboard, verdicts: Mapping[str, Report]
) -> Report:
    """`reports` is by node, and may lack any of them."""
    estimator = reports.get(ESTIMATOR, {})
    estimators = {
        name: board.scores[name].report() | _predicted(verdicts.get(name, {})) | counts
        for name, counts in estimator.get("estimators", {}).items()
    }
    return {
        "steps": estimator.get("steps", reports.get(SENSOR, {}).get("steps", 0)),
        "late_ticks": estimator.get("late", 0),
        "dt": scenario.model.dt,
        "seed": scenario.settings.seed,
        "timing": {
            node: {"late": report["late"], "worst_lateness": report["worst_lateness"]}
            for node, report in reports.items()
        },
        "source": reports.get(SENSOR, {}).get("source") or None,
        "links": {
            name: counts
            for name, counts in link_counts(reports).items()
            if name in scenario.links or any(counts.values())
        },
        "states": list(scenario.model.states),
        "scored_states": board.scored_states,
        "estimators": estimators,
    }


def _predicted(verdict: Report) -> Report:
    blank: Report = {"stable": None, "predicted_mse": None, "predicted_is_bound": False, "assumes": []}
    return {key: verdict.get(key, default) for key, default in blank.items()}


def link_counts(reports: Mapping[str, Report]) -> dict[str, Report]:
    """For each link: what the emulator did, what the sockets lost, and what the receiver made of the rest."""
    links = {name: dict(counts) for name, counts in reports.get(CHANNEL, {}).get("links", {}).items()}
    for report in reports.values():
        for name, sent in report.get("sent", {}).items():
            links.setdefault(name, {}).setdefault("sent", sent)
        if report.get("retransmitted"):
            links[DATA]["retransmitted"] = report["retransmitted"]
        for name, losses in report.get("sockets", {}).items():
            counts = links.setdefault(name, {})
            for key, count in losses.items():
                counts[key] = counts.get(key, 0) + count
        for name, fates in report.get("fates", {}).items():
            if fates:
                rejected = {fate: count for fate, count in fates.items() if fate != "used"}
                links.setdefault(name, {}).update(used=fates.get("used", 0), rejected=rejected)
    return links
