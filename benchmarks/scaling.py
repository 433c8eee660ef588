"""Cost at ten times the usual size. Linear is a ratio of 10, and flat of 1; each gets 20% of slack."""

import functools
import subprocess
import sys
from collections.abc import Iterator

from benchmarks import estimators
from benchmarks.nodes import scenario_file
from benchmarks.result import Result, alternately, microseconds
from benchmarks.virtual import MOTOR_DELAY, step_cost

_PEAK_MEMORY = """
import atexit, sys
from farstate.__main__ import main
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
main()
"""


def buffer_cost(delay: int) -> float:
    model = estimators.plant()
    due = estimators.arrivals(model, delay, delay, 10_000)
    return microseconds(lambda: estimators.ours(model, due, delay), len(due) - delay)


def sensors_cost(count: int) -> float:
    model = f'model = {{ preset = "motor", C = {[[1, 0]] * count} }}\n'
    model += 'channel.data.netem = "loss 10% delay 20ms 10ms"\n'
    return step_cost(model + "".join(f'[[sensor]]\noutputs = ["y{index}"]\n' for index in range(count)), 2000)


def peak_memory(steps: int) -> float:
    with scenario_file(MOTOR_DELAY) as path:
        command = [sys.executable, "-c", _PEAK_MEMORY, "run", str(path), "--virtual", f"--steps={steps}"]
        return int(subprocess.check_output(command).split()[-1]) * 1024 / 1e6


def measure() -> Iterator[Result]:
    for name, cost, usual, unit, most in (
        ("A step with a buffer of", buffer_cost, 50, "us", 12),
        ("A virtual step with sensors numbering", sensors_cost, 3, "us", 12),
        ("A virtual step in a run of", functools.partial(step_cost, MOTOR_DELAY), 10_000, "us", 1.2),
        ("Peak memory in a run of", peak_memory, 10_000, "MB", 1.2),
    ):
        large, small = alternately(*(functools.partial(cost, size) for size in (10 * usual, usual)), rounds=3)
        yield Result(f"{name} {10 * usual:,}", large, small, unit, f"{usual:,}", at_most=most)
