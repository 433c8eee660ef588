"""A key, and recordings played back at nodes that hold it."""

import numpy as np
import pytest

from farstate.assembly.estimator import build_estimator
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from runtime.core import CONTROL, DATA, DATA_ACK, Datagram, Notice
from runtime.wire.codec import Codec
from runtime.wire.messages import Control, Packet
from tests.rigs.virtual import scenario

SECOND, KEY = 10**9, "correct horse battery staple"
HERE, THERE = 1, 2


class Pair:
    """A sensor and an estimator, joined by a link on which all is recorded."""

    def __init__(self, sensor_clock=THERE, now=0, settings='transport.key_env = "KEY"'):
        self.scenario = scenario(
            f'model = {{ preset = "motor", B = [0, 1] }}\ncontrol.constant = 1\n{settings}'
        )
        self.now, self.sensor_clock, self.recording, self.notices = now, sensor_clock, [], []
        self.restart_sensor()
        self.restart_estimator()

    def restart_sensor(self):
        self.sensor = build_sensor(self.scenario, Start(lambda: self.now, self.sensor_clock, together=False))

    def restart_estimator(self):
        self.estimator = build_estimator(self.scenario, Start(lambda: self.now, HERE, together=False))

    def run(self, steps, cut=()):
        end = self.now + steps * 10**7
        while True:
            due, _, core = min(
                (core.next_wake() if core.next_wake() is not None else end, rank, core)
                for rank, core in enumerate((self.sensor, self.estimator))
            )
            self.now = min(max(due, self.now), end)
            if due >= end:
                return
            self.carry(core.wake(self.now), cut)

    def carry(self, outputs, cut=()):
        for output in outputs:
            if isinstance(output, Notice):
                self.notices.append(output.text)
            elif isinstance(output, Datagram) and output.link not in cut:
                self.recording.append(output)
                receiver = self.sensor if output.link in (CONTROL, DATA_ACK) else self.estimator
                self.carry(receiver.receive(output, self.now), cut)

    def counts(self):
        self.carry(self.estimator.close())
        entry = self.estimator.report()["estimators"]["buffered"]
        return entry["used"], entry["rejected"]

    def recorded(self, link):
        return [datagram for datagram in self.recording if datagram.link == link]


@pytest.fixture(autouse=True)
def key(monkeypatch):
    monkeypatch.setenv("KEY", KEY)


@pytest.mark.parametrize("clock", [HERE, THERE])
def test_a_live_sensor_loses_nothing_to_the_key_even_across_restarts(clock):
    pair = Pair(clock)
    pair.run(20)
    pair.restart_sensor()
    pair.run(20)
    assert pair.counts() == (40, {})


def test_packets_wait_for_the_proof_and_are_then_used():
    pair = Pair()
    pair.run(4, cut=[DATA_ACK])
    assert pair.estimator.report()["estimators"]["buffered"]["used"] == 0
    pair.run(4)
    assert pair.counts() == (8, {})


def test_a_replay_within_the_session_is_refused():
    pair = Pair()
    pair.run(20)
    recorded = pair.recorded(DATA)
    pair.carry(recorded)
    assert pair.counts() == (20, {"replayed": len(recorded)})


@pytest.mark.parametrize("clock", [HERE, THERE])
def test_a_whole_earlier_session_is_refused_by_an_estimator_that_never_saw_it(clock):
    earlier, later = Pair(clock), Pair(clock, now=100 * SECOND)
    earlier.run(100)
    later.run(5)
    later.carry(earlier.recorded(DATA))
    later.run(5)
    assert later.counts() == (10, {"unproven": len(earlier.recorded(DATA))})


def test_recorded_inputs_never_reach_a_restarted_actuator():
    pair = Pair()
    pair.run(20)
    recorded = pair.recorded(CONTROL)
    to_any = Packet(0, 5, 0, HERE, 0, Control(0, 0, np.ones(1)))
    pair.restart_sensor()
    pair.carry([*recorded, Datagram(CONTROL, Codec(pair.scenario.model, key=KEY.encode()).encode(to_any))])
    assert pair.sensor.report()["fates"][CONTROL] == {"old_session": len(recorded) + 1}


def test_another_key_no_key_and_any_flipped_bit_are_refused(monkeypatch):
    ours, plain = Pair(), Pair(settings="")
    monkeypatch.setenv("KEY", "some other long secret")
    other = Pair()
    for pair in (ours, plain, other):
        pair.run(1, cut=[DATA_ACK] if pair is not ours else [])
    payload = ours.recorded(DATA)[0].payload
    flipped = [(int.from_bytes(payload) ^ 1 << bit).to_bytes(len(payload)) for bit in range(8 * len(payload))]
    ours.carry([*plain.recorded(DATA), *other.recorded(DATA), *(Datagram(DATA, each) for each in flipped)])
    plain.carry([Datagram(DATA, payload)])
    assert ours.counts() == (1, {"unauthenticated": 2 + len(flipped)})
    assert plain.counts() == (1, {"needs_key": 1})


def test_with_no_way_back_the_remedy_is_named_and_works():
    stuck, told = Pair(), Pair(settings='transport = { key_env = "KEY", one_way = true }')
    for pair in (stuck, told):
        pair.run(600, cut=[DATA_ACK])
    assert "transport.one_way" in stuck.notices[0]
    assert (stuck.counts(), told.counts()) == ((0, {"unproven": 600}), (600, {}))
