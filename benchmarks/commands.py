"""Whole commands, from start to exit, beside the time that Python takes to import numpy and SciPy."""

import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import farstate
from benchmarks.nodes import COMMAND, PENDUBOT_DELAYED
from benchmarks.result import Result, alternately
from farstate import examples

_UNIT = "importing numpy and scipy.linalg"


def seconds(*command: object) -> float:
    began = time.perf_counter()
    subprocess.run([*map(str, command)], check=True, capture_output=True)
    return time.perf_counter() - began


def unit() -> float:
    return seconds(sys.executable, "-c", "import numpy, scipy.linalg")


def further_run() -> float:
    began = time.perf_counter()
    farstate.run(examples.path("servo-bench"), virtual=True, predict=False)
    return time.perf_counter() - began


def _learning(folder: Path) -> Iterator[Result]:
    random, steps = np.random.default_rng(0), 3000
    noise, smooth = random.normal(size=steps), random.normal(0, 0.003, steps).cumsum().cumsum()
    columns = {
        "white": noise + random.normal(0, 0.2, steps).cumsum(),
        "lasting": smooth + lfilter([0.6], [1, -0.8], noise) + random.normal(0, 0.3, steps),
        "turns": noise + (random.normal(0, 3, steps) * (random.random(steps) < 0.005)).cumsum().cumsum(),
    }
    copies = {f"copy{number}": columns["lasting"] + number for number in range(4)}
    table = {"time_s": np.arange(steps)} | columns | copies
    np.savetxt(
        log := folder / "log.csv",
        np.transpose([*table.values()]),
        "%.6f",
        ",",
        header=",".join(table),
        comments="",
    )
    learn = partial(seconds, *COMMAND, "learn", log, "--outputs")
    for name, title in (("white", "white noise"), ("lasting", "wander"), ("turns", "jumps of its rate")):
        ours, theirs = alternately(partial(learn, name), unit, rounds=3)
        yield Result(f"`learn` on 3,000 rows with {title}", ours, theirs, "s", _UNIT, at_most=12)
    yield Result(
        "`learn` on four columns with wander", learn(",".join(copies)), learn("copy0"), "s", "one", at_most=4
    )


def measure() -> Iterator[Result]:
    logging.getLogger("farstate").setLevel(logging.ERROR)
    motor, servo = examples.path("motor"), examples.path("servo-bench")
    with tempfile.TemporaryDirectory() as folder:
        for title, words, target in (
            ("`design` on the motor example", ("design", motor), 3.5),
            ("`design` on pendubot-delayed", ("design", PENDUBOT_DELAYED), 8),
            ("`run --virtual` on servo-bench", ("run", servo, "--virtual"), 5),
            ("`run --virtual --out` on the motor", ("run", motor, "--virtual", "--out", Path(folder)), 7),
        ):
            ours, theirs = alternately(partial(seconds, *COMMAND, *words), unit, rounds=5)
            yield Result(title, ours, theirs, "s", _UNIT, at_most=target)
        yield from _learning(Path(folder))
    further_run()
    ours, theirs = alternately(further_run, unit)
    yield Result(
        "A further `farstate.run` of servo-bench, `predict=False`", ours, theirs, "s", _UNIT, at_most=1
    )
