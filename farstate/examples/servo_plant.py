"""A DC servo that the linear model gets wrong: dry friction, a supply limit, a load and a coarse encoder."""

import math
from collections.abc import Sequence

from numpy.random import Generator


class Servo:
    def __init__(self, dt: float, rng: Generator) -> None:
        self.dt, self.rng = dt, rng
        self.state = {"angle": 0.0, "rate": 0.0, "load": 1.0}

    def measure(self) -> list[float]:
        count = 2 * math.pi / 1024
        return [count * round((self.state["angle"] + self.rng.normal(0, 0.002)) / count)]

    def advance(self, u: Sequence[float]) -> None:
        volts, x, h = max(-12.0, min(12.0, u[0])), self.state, self.dt / 20
        for _ in range(20):
            friction = 0.2 * math.tanh(x["rate"] / 0.2)
            x["rate"] += h * (10 * (volts - x["load"] - friction) - 2 * x["rate"])
            x["angle"] += h * x["rate"]
