"""A summary as Prometheus metrics."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar, get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from farstate.scoring.results import Summary, numbers_of
from runtime.estimation.estimate import Status

_STATUSES = get_args(Status)
_CHECKS = ("noise", "outliers", "too_late", "link")
Samples = list[tuple[list[str], float]]
Entry = TypeVar("Entry")


class Metrics(Collector):
    def __init__(self, summary: Callable[[], Summary | None]) -> None:
        self._summary = summary

    def collect(self) -> Iterator[Metric]:
        summary = self._summary()
        for name, meaning, labels, samples in _families(summary) if summary else ():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"farstate_{name}", meaning, labels=labels.split())
            for values, value in samples:
                family.add_metric(values, float(value))
            yield family


def _each(entries: Iterable[tuple[str, Entry]], pick: Callable[[Entry], float | None]) -> Samples:
    return [([name], value) for name, entry in entries if (value := pick(entry)) is not None]


def _families(summary: Summary) -> Iterator[tuple[str, str, str, Samples]]:
    estimators, sensors = summary["estimators"].items(), summary["sensors"].items()
    dt, timing, control = summary["dt"], summary["timing"].items(), summary["control"]
    links = [  # without the totals over sensors, or a sum would count twice
        (name, numbers_of(link))
        for name, link in summary["links"].items()
        if not any(other.startswith(f"{name}/") for other in summary["links"])
    ]
    yield "steps_total", "Steps done.", "", [([], summary["steps"])]
    yield (
        "late_total",
        "Ticks, samples or releases over a quarter of a step late.",
        "node",
        _each(timing, lambda entry: entry["late"]),
    )
    yield (
        "worst_lateness_seconds",
        "The latest of those.",
        "node",
        _each(timing, lambda entry: entry["worst_lateness"]),
    )
    yield "link_bytes_total", "Payload sent.", "link", _each(links, lambda entry: entry.get("bytes"))
    yield (
        "link_packets_total",
        "Packets, by what a link did with them.",
        "link event",
        [([name, key], count) for name, link in links for key, count in link.items() if key != "bytes"],
    )
    yield (
        "packets_total",
        "Packets, by their fate at an estimator.",
        "estimator fate",
        [
            ([name, fate], count)
            for name, e in estimators
            for fate, count in ({"used": e["used"]} | e["rejected"]).items()
        ],
    )
    yield (
        "status",
        "1 for the status of the newest estimate.",
        "estimator status",
        [([name, status], entry["status"] == status) for name, entry in estimators for status in _STATUSES],
    )
    yield (
        "fault",
        "1 while a running check fails.",
        "estimator check",
        [([name, check], check in entry["faults"]) for name, entry in estimators for check in _CHECKS],
    )
    yield (
        "nis",
        "Recent normalised innovation squared. 1 is honest.",
        "estimator",
        _each(estimators, lambda entry: entry["recent_nis"]),
    )
    yield (
        "mse",
        "Mean squared error so far, where the truth is known.",
        "estimator",
        _each(estimators, lambda entry: entry["mse"]),
    )
    yield (
        "sensor_age_seconds",
        "Since the newest sample heard.",
        "sensor",
        _each(sensors, lambda entry: entry["age"] and entry["age"] * dt),
    )
    for name, meaning, value in (
        (
            "control_cost",
            "Mean cost of control so far, where the truth is known.",
            control and control["cost"],
        ),
        (
            "control_applied_ratio",
            "Share of steps with an input from a packet.",
            control and control["applied"],
        ),
    ):
        yield name, meaning, "", [([], value)] if isinstance(value, float) else []
    clocks = [(name, sensor["clock"]) for name, sensor in sensors if sensor["clock"]]
    yield (
        "sensor_clock_drift_ppm",
        "Of a sensor on another host.",
        "sensor",
        _each(clocks, lambda entry: entry["drift_ppm"]),
    )
    yield (
        "sensor_round_trip_seconds",
        "The least, to a sensor on another host.",
        "sensor",
        _each(clocks, lambda entry: entry["round_trip"]),
    )
    yield (
        "source_readings_total",
        "Messages of a live source, by kind.",
        "sensor kind",
        [
            ([name, kind], count)
            for name, s in sensors
            if s["source"] and "readings" in s["source"]
            for kind, count in s["source"].items()
            if isinstance(count, int)
        ],
    )
