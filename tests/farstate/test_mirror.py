"""A trigger's promise: while the sensor is silent, the remote estimate is near its own."""

import numpy as np
import pytest

from farstate.assembly.sensor import build_sender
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
