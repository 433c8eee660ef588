"""A user's own controller and plant: a run against the loop that they would write, and the margins."""

import time
from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

import farstate
from benchmarks.result import Result, alternately, microseconds
from farstate import examples
from farstate.examples.ball_beam import BallBeam, Pid

STEPS, DT = 1000, 0.02


def plain_loop() -> None:
    plant, controller, u, positions = BallBeam(DT, np.random.default_rng(0)), Pid(DT), 0.0, []
    for step in range(STEPS):
        seen = SimpleNamespace(y=plant.measure(), reference=[0.2 * (step >= 100)])
        u = controller.act(seen)
        positions.append(plant.state["position"])
        plant.advance([u])


def run() -> None:
    assert farstate.run(examples.path("ball-beam"), virtual=True).passed


def measure() -> Iterator[Result]:
    run()
    ours, theirs = alternately(lambda: microseconds(run, STEPS), lambda: microseconds(plain_loop, STEPS))
    yield Result("A step of `ball-beam`, with the setting up", ours, theirs, "us", "a plain loop", at_most=8)
    began = time.perf_counter()
    farstate.margin(examples.path("ball-beam"), workers=2)
    yield Result(
        "`margin` of `ball-beam` on two cores", time.perf_counter() - began, 60, "s", "a minute", at_most=1
    )
