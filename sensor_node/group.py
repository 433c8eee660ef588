"""The sensors of one process, as one core."""

from collections import Counter
from collections.abc import Mapping

from runtime.core import Datagram, Output, Report, sensor_of
from sensor_node.core import SensorCore


class SensorGroup:
    """`sensors` is by place in the scenario. The first acts first in each step, since it drives the plant."""

    def __init__(self, sensors: Mapping[int, SensorCore]) -> None:
        self.finished = False
        self._sensors = sensors
        self._each = list(sensors.values())

    def next_wake(self) -> int | None:
        earliest = None
        for sensor in self._each:
            if (due := sensor.next_wake()) is not None and (earliest is None or due < earliest):
                earliest = due
        return earliest

    def wake(self, now: int) -> list[Output]:
        """Each that is due takes one step, so none gets ahead of the others in catching up."""
        outputs: list[Output] = []
        self.finished = True
        for sensor in self._each:
            if not sensor.finished:
                outputs += sensor.wake(now)
                self.finished &= sensor.finished
        return outputs

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        return self._sensors[sensor_of(datagram.link)].receive(datagram, now)

    def close(self) -> list[Output]:
        self.finished = True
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
