"""The nodes' own counts and the scores, put together."""

from collections import Counter
from collections.abc import Mapping
from typing import cast

from channel_emulator.core import ChannelReport
from estimator_node.report import EstimatorReport, Hearing
from farstate.scenario.scenario import Scenario
from farstate.scoring.results import Expected, LinkSummary, Summary, numbers_of
from farstate.scoring.scoreboard import Scoreboard
from runtime.core import (
    CHANNEL,
    DATA,
    DATA_ACK,
    ESTIMATOR,
    POLL,
    READING,
    SENSOR,
    NodeReport,
    kind_of,
    lane,
    sensor_of,
)
from sensor_node.core import SensorReport

_UNEXPECTED = Expected(
    stable=None,
    predicted_mse=None,
    predicted_is_bound=False,
    predicted_mse_error=None,
    method=None,
    bound_mse=None,
    predicted_by_state=None,
    assumes=[],
)


class Reports(dict[str, NodeReport]):
    """Each node's newest report, by its role. Any may be missing."""

    @property
    def sensor(self) -> SensorReport | None:
        return cast(SensorReport | None, self.get(SENSOR))

    @property
    def channel(self) -> ChannelReport | None:
        return cast(ChannelReport | None, self.get(CHANNEL))

    @property
    def estimator(self) -> EstimatorReport | None:
        return cast(EstimatorReport | None, self.get(ESTIMATOR))


def summarise(
    scenario: Scenario,
    reports: Reports,
    board: Scoreboard,
    expected: Mapping[str, Expected],
    final: bool = True,
) -> Summary:
    """The watcher fills in `control`, `runaway`, `warnings` and `expectations`."""
    sensor, channel, estimator = reports.sensor, reports.channel, reports.estimator
    scores, names = board.report(final=final), [entry.name for entry in scenario.sensors]
    unheard = Hearing(heard=None, age=None, mean_age=None, peak_age=None, clock=None)
    links = {
        name: counts
        for name, counts in link_counts(reports).items()
        if name in scenario.links or any(counts.values())
    }
    steps = estimator["steps"] if estimator else sensor["steps"] if sensor else 0
    sent = [links.get(lane(DATA, index), {}) for index in range(len(names))]
    return {
        "steps": steps,
        "late_ticks": estimator["timing"]["late"] if estimator else 0,
        "dt": scenario.model.dt,
        "seed": scenario.settings.seed,
        "timing": {node: report["timing"] for node, report in reports.items()},
        "sensors": {
            each.name: {
                "source": sensor["sources"].get(each.name) if sensor else None,
                **(estimator["sensors"][each.name] if estimator else unheard),
                "packets": (packets := counts.get("sent")),
                "bytes": (size := counts.get("bytes")),
                "energy": each.energy.of(packets, size, steps * scenario.model.dt)
                if each.energy and packets is not None and size is not None
                else None,
            }
            for each, counts in zip(scenario.sensors, sent, strict=True)
        },
        "controller": estimator["controller"] if estimator else None,
        "links": links if len(names) == 1 else _by_sensor(links, names),
        "probe_replies": estimator["probe_replies"] if estimator else 0,
        "changes": channel["changes"] if channel else [],
        "states": list(scenario.model.states),
        "scored_states": board.scored_states,
        "estimators": {
            name: {**scores[name], **expected.get(name, _UNEXPECTED), **counts}
            for name, counts in (estimator["estimators"].items() if estimator else ())
        },
        "control": None,
        "runaway": None,
        "warnings": [],
        "events": [
            {
                "start": round(start, 9),
                "end": event.duration and round(end, 9),
                "links": event.link,
                "cut": event.cut,
                "fault": event.words if event.is_fault else None,
            }
            for event in scenario.settings.event
            for start, end in [event.span(scenario.model.dt)]
        ],
        "expectations": [],
    }


def link_counts(reports: Reports) -> dict[str, LinkSummary]:
    """For each link: what the emulator did, what the transport lost, and what became of the rest."""
    links: dict[str, LinkSummary] = {}

    def add(name: str, counts: Mapping[str, int]) -> None:
        links[name] = _sum(links.get(name, {}), cast(LinkSummary, counts))

    for name, counts in reports.channel["links"].items() if reports.channel else ():
        add(name, counts)
    ends = [end for end in (reports.sensor, reports.estimator) if end]
    for end in ends:
        for name, sent in end["sent"].items():
            links.setdefault(name, {}).setdefault("sent", sent)
    for name, count in reports.sensor["retransmitted"].items() if reports.sensor else ():
        add(name, {"retransmitted": count})
    for report in reports.values():
        for name, losses in report.get("sockets", {}).items():
            add(name, losses)
    for end in ends:
        for name, fates in end["fates"].items():
            if fates:
                rejected = {fate: count for fate, count in fates.items() if fate != "used"}
                links.setdefault(name, {}).update({"used": fates.get("used", 0), "rejected": rejected})
    return links


def _by_sensor(links: Mapping[str, LinkSummary], sensors: list[str]) -> dict[str, LinkSummary]:
    """Each sensor's links under its own name, after their totals."""
    named: dict[str, LinkSummary] = {}
    for link, counts in links.items():
        if (kind := kind_of(link)) in (DATA, DATA_ACK, READING, POLL):
            named[kind] = _sum(named.get(kind, {}), counts)
            link = f"{kind}/{sensors[sensor_of(link)]}"
        named[link] = counts
    return named


def _sum(one: LinkSummary, other: LinkSummary) -> LinkSummary:
    numbers = Counter(numbers_of(one))
    numbers.update(numbers_of(other))  # unlike +, this keeps the zeros
    total = cast(LinkSummary, dict(numbers))
    if "rejected" in one or "rejected" in other:
        total["rejected"] = dict(Counter(one.get("rejected")) + Counter(other.get("rejected")))
    return total
