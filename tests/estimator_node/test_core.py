"""The estimator node on a clock that the test moves."""

import numpy as np
import pytest

from estimator_node.bank import Published
from farstate.assembly.estimator import build_estimator
from farstate.assembly.start import Start
from runtime.core import DATA, Datagram, Notice
from runtime.wire.codec import Codec
from runtime.wire.messages import ControlAck, Packet, Sample, Samples
from tests.rigs.virtual import scenario

MS = 1_000_000
HERE, ELSEWHERE = Start().clock, 123


class Node:
    def __init__(self, settings="", together=True, started=0):
        self.scenario = scenario(f'{settings}\n[model]\npreset = "motor"')
        self.core = build_estimator(self.scenario, Start(lambda: started * MS, together=together))
        self.published, self.times, self.notices = [], [], []

    def run_until(self, time):
        while (due := self.core.next_wake()) is not None and due < time * MS:
            self._note(self.core.wake(due), due)

    def arrives(self, time, payload):
        self.run_until(time)
        self._note(self.core.receive(Datagram(DATA, payload), round(time * MS)), time * MS)

    def sample(self, time, step, sampled=None, session=1, clock=HERE, message=None):
        message = message or Samples((Sample(step, 0, np.array([1.0])),))
        sampled = step * 10 if sampled is None else sampled
        self.arrives(
            time,
            Codec(self.scenario.model).encode(Packet(0, session, step, clock, round(sampled * MS), message)),
        )

    @property
    def ages(self):
        return [estimate.age for estimate in self.published]

    @property
    def counts(self):
        return self.core.report()["estimators"]["buffered"]

    def _note(self, outputs, time):
        for output in outputs:
            if isinstance(output, Published):
                self.published.append(output.estimates["buffered"])
                self.times.append(time / MS)
            elif isinstance(output, Notice):
                self.notices.append(output.text)


def test_every_step_is_published_at_its_deadline_with_or_without_data():
    node = Node("steps = 4")
    node.run_until(1000)
    assert node.times == [5, 15, 25, 35]
    assert [(e.step, e.status) for e in node.published] == [(k, "waiting") for k in range(4)]


@pytest.mark.parametrize(("delay", "steps"), [(0, 0), (5, 0), (5.001, 1), (15, 1), (15.001, 2)])
def test_a_delay_counts_in_steps_from_the_deadline(delay, steps):
    node = Node()
    node.sample(delay, 0)
    node.run_until(40)
    assert node.ages.count(None) == steps


def test_emit_on_arrival_publishes_early_and_only_once():
    node = Node('emit = "arrival"')
    node.sample(1, 0)
    node.sample(2, 0)
    node.sample(22, 2)
    node.run_until(30)
    assert node.times == [1, 15, 22]


def test_late_ticks_are_caught_up_and_counted():
    node = Node()
    steps = []
    while node.core.next_wake() <= 46 * MS:
        steps += [output.step for output in node.core.wake(46 * MS)]
    assert (steps, node.core.report()["timing"]["late"]) == ([0, 1, 2, 3, 4], 4)


def test_every_datagram_is_counted_and_each_fault_is_warned_of_once():
    node = Node()
    node.sample(200, 20)
    for _ in range(2):
        node.sample(200, 20)
        node.sample(200, 1)
        node.sample(200, 10**9)
        node.sample(200, 20, message=ControlAck(1, 1))
        node.arrives(200, b"noise")
    node.run_until(220)
    reasons = ("duplicate", "too_late", "too_early", "wrong_kind", "corrupt")
    assert (node.counts["used"], node.counts["rejected"]) == (1, dict.fromkeys(reasons, 2))
    assert [estimate.step for estimate in node.published] == list(range(22))
    assert len(node.notices) == 3
    assert "max_delay = 10; raise it" in node.notices[0]


def test_a_restarted_sensor_is_accepted_at_once_and_stragglers_do_no_harm():
    node = Node()
    node.sample(0, 0)
    node.sample(71, 1, sampled=70, session=2)  # its first packet was lost
    node.sample(72, 3)
    node.sample(81, 2, sampled=80, session=2)
    node.run_until(90)
    assert node.ages == [0, 1, 2, 3, 4, 5, 6, 0, 0]
    assert (node.counts["used"], node.counts["rejected"]) == (4, {})


def test_an_estimator_that_starts_late_takes_up_the_sensors_count():
    node = Node(together=False, started=50_003)
    node.sample(50_031, 5003)
    node.run_until(50_040)
    assert [(e.step, e.age) for e in node.published] == [(5001, None), (5002, None), (5003, 0)]


@pytest.mark.parametrize("drift", [200e-6, -200e-6])
def test_delay_does_not_creep_with_a_foreign_clock_that_drifts(drift):
    node, random = Node(together=False), np.random.default_rng(1)
    for step in range(8000):  # by the end the clocks differ by more than a step
        node.sample(
            step * 10 * (1 + drift) + random.uniform(1, 3), step, sampled=7e6 + step * 10, clock=ELSEWHERE
        )
    assert len(node.ages) > 7990
    assert set(node.ages) == {0}
