"""An estimator that was started by hand, and a device that knows only its count of steps."""

import numpy as np

from estimator_node.bank import Published
from farstate.assembly.estimator import build_estimator
from farstate.assembly.start import Start
from runtime.clocks.steps import SECOND
from runtime.core import DATA, Datagram, Notice
from runtime.wire.messages import STEP_COUNT, LocalEstimate, Packet
from tests.rigs.virtual import scenario

CLOCK = """
model = { A = 1, C = 1, Q = 1e-4, R = 1e-4, drift = [%g], dt = %g, P0 = "unknown" }
sensor.send = "estimate"
"""
"""Its state is the time, so an estimate shows how its packet was dated. Give it dt twice."""


def packet(of, step, value, session=5):
    time = round(step * of.model.dt * SECOND)
    message = LocalEstimate(step, np.array([value]), None)
    return of.packets.codec(None).encode(Packet(0, session, step, STEP_COUNT, time, message))


class Listening:
    def __init__(self, text):
        self.scenario, self.now = scenario(text), 0
        self.core = build_estimator(self.scenario, Start(together=False))
        self.errors, self.warnings, self.replies = [], [], []
        """The first has, for each estimate, its time and by how many steps it is off."""

    def send(self, at, step, value, session=5):
        now = round(at * SECOND)
        while (due := self.core.next_wake()) is not None and due <= now:
            self.now = max(due, self.now)
            self._note(self.core.wake(self.now))
        self.now = now
        self._note(self.core.receive(Datagram(DATA, packet(self.scenario, step, value, session)), now))

    def worst(self, since=0):
        return max(abs(error) for time, error in self.errors if time >= since)

    @property
    def rejected(self):
        return self.core.report()["estimators"]["smart"]["rejected"]

    def _note(self, outputs):
        self.warnings += [each.text for each in outputs if isinstance(each, Notice)]
        self.replies += [each for each in outputs if isinstance(each, Datagram)]
        for each in (each for each in outputs if isinstance(each, Published)):
            if (estimate := each.estimates["smart"]).status != "waiting":
                sampled = (self.now - each.lag) / SECOND
                self.errors.append((sampled, (estimate.x[0] - sampled) / self.scenario.model.dt))
