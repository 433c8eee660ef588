"""The sensors of one process, as one core."""

from collections import Counter
from collections.abc import Mapping

from runtime.core import Datagram, Output, Report, sensor_of
from sensor_node.core import SensorCore


class SensorGroup:
    """`sensors` is by place in the scenario. The first acts first in each step, since it drives the plant."""

    def __init__(self, sensors: Mapping[int, SensorCore]) -> None:
        self._sensors = sensors

    @property
    def finished(self) -> bool:
        return all(sensor.finished for sensor in self._sensors.values())

    def next_wake(self) -> int | None:
        return min(
            (due for sensor in self._sensors.values() if (due := sensor.next_wake()) is not None),
            default=None,
        )

    def wake(self, now: int) -> list[Output]:
        earliest = self.next_wake()
        return next(
            (sensor.wake(now) for sensor in self._sensors.values() if sensor.next_wake() == earliest), []
        )

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        return self._sensors[sensor_of(datagram.link)].receive(datagram, now)

    def close(self) -> list[Output]:
        return [output for sensor in self._sensors.values() for output in sensor.close()]

    def report(self) -> Report:
        reports = {sensor.name: sensor.report() for sensor in self._sensors.values()}
        each = reports.values()
        first = next(iter(each))
        return {
            "steps": max(report["steps"] for report in each),
            "timing": {key: max(report["timing"][key] for report in each) for key in first["timing"]},
            "sent": dict(sum((Counter(report["sent"]) for report in each), Counter[str]())),
            "retransmitted": {
                link: count for report in each for link, count in report["retransmitted"].items()
            },
            "fates": {link: fates for report in each for link, fates in report["fates"].items()},
            "sensors": {name: {"source": report["source"] or None} for name, report in reports.items()},
        }
