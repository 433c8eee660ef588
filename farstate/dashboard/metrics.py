"""A summary as Prometheus metrics."""

from collections.abc import Callable, Iterable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from runtime.core import Report

_STATUSES = ("waiting", "ok", "stale", "diverged")
_CHECKS = ("noise", "too_late", "link")
Samples = list[tuple[list[str], float]]


class Metrics(Collector):
    def __init__(self, summary: Callable[[], Report | None]) -> None:
        self._summary = summary

    def collect(self) -> Iterator[Metric]:
        summary = self._summary()
        for name, meaning, labels, samples in _families(summary) if summary else ():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"farstate_{name}", meaning, labels=labels.split())
            for values, value in samples:
                family.add_metric(values, float(value))
            yield family


def _families(summary: Report) -> Iterator[tuple[str, str, str, Samples]]:
    estimators, sensors, links = (summary[key].items() for key in ("estimators", "sensors", "links"))
    dt, timing = summary["dt"], summary["timing"].items()
    if any("/" in name for name, _ in links):  # leave out their totals, or a sum would count twice
        links = [
            (name, link)
            for name, link in links
            if not any(other.startswith(f"{name}/") for other, _ in links)
        ]

    def each(entries: Iterable[tuple[str, Report]], key: str, scale: float = 1) -> Samples:
        return [([name], entry[key] * scale) for name, entry in entries if entry.get(key) is not None]

    yield "steps_total", "Steps done.", "", [([], summary["steps"])]
    yield (
        "late_total",
        "Ticks, samples or releases over a quarter of a step late.",
        "node",
        each(timing, "late"),
    )
    yield "worst_lateness_seconds", "The latest of those.", "node", each(timing, "worst_lateness")
    yield "link_bytes_total", "Payload sent.", "link", each(links, "bytes")
    yield (
        "link_packets_total",
        "Packets, by what a link did with them.",
        "link event",
        [
            ([name, key], count)
            for name, link in links
            for key, count in link.items()
            if key not in ("bytes", "rejected")
        ],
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
        each(estimators, "recent_nis"),
    )
    yield "mse", "Mean squared error so far, where the truth is known.", "estimator", each(estimators, "mse")
    yield "sensor_age_seconds", "Since the newest sample heard.", "sensor", each(sensors, "age", dt)
    clocks = [(name, sensor["clock"]) for name, sensor in sensors if sensor["clock"]]
    yield "sensor_clock_drift_ppm", "Of a sensor on another host.", "sensor", each(clocks, "drift_ppm")
    yield (
        "sensor_round_trip_seconds",
        "The least, to a sensor on another host.",
        "sensor",
        each(clocks, "round_trip"),
    )
    yield (
        "source_readings_total",
        "Messages of a live source, by kind.",
        "sensor kind",
        [
            ([name, kind], count)
            for name, s in sensors
            if "readings" in (s["source"] or ())
            for kind, count in s["source"].items()
        ],
    )
