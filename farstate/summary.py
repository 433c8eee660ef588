"""The summary of a run: the nodes' own counts and the scores, put together."""

from collections.abc import Mapping

from farstate.assembly import CHANNEL, ESTIMATOR, SENSOR
from farstate.scenario import Scenario
from farstate.scoring import Scoreboard
from runtime.core import DATA, DATA_ACK, POLL, READING, Report, kind_of, sensor_of


def summarise(
    scenario: Scenario,
    reports: Mapping[str, Report],
    board: Scoreboard,
    verdicts: Mapping[str, Report],
    final: bool = True,
) -> Report:
    """`reports` is by node, and may lack any of them."""
    estimator, sensor = reports.get(ESTIMATOR, {}), reports.get(SENSOR, {})
    scores = board.report(final=final)
    estimators = {
        name: scores[name] | _predicted(verdicts.get(name, {})) | counts
        for name, counts in estimator.get("estimators", {}).items()
    }
    sensors = {
        entry.name: {"source": None, "heard": None, "age": None, "clock": None}
        | sensor.get("sensors", {}).get(entry.name, {})
        | estimator.get("sensors", {}).get(entry.name, {})
        for entry in scenario.sensors
    }
    links = {
        name: counts
        for name, counts in link_counts(reports).items()
        if name in scenario.links or any(counts.values())
    }
    return {
        "steps": estimator.get("steps", sensor.get("steps", 0)),
        "late_ticks": estimator.get("timing", {}).get("late", 0),
        "dt": scenario.model.dt,
        "seed": scenario.settings.seed,
        "timing": {node: report["timing"] for node, report in reports.items()},
        "sensors": sensors,
        "controller": estimator.get("controller"),
        "links": links if len(sensors) == 1 else _by_sensor(links, list(sensors)),
        "probe_replies": estimator.get("probe_replies", 0),
        "changes": reports.get(CHANNEL, {}).get("changes", []),
        "states": list(scenario.model.states),
        "scored_states": board.scored_states,
        "estimators": estimators,
    }


def link_counts(reports: Mapping[str, Report]) -> dict[str, Report]:
    """For each link: what the emulator did, what the transport lost, and what became of the rest."""
    links = {name: dict(counts) for name, counts in reports.get(CHANNEL, {}).get("links", {}).items()}
    for report in reports.values():
        for name, sent in report.get("sent", {}).items():
            links.setdefault(name, {}).setdefault("sent", sent)
        for name, count in report.get("retransmitted", {}).items():
            links[name]["retransmitted"] = count
        for name, losses in report.get("sockets", {}).items():
            _add(links.setdefault(name, {}), losses)
        for name, fates in report.get("fates", {}).items():
            if fates:
                rejected = {fate: count for fate, count in fates.items() if fate != "used"}
                links.setdefault(name, {}).update(used=fates.get("used", 0), rejected=rejected)
    return links


def _predicted(verdict: Report) -> Report:
    blank: Report = {"stable": None, "predicted_mse": None, "predicted_is_bound": False, "assumes": []}
    return {key: verdict.get(key, default) for key, default in blank.items()}


def _by_sensor(links: Mapping[str, Report], sensors: list[str]) -> dict[str, Report]:
    """Each sensor's links under its own name, after their totals."""
    named: dict[str, Report] = {}
    for link, counts in links.items():
        if kind_of(link) in (DATA, DATA_ACK, READING, POLL):
            _add(named.setdefault(kind_of(link), {}), counts)
            link = f"{kind_of(link)}/{sensors[sensor_of(link)]}"
        named[link] = counts
    return named


def _add(total: Report, counts: Report) -> None:
    for key, count in counts.items():
        if isinstance(count, dict):
            _add(total.setdefault(key, {}), count)
        else:
            total[key] = total.get(key, 0) + count
