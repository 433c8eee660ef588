"""Sensors on other hosts, on the virtual clock."""

import numpy as np
import pytest

from estimator_node.bank import Published
from estimator_node.timeline import Timeline
from farstate.assembly.channel import build_channel
from farstate.assembly.estimator import build_estimator
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK
from runtime.drivers.virtual import VirtualNetwork
from runtime.wire.codec import BadPacket
from runtime.wire.messages import Packet, ProbeReply, Sample, Samples
from sensor_node.core import Truth
from tests.rigs.plants import squared_errors
from tests.rigs.virtual import Run, scenario

MS, SECOND, HOUR = 10**6, 10**9, 3600 * 10**9
DT = 10 * MS


class Host:
    """A sender whose clock is off. It took its step 0 at `began` on ours."""

    def __init__(self, timeline, drift=0.0, *, offset=5 * HOUR, began=0, sensor=0, session=1):
        self.timeline, self.rate, self.offset, self.began = timeline, 1 + drift, offset, began
        self.name = sensor, session, 0, 77

    def sampled(self, step):
        return self.began + round(step * DT / self.rate)

    def send(self, step, delay):
        message = Samples((Sample(step, 0, np.zeros(1)),))
        packet = Packet(*self.name, self.offset + step * DT, message)
        return self.timeline.place(packet, self.sampled(step) + round(delay * MS))

    def probe(self, step, there, back):
        reply = ProbeReply(0, 9, self.sampled(step) - round(there * MS))
        packet = Packet(*self.name, self.offset + step * DT, reply)
        self.timeline.take_reply(packet, reply, self.sampled(step) + round(back * MS))

    def error(self, step):
        """Milliseconds by which the timeline has this step too late."""
        return (self.timeline.grid.time_of(step) - self.sampled(step)) / MS


class Skewed:
    """A core that reads a clock of its own."""

    def __init__(self, core, offset, drift):
        self.core, self.offset, self.rate = core, offset, 1 + drift

    def next_wake(self):
        due = self.core.next_wake()
        return None if due is None else int((due - self.offset) / self.rate) + 2

    def wake(self, now):
        return self.core.wake(self.offset + int(now * self.rate))

    def receive(self, datagram, now):
        return self.core.receive(datagram, self.offset + int(now * self.rate))


@pytest.mark.parametrize(("drift", "two_way", "bias"), [(200e-6, True, 0), (-200e-6, False, 20)])
def test_through_a_day_of_drift_the_timeline_stays_within_half_a_step(drift, two_way, bias):
    host, random, errors = Host(Timeline(0.01, clock=1), drift), np.random.default_rng(1), []
    for step in range(0, 8_640_000, 500):
        host.send(step, 20 + random.exponential(10))
        if two_way:
            host.probe(step + 1, *(20 + random.exponential(10, 2)))
        errors.append(host.error(step))
    assert np.abs(np.array(errors[100:]) - bias).max() < 5
    assert host.timeline.report()[0]["drift_ppm"] == pytest.approx(drift * 1e6, abs=5)


def test_an_hour_of_congestion_is_not_taken_for_a_change_of_clock():
    host = Host(Timeline(0.01, clock=1), 100e-6)
    for step in range(0, 400_000, 100):
        host.send(step, 1 if step < 40_000 else 8000)
        if step < 40_000:
            host.probe(step, 1, 1)
    assert abs(host.error(step)) < 2 and host.send(step, 8000) == 0


def test_a_first_packet_that_was_seconds_late_is_soon_outvoted_and_one_wild_packet_is_not_believed():
    host = Host(Timeline(0.01, clock=1))
    host.send(0, 5000)
    assert (host.send(501, 1), host.error(501)) == (0, 1)
    host.send(800, 1)
    with pytest.raises(BadPacket):
        host.send(2000, -11_000)
    assert (host.send(901, 1), host.error(901)) == (0, 1)


@pytest.mark.parametrize("answers_probes", [True, False])
def test_a_sensor_whose_host_has_slept_is_shifted_and_the_timeline_goes_on(answers_probes):
    host = Host(Timeline(0.01, clock=1))
    host.send(0, 1)
    origin = host.timeline.grid.origin
    host.began += 100 * SECOND
    if answers_probes:
        host.probe(1, 1, 1)
    shifts = [host.send(step, 1) for step in range(2, 4 if answers_probes else 700)]
    assert shifts[-1] == 10_000
    assert abs(host.timeline.grid.origin - origin) < 2 * MS


def test_a_first_sensor_that_joins_with_a_backlog_does_not_move_the_timeline():
    timeline = Timeline(0.01, clock=1)
    Host(timeline, sensor=1).send(500, 0)
    late = Host(timeline, offset=9 * HOUR, session=2)
    shifts = [late.send(step, (500 - step) * 10) for step in range(0, 501, 10)]
    assert (shifts[-1], timeline.grid.origin) == (0, 0)


def test_a_second_sensor_with_its_own_clock_and_count_keeps_to_the_nearest_step():
    timeline = Timeline(0.01, clock=1)
    first, second = (
        Host(timeline, 200e-6),
        Host(timeline, -200e-6, offset=9 * HOUR, began=1234 * MS, sensor=1),
    )
    for step in range(0, 100_000, 50):
        first.send(step + 124, 0.1)
        shifted = step + second.send(step, 0.1)
        assert abs(first.sampled(shifted) - second.sampled(step)) < 0.7 * DT


def test_a_sensor_that_reboots_is_placed_by_its_arrival():
    timeline = Timeline(0.01, clock=1)
    Host(timeline).send(0, 1)
    assert Host(timeline, offset=20 * SECOND, began=60 * SECOND, session=2).send(3, 1) == 6000


def between_hosts(text):
    loaded, events = scenario(text), []
    sensor = Skewed(build_sensor(loaded, Start(lambda: 7 * HOUR, 5, together=False)), 7 * HOUR, -200e-6)
    estimator = build_estimator(loaded, Start(together=False))
    ends = {DATA: estimator, CONTROL_ACK: estimator, DATA_ACK: sensor, CONTROL: sensor}
    network = VirtualNetwork(build_channel(loaded, Start()), [sensor, estimator], ends, events.append)
    while network.advance():
        pass
    estimates = [event.estimates["buffered"] for event in events if isinstance(event, Published)]
    return estimates, [event.values for event in events if isinstance(event, Truth)], network, estimator


def test_a_link_that_is_slow_only_for_data_does_not_make_the_inputs_late():
    text = "steps = 300\nmodel = { A = 1, B = 1, C = 1, Q = 1e-9, R = 1, dt = 0.02 }\ncontrol.constant = 1\n"
    _, states, _, _ = between_hosts(text + 'channel.data.netem = "delay 30ms"')
    assert states[-1] - states[99] == pytest.approx(200, abs=0.01)


@pytest.mark.parametrize("one_way", ["false", "true"])
def test_a_day_in_closed_loop_between_drifting_hosts_has_the_error_of_one_host(one_way):
    text = f"""
        steps = 5760
        model = {{ preset = "pendulum", B = [1, 0], dt = 15 }}
        control.kind = "lqr"
        transport.one_way = {one_way}
        channel.data.netem = "loss 10% delay 20ms 15ms"
        channel.data_ack.netem = "loss 10% delay 20ms 15ms"
    """
    estimates, states, network, estimator = between_hosts(text)
    assert network.now > 24 * HOUR
    assert squared_errors(estimates, states).mean() == pytest.approx(
        Run(text).estimators["buffered"]["mse"], rel=0.1
    )
    assert np.mean([estimate.age == 0 for estimate in estimates[-1000:]]) > 0.85
    assert (estimator.report()["probe_replies"] > 0) == (one_way == "false")
