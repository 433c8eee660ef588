"""One plant's packets in, and one estimate out for each of its steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from estimator_node.ages import Ages
from estimator_node.bank import Bank, Published, Saved
from estimator_node.gate import Seen
from estimator_node.health import STEPS_BETWEEN_CHECKS, Health
from estimator_node.latest import Latest
from estimator_node.report import EstimatorCounts, HealthReport, Hearing
from estimator_node.timeline import Timeline
from runtime.clocks.steps import Punctuality, nanoseconds
from runtime.core import Output
from runtime.wire.messages import Data, Packet, shifted

_LONGEST_CATCH_UP = 1000  # steps published in arrears when the first packet reveals the timeline

Act = Callable[[Published, int, bool], list[Output]]
"""Is given each step's estimates, the time, and whether its step is long past."""


@dataclass(frozen=True)
class Sensor:
    """What the estimator node knows of a sensor."""

    name: str
    wants_acks: bool
    every: int
    """Steps between its packets, where that is fixed; otherwise 1."""
    retries: bool = False


@dataclass(frozen=True)
class Schedule:
    dt: float
    deadline: float
    """Seconds from a step's sampling to its estimate."""
    on_arrival: bool = False
    """Publish sooner, as soon as the step's samples are in."""
    steps: int | None = None
    started: int = 0
    legacy: bool = False
    """True only to replay a recording by the first release, which began at the step of its first packet."""


class Stream:
    """Places packets on the timeline, delivers them to the estimators, and publishes when a step is due.

    It knows nothing of the wire. Without `health` and `act` it does only that.
    """

    def __init__(
        self,
        bank: Bank,
        timeline: Timeline,
        schedule: Schedule,
        sensors: Sequence[Sensor],
        health: Health | None = None,
        act: Act | None = None,
    ) -> None:
        self.bank, self.timeline = bank, timeline
        self.step = 0
        """The next to be published."""
        self.due: int | None = None
        """When that will be. None until a packet has shown the timeline, and after the end."""
        self.finished = False
        self.resumed: Callable[[int], tuple[Saved, int] | None] | None = None
        """Gives any estimates of an earlier life, and the steps from them to one sampled so many nanoseconds
        ago.
        """
        self.foretell: Callable[[int], None] | None = None
        """Is called before each estimate, to give the estimators an input that its readings depend on."""
        self.grant: Callable[[Published, int], list[Output]] | None = None
        """Is given each estimate that is not long past, and the time."""
        self.latest: Latest | None = None
        """Is given the packets too."""
        self.punctuality = Punctuality(schedule.dt)
        self._schedule, self._deadline = schedule, nanoseconds(schedule.deadline)
        self._sensors, self._health, self._act = sensors, health, act
        self._first = 0
        self._seen: dict[int, tuple[int, Seen]] = {}  # by sensor: its session, and the numbers heard of that
        self._heard, self.ages = [0] * len(sensors), Ages(bank.estimators, len(sensors))
        self._plan()

    @property
    def published(self) -> int:
        return self.step - self._first

    def place(self, packet: Packet, arrived: int, now: int, outputs: list[Output]) -> int:
        """Our number for the packet's step. If it moves the timeline, steps may fall due and be published."""
        grid = self.timeline.grid
        shift = self.timeline.place(packet, arrived)
        if grid is not self.timeline.grid:
            outputs += self._follow_grid(packet.message.step, now, joining=grid is None)
        return packet.message.step + shift

    def deliver(self, packet: Packet, message: Data, step: int) -> str:
        """Give the estimators a packet that has been placed at `step`. Returns its fate at the first."""
        self._heard[packet.sensor] += 1
        excused = (self._sensors[packet.sensor].wants_acks and self._is_retry(packet)) or step < self._first
        message = message if step == message.step else shifted(message, step - message.step)
        if self.latest:
            self.latest.take(message)
        users = [] if self.bank.estimators else [""]
        fate = self.bank.deliver(message, excused, users)
        self.ages.note(packet.sensor, step, users)
        if self._health and not excused and fate != "duplicate":
            self._health.note(self.step - step if self.step > step else 0)
        return fate

    def may_be_retry(self, packet: Packet) -> bool:
        """Whether a second copy of it is to be expected from the sensor itself."""
        session, _ = self._seen.get(packet.sensor, (packet.session, None))
        return self._sensors[packet.sensor].retries and session == packet.session

    def is_ready_early(self, step: int) -> bool:
        """Whether a packet of `step` was the last that the next estimate had to wait for."""
        if not self._schedule.on_arrival or step != self.step:
            return False
        for index, sensor in enumerate(self._sensors if len(self._sensors) > 1 else ()):
            newest = self.timeline.newest(index)
            if newest is None or self.step - newest >= sensor.every:
                return False
        return not self.finished

    def tick(self, now: int, in_arrears: bool = False) -> list[Output]:
        if self.foretell:
            self.foretell(self.step)
        published = self.bank.publish(self.step)
        published.lag = 0 if self.due is None else now - self.due + self._deadline
        published.newest = self.ages.newest
        self.ages.close_step(self.step)
        self.step += 1
        self._plan()
        outputs: list[Output] = [published]
        if self._act:
            outputs[:0] = self._act(published, now, in_arrears)
        if self.grant and not (in_arrears or self.finished):
            outputs[:0] = self.grant(published, now)
        if self._health and (self.finished or not self.step % STEPS_BETWEEN_CHECKS):
            outputs += self._health.check(published.step)
        return outputs

    def close(self) -> None:
        self.finished, self.due = True, None

    def estimators(self) -> dict[str, EstimatorCounts]:
        unchecked = HealthReport(recent_nis=None, faults={})
        return {
            name: {**counts, **(self._health.report(name) if self._health else unchecked)}
            for name, counts in self.bank.report().items()
        }

    def sensors(self) -> dict[str, Hearing]:
        clocks = self.timeline.report()
        return {
            sensor.name: {
                "heard": self._heard[index],
                "age": self._age_of(index),
                "mean_age": self.ages.mean(index, self._schedule.dt),
                "peak_age": self.ages.peak(index, self._schedule.dt),
                "clock": clocks.get(index),
            }
            for index, sensor in enumerate(self._sensors)
        }

    def _age_of(self, sensor: int) -> int | None:
        newest = self.timeline.newest(sensor)
        return None if newest is None else max(self.step - 1 - newest, 0)

    def _plan(self) -> None:
        """Call when the step or the grid has changed."""
        grid, steps = self.timeline.grid, self._schedule.steps
        self.finished = steps is not None and self.step >= steps
        self.due = None if self.finished or grid is None else grid.time_of(self.step) + self._deadline

    def _follow_grid(self, step: int, now: int, joining: bool) -> list[Output]:
        """Steps that the move makes overdue are not counted as late: the clock was wrong, not we slow."""
        behind, outputs = self.due is not None and self.due < now, []
        if joining:
            self._join(step, now)
        self._plan()
        while not behind and self.due is not None and self.due < now:
            outputs += self.tick(now, in_arrears=True)
        return outputs

    def _is_retry(self, packet: Packet) -> bool:
        """A copy that comes too late looks like any late packet to an estimator."""
        session, seen = self._seen.get(packet.sensor, (None, None))
        if seen is None or session != packet.session:
            self._seen[packet.sensor] = packet.session, (seen := Seen())
        return not seen.note(packet.sequence)

    def _join(self, step: int, now: int) -> None:
        """Begin at the first step sampled since this node started: those before may have been published."""
        grid, schedule = self.timeline.grid, self._schedule
        assert grid is not None
        first = grid.step_at(schedule.started - 1) + 1
        if schedule.legacy:
            first = min(step, grid.step_at(schedule.started) + 1)
        self._first = self.step = max(0, first, grid.step_at(now) - _LONGEST_CATCH_UP)
        self.ages = Ages(self.bank.estimators, len(self._sensors), self._first)
        if earlier := self.resumed and self.resumed(now - grid.time_of(self._first)):
            self.bank.resume(*earlier, step=self._first)
            return
        # In a loop, earlier readings would mislead, since the inputs that went with them are not known.
        self.bank.start_at(self._first, _LONGEST_CATCH_UP if not schedule.legacy and not self._act else 0)
