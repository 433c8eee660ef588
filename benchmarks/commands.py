"""Whole commands, from start to exit, beside the time that Python takes to import numpy and SciPy."""

import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import farstate
from benchmarks.nodes import COMMAND
from benchmarks.result import Result, alternately
from benchmarks.virtual import PENDUBOT_DELAYED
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
    further_run()
    ours, theirs = alternately(further_run, unit)
    yield Result(
        "A further `farstate.run` of servo-bench, `predict=False`", ours, theirs, "s", _UNIT, at_most=1
    )
