"""A trigger's promise: while the sensor is silent, the remote estimate is near its own."""

import numpy as np
import pytest

import farstate
from farstate.assembly.sensor import build_sender
from runtime.wire.messages import Packet, shifted
from tests.rigs.virtual import scenario

TREND = """
model = { A = [[1, 1], [0, 1]], C = [[1, 0]], Q = [1e-6, 1e-5], R = 0.01, x0 = [20, 0], P0 = "unknown" }
sensor.trigger = { kind = "threshold", level = 0.04, weight = [1, 0] }
"""
SMART = 'sensor.send = "estimate"\n'


def test_with_no_prior_estimates_are_sent_until_one_is_acknowledged():
    sender = build_sender(scenario(TREND + SMART + "sensor.ack = true"))
    sent = [sender.step(step, [np.array([20.0])]) for step in range(30)]  # as x0 happens to say
    assert all(sent[1:])
    sender.acknowledged(sent[-1][0])
    assert not any(sender.step(step, [np.array([20.0])]) for step in range(30, 60))


@pytest.mark.parametrize("rate", np.linspace(0.001, 0.006, 6))
@pytest.mark.parametrize("sends", [SMART, "sensor.window = 3\n"])
def test_the_rounding_of_compact_packets_cannot_drift_past_the_level_unseen(sends, rate):
    made = scenario(TREND + sends + 'transport.packets = "compact"')
    sender, codec, errors = build_sender(made), made.packets.codec(None), []
    remote = (
        farstate.SmartEstimator(made.model) if sends == SMART else farstate.BufferedEstimator(made.model, 9)
    )
    for step in range(400):
        for message in sender.step(step, [np.array([20 + rate * step])]):
            received = codec.decode(codec.encode(Packet(0, 1, 0, 0, 0, message))).message
            remote.deliver(shifted(received, step - received.step))
        errors.append(remote.estimate(step).x[0] - 20 - rate * step)
    assert np.abs(errors[2:]).max() < 0.2001
