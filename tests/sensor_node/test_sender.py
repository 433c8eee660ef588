import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from farstate import KalmanEstimator, SmartEstimator
from farstate.assembly.sensor import build_sender, build_sensor
from farstate.assembly.start import Start
from runtime.core import DATA, DATA_ACK, Datagram
from runtime.wire.codec import Codec
from runtime.wire.messages import DataAck, Packet
from tests.rigs.plants import assert_mean, feed, simulate
from tests.rigs.virtual import Run, scenario

MS = 1_000_000
MOTOR = '[model]\npreset = "motor"\n[sensor]\n'


def steps_sent(settings, readings):
    sender = build_sender(scenario(MOTOR + settings))
    return [step for step, y in enumerate(readings) if sender.step(step, [np.array([y], dtype=float)])]


def two_pole_episodes(trigger, count):
    """Packets per second, and the mean squared gap between the two estimates, once the start is forgotten."""
    random, rates, gaps = np.random.default_rng(1), [], []
    loaded = scenario(f'model.preset = "two-pole"\n[sensor]\nsend = "estimate"\ntrigger = {trigger}')
    unused = pickle.dumps(SmartEstimator(loaded.model))  # a copy need not solve its Riccati equation again
    for seed in range(count):
        sender, remote = build_sender(loaded.with_seed(seed)), pickle.loads(unused)
        readings, sent, gap = simulate(loaded.model, 100, random)[1], [], []
        for step, local in enumerate(feed(KalmanEstimator(loaded.model), readings, [0] * 100)):
            sent.append(len([remote.deliver(message) for message in sender.step(step, [readings[step]])]))
            gap.append(np.sum((remote.estimate(step).x - local.x) ** 2))
        rates.append(np.mean(sent[20:]) / 0.1)
        gaps.append(np.mean(gap[20:]))
    return rates, gaps


@pytest.mark.parametrize(
    ("trigger", "rate", "gap"),
    [
        ('{ kind = "intensity", weight = 0.2, power = 1 }', 4.71, 9.88),
        ('{ kind = "intensity", weight = 0.5, power = 1 }', 5.91, 3.64),
        ('{ kind = "threshold", level = 12 }', 6.01, 1.71),
        ('{ kind = "poisson", rate = 8 }', 5.507, None),  # these gaps have heavy tails; design's are exact
        ('{ kind = "poisson", rate = 12 }', 6.988, None),
    ],
)
def test_triggers_give_the_reference_traffic_and_error(trigger, rate, gap):
    rates, gaps = two_pole_episodes(trigger, 160 if gap else 40)
    assert_mean(rates, rate)
    if gap:
        assert_mean(gaps, gap)


def test_periodic_waits_for_a_reading_and_max_silence_cuts_any_wait_short():
    assert steps_sent("trigger = { every = 3 }", [0, 0, 0, np.nan, 0, 0, 0, 0]) == [0, 4, 7]
    assert steps_sent('trigger = { kind = "threshold", level = 9, max_silence = 4 }', [0] * 10) == [0, 4, 8]
    assert steps_sent('trigger = { kind = "poisson", rate = 1e-9, max_silence = 5 }', [0] * 11) == [0, 5, 10]


def test_max_rate_caps_an_intensity():
    trigger = 'trigger = { kind = "intensity", weight = 1e9, power = 50, max_rate = 20 }'
    sent = steps_sent(trigger, np.random.default_rng(1).normal(size=4000))
    assert_mean(np.isin(np.arange(4000), sent), 1 - np.exp(-0.2))


def test_a_window_holds_the_last_samples_whether_or_not_they_were_sent():
    sender = build_sender(scenario(MOTOR + "window = 3\ntrigger = { every = 4 }"))
    packets = [message for step in range(5) for message in sender.step(step, [np.array([step + 0.5])])]
    assert [[(s.step, s.y[0]) for s in packet.samples] for packet in packets] == [
        [(0, 0.5)],
        [(2, 2.5), (3, 3.5), (4, 4.5)],
    ]


@pytest.mark.parametrize("send", ["estimate", "measurement"])
def test_with_acknowledgements_the_mirror_moves_only_when_one_comes(send):
    settings = f'send = "{send}"\ntrigger = {{ kind = "threshold", level = 30 }}\n'
    jump = [0] * 5 + [14] * 20
    assert len(steps_sent(settings, jump)) < 4
    assert steps_sent(settings + "ack = true", jump)[:12] == [0, *range(5, 16)]


@pytest.mark.parametrize("send", ["estimate", "measurement"])
@pytest.mark.usefixtures("rough_claims")
def test_a_threshold_keeps_the_remote_estimate_near_the_sensors_own_with_few_packets(send):
    start = "steps = 1000\ncontrol.constant = [0.5]\n" + MOTOR.replace("[sensor]", "B = [0, 1]\n[sensor]")
    packets = 'send = "estimate"' if send == "estimate" else "window = 20"
    triggered = Run(start + packets + '\ntrigger = { kind = "threshold", level = 4 }')
    (remote,), local = triggered.estimates.values(), Run(start).estimates["buffered"]
    gaps = [np.sum((a.x - b.x) ** 2) for a, b in zip(remote, local, strict=True)]
    assert 3 < max(gaps) <= 4.01
    assert triggered.links["data"]["sent"] < 200


def test_an_estimate_carries_its_covariance_only_until_that_settles():
    loaded = scenario(MOTOR + 'send = "estimate"')
    sender, readings = build_sender(loaded), [[0.0]] * 100 + [[np.nan], [0.0]]
    packets = [message for step, y in enumerate(readings) for message in sender.step(step, [np.array(y)])]
    assert [packets[index].P is None for index in (0, 99, 100)] == [False, True, False]
    assert_allclose(packets[0].P, [[0.5, 0], [0, 1]])


def test_a_packet_is_resent_unchanged_until_it_is_acknowledged_or_the_retries_run_out():
    loaded = scenario(MOTOR + 'ack = true\nretries = 2\nretry_after = "25ms"\ntrigger = { every = 10 }')
    core, codec, sent = build_sensor(loaded, Start()), Codec(loaded.model), []

    def run_until(time):
        while (now := core.next_wake()) < time * MS:
            sent.extend((now // MS, out.payload) for out in core.wake(now) if isinstance(out, Datagram))

    run_until(130)
    packet = codec.decode(sent[-1][1])
    for session in (packet.session ^ 1, packet.session, packet.session):
        ack = Packet(0, 1, 0, 0, 0, DataAck(10, session, packet.sequence, used=True))
        core.receive(Datagram(DATA_ACK, codec.encode(ack)), 130 * MS)
    run_until(199)
    assert [time for time, _ in sent] == [0, 25, 50, 100, 125]
    assert len({payload for _, payload in sent}) == 2
    assert core.report()["fates"][DATA_ACK] == {"old_session": 1, "used": 1, "duplicate": 1}
    assert core.report()["sent"][DATA] == 5


def test_by_default_nothing_is_resent_on_a_link_that_only_delays():
    links = '[channel]\ndata.netem = "delay 33ms 8ms"\ndata_ack.netem = "delay 21ms"'
    assert Run(f"steps = 200\n{MOTOR}ack = true\nretries = 3\n{links}").links["data"]["sent"] == 200
