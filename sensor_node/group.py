"""The sensors of one process, as one core."""

from collections import Counter
from collections.abc import Mapping, Sequence

from runtime.core import READING, Datagram, Output, lane, sensor_of
from sensor_node.core import SensorCore, SensorReport
from sensor_node.plants.plant import Plant


class SensorGroup:
    """`sensors` is by place in the scenario. The first acts first in each step, since it drives the plant.

    What comes from a sensor's live source goes to all those that are `sharing` it.
    """

    def __init__(
        self, sensors: Mapping[int, SensorCore], sharing: Mapping[int, Sequence[int]], plant: Plant | None
    ) -> None:
        self._readers = {
            lane(READING, place): [sensors[other] for other in others if other in sensors]
            for place, others in sharing.items()
        }
        self.finished = False
        self._sensors, self.plant = sensors, plant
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
        if readers := self._readers.get(datagram.link):
            return [output for sensor in readers for output in sensor.receive(datagram, now)]
        return self._sensors[sensor_of(datagram.link)].receive(datagram, now)

    def close(self) -> list[Output]:
        self.finished = True
        if self.plant:
            self.plant.close()
        return [output for sensor in self._sensors.values() for output in sensor.close()]

    def report(self) -> SensorReport:
        each = [sensor.report() for sensor in self._each]
        timings = [report["timing"] for report in each]
        return {
            "steps": max(report["steps"] for report in each),
            "timing": {
                "late": max(timing["late"] for timing in timings),
                "median_lateness": max(timing["median_lateness"] for timing in timings),
                "worst_lateness": max(timing["worst_lateness"] for timing in timings),
            },
            "sent": dict(sum((Counter(report["sent"]) for report in each), Counter[str]())),
            "retransmitted": {
                link: count for report in each for link, count in report["retransmitted"].items()
            },
            "fates": {link: fates for report in each for link, fates in report["fates"].items()},
            "sources": {name: source for report in each for name, source in report["sources"].items()},
        }
