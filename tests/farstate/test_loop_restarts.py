"""Both ends of a loop, killed and started again in the middle of their plans."""

import heapq
import itertools
import random

import pytest

from estimator_node.control.loop import Commanded
from farstate.assembly.estimator import build_estimator
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from runtime.core import CONTROL, DATA_ACK, Datagram
from sensor_node.actuator import Applied
from tests.rigs.virtual import scenario

MS = 1_000_000
LOOP = """
model = { preset = "motor", B = [0, 1] }
control = { kind = "lqr", horizon = 60, min = -3, max = 3, reference.x0 = 4 }
channel.control.netem = "delay 100ms 100ms"
"""


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("foreign", [False, True])
def test_no_plan_of_an_earlier_session_is_played_and_no_limit_is_passed(seed, foreign):
    loaded, luck, order = scenario(LOOP), random.Random(seed), itertools.count()
    nodes, lives, flying, makers = {}, {"sensor": 0, "estimator": 0}, [], {}
    played, newest_heard = 0, 0

    def carry(outputs, now):
        nonlocal played, newest_heard
        for output in outputs:
            if isinstance(output, Datagram):
                heapq.heappush(flying, (now + luck.randrange(200) * MS, next(order), output))
                if output.link == CONTROL:
                    meant_for = nodes["estimator"]._stream.timeline.actuator()[0]
            elif isinstance(output, Commanded):
                for u in output.plan[:, 0].tolist():
                    makers.setdefault(u, set()).add((lives["estimator"], meant_for))
            elif isinstance(output, Applied):
                assert abs(output.u[0]) <= 3
                if output.from_a_packet and 0 < abs(output.u[0]) < 3:
                    session = nodes["sensor"]._each[0]._station.session
                    fitting = [
                        life for life, its in makers[output.u[0]] if life >= newest_heard and its == session
                    ]
                    assert fitting
                    played, newest_heard = played + 1, min(fitting)

    for now in range(0, 6000 * MS, MS):
        for role, build in (("sensor", build_sensor), ("estimator", build_estimator)):
            if not now or luck.random() < 1 / 900:
                lives[role] += 1
                clock = 5 if foreign and role == "sensor" else Start().clock
                nodes[role] = build(loaded, Start(lambda now=now: now, clock, together=False))
        while flying and flying[0][0] <= now:
            datagram = heapq.heappop(flying)[2]
            carry(
                nodes["sensor" if datagram.link in (CONTROL, DATA_ACK) else "estimator"].receive(
                    datagram, now
                ),
                now,
            )
        for node in nodes.values():
            while (due := node.next_wake()) is not None and due <= now:
                carry(node.wake(now), now)
    assert played > 100 and min(lives.values()) > 2
