"""Readings from a rig and inputs to it, on a clock that the test moves."""

import numpy as np
import pytest

from estimator_node.bank import Published
from farstate.assembly.estimator import build_estimator
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from runtime.core import ACTUATION, COMMAND, CONTROL, DATA, READING, REFERENCE, Datagram, Notice
from runtime.devices.intake import ENDED
from runtime.wire.codec import Codec
from tests.rigs.virtual import scenario

MS = 1_000_000
RIG = 'model = { preset = "motor", B = [0, 1] }\nsensor.source = "-"\n'


class Bench:
    def __init__(self, build, settings=""):
        loaded = scenario(RIG + settings)
        self.model = loaded.model
        self.core, self.codec, self.outputs = build(loaded, Start()), Codec(loaded.model), []

    def until(self, time):
        while (due := self.core.next_wake()) is not None and due < time * MS:
            self.outputs += [(due / MS, output) for output in self.core.wake(due)]

    def give(self, time, link, payload, peer=None):
        self.until(time)
        self.outputs += [
            (time, out) for out in self.core.receive(Datagram(link, payload, peer), int(time * MS))
        ]

    def sent(self, link):
        return [(time, out.payload) for time, out in self.outputs if getattr(out, "link", None) == link]

    def messages(self, link):
        return [(time, self.codec.decode(payload).message) for time, payload in self.sent(link)]

    def notices(self):
        return [out.text for _, out in self.outputs if isinstance(out, Notice)]


def test_a_reading_goes_to_the_nearest_step_and_is_sent_as_soon_as_that_has_come():
    bench = Bench(build_sensor)
    for time in (7, 12, 14, 26):
        bench.give(time, READING, b"%d" % time)
    bench.give(27, READING, b"", ENDED)
    bench.until(1000)
    samples = [
        (time, *message.samples[0][:2], message.samples[0].y[0]) for time, message in bench.messages(DATA)
    ]
    assert samples == [(10, 1, 0, 7), (12, 1, 1, 12), (14, 1, 2, 14), (30, 3, 0, 26)]
    assert bench.core.finished and bench.core.report()["steps"] == 4


def test_a_smart_sensor_includes_a_reading_that_trails_its_step():
    bench = Bench(build_sensor, 'sensor.send = "estimate"')
    bench.give(3, READING, b"4")
    ((time, estimate),) = bench.messages(DATA)
    assert (time, estimate.step, estimate.x[0]) == (3, 0, 2)


def test_garbage_and_floods_are_counted_and_warned_of_once():
    bench = Bench(build_sensor)
    for payload in [b"oops"] * 3 + [b"1"] * 150:
        bench.give(1, READING, payload)
    assert bench.core.report()["sources"]["sensor"] == {
        "readings": 150,
        "unreadable": 3,
        "too_many": 50,
    }
    assert (len(bench.sent(DATA)), len(bench.notices())) == (100, 2)
    assert "found b'oops'" in bench.notices()[0]


@pytest.mark.parametrize(
    ("format", "two", "zero"), [("text", b"2.0\n", b"0.0\n"), ("json", b'{"u0": 2.0}\n', b'{"u0": 0.0}\n')]
)
def test_the_device_gets_what_was_applied_each_step_and_zero_at_the_end(format, two, zero):
    settings = f'control = {{ constant = 2, actuator = "udp://:9", actuator_format = "{format}" }}'
    controller, sensor = Bench(build_estimator, settings), Bench(build_sensor, settings)
    controller.until(30)
    for time, payload in controller.sent(CONTROL)[::2]:
        sensor.give(time, CONTROL, payload)
    sensor.until(35)
    sensor.outputs += [(35, output) for output in sensor.core.close()]
    assert sensor.sent(ACTUATION) == [(10, two), (20, zero), (30, two), (35, zero)]


def test_an_outside_controllers_answer_goes_at_once_then_holds_and_then_lapses():
    bench = Bench(build_estimator, 'control = { source = "udp://:9", hold = "25ms" }')
    bench.give(16, COMMAND, b"3")
    bench.give(17, COMMAND, b"inf")
    bench.until(50)
    inputs = [(time, control.step, control.u[0]) for time, control in bench.messages(CONTROL)]
    assert inputs == [(7.5, 0, 0), (16, 1, 3), (27.5, 2, 3), (37.5, 3, 3), (47.5, 4, 0)]
    assert "gone silent" in bench.notices()[-1]


def test_after_a_stall_old_inputs_do_not_reach_the_device_and_old_readings_are_not_taken_as_fresh():
    settings = 'control = { constant = 2, actuator = "udp://:9" }'
    controller, sensor = Bench(build_estimator, settings), Bench(build_sensor, settings)
    controller.until(1000)
    piled_up = [Datagram(CONTROL, payload) for _, payload in controller.sent(CONTROL)] + [
        Datagram(READING, b"1")
    ] * 9
    outputs = [output for datagram in piled_up for output in sensor.core.receive(datagram, 1001 * MS)]
    while sensor.core.next_wake() <= 1001 * MS:
        outputs += sensor.core.wake(1001 * MS)
    assert [out.link for out in outputs if getattr(out, "link", "") in (ACTUATION, DATA)] == [ACTUATION]
    sensor.give(1040, READING, b"1")
    sensor.until(1041)
    assert len(sensor.sent(DATA)) == 1


@pytest.mark.parametrize(
    "answer", [b"1\n2\n", b"[1, 2]", b"[[1], [2]]", b'{"u0": [1, 2]}', np.array([1.0, 2]).tobytes()]
)
def test_an_outside_controllers_plan_starts_at_the_step_that_it_was_given_a_prediction_of(answer):
    settings = 'control = { source = "udp://:9", horizon = 5 }\nchannel.control.netem = "delay 20ms"'
    bench = Bench(build_estimator, settings)
    bench.give(6, COMMAND, answer)
    bench.until(39)
    plans = [plan.inputs.ravel().tolist() for _, plan in bench.messages(CONTROL)]
    assert plans == [[0, 0, 1, 2, 2], [0, 1, 2, 2, 2], [1, 2, 2, 2, 2], [2, 2, 2, 2, 2]]
    *_, last = (output for _, output in bench.outputs if isinstance(output, Published))
    model, x = bench.model, last.estimates["buffered"].x
    assert last.ahead[0] == last.step + 2
    assert last.ahead[1] == pytest.approx(model.A @ (model.A @ x + 2 * model.B[:, 0]) + 2 * model.B[:, 0])


def test_a_live_source_moves_the_set_point():
    bench = Bench(build_estimator, 'control = { kind = "lqr", reference.x0 = "udp://:9" }')
    bench.give(12, REFERENCE, b"x0=3")
    bench.give(13, REFERENCE, b"inf")
    bench.until(20)
    first, second = (control.u[0] for _, control in bench.messages(CONTROL))
    assert first == 0 < second < 10


@pytest.mark.parametrize(
    ("keys", "lateness"),
    [("", 0), (', clock = "other"', 20), (', clock = "other", latency = "200ms"', 0)],
    ids=["one clock", "two clocks", "latency"],
)
def test_a_sensor_that_reports_late_is_dated_by_its_devices_clock_or_by_its_latency(
    monkeypatch, keys, lateness
):
    now, stamped = 0, 'source = "-", time = "t", time_unit = "ms"'
    monkeypatch.setattr("time.time_ns", lambda: 18 * 10**17 + now * MS)
    loaded = scenario(
        'model = { preset = "level", dt = 0.01, outputs = ["a", "b"] }\n'
        f'sensor = [{{ outputs = ["a"], {stamped} }}, {{ outputs = ["b"], {stamped}{keys} }}]'
    )
    core, sent = build_sensor(loaded, Start()), []
    for now in range(300, 1000, 50):
        while core.next_wake() <= now * MS:
            sent += core.wake(core.next_wake())
        for name, sampled in (("a", now), ("b", now - 200)):
            message = f'{{"t": {sampled + 70_001}, "{name}": {sampled / 10}}}'
            sent += core.receive(Datagram(READING, message.encode()), now * MS)
    samples = [
        Codec(loaded.model).decode(each.payload).message.samples[0] for each in sent if hasattr(each, "link")
    ]
    assert [each.step - each.y[1] for each in samples if np.isnan(each.y[0])] == [lateness] * 14


def test_a_latency_puts_a_reading_on_an_earlier_step():
    bench = Bench(build_sensor, 'sensor.latency = "200ms"')
    bench.give(302, READING, b"1")
    assert [message.step for _, message in bench.messages(DATA)] == [10]
