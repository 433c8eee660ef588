"""x+ = x + u under u = -g x, whose margin of delay is known in closed form."""

import math


class Integrator:
    def __init__(self, dt, rng):
        self.state = {"x": 0.0}

    def measure(self):
        return self.state["x"]

    def advance(self, u):
        self.state["x"] += float(u[0])


class Proportional:
    def __init__(self, dt, g=0.1):
        self.g = g

    def act(self, seen):
        return None if math.isnan(seen.y[0]) else self.g * (seen.reference[0] - seen.y[0])


def integrator(matrices, **links):
    model = {"dt": 1, "states": ["x"], "outputs": ["x"], "inputs": ["u"]} | matrices
    return {
        "steps": 200,
        "model": model,
        "control": {"reference": {"x": [[0, 0], [10, 1]]}},
        "channel": links,
    }
