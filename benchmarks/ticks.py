"""How late three real processes are, beside a loop that does nothing but read a timerfd."""

import ctypes
import os
import statistics
import time
from collections.abc import Iterator

from benchmarks.nodes import PENDUBOT_DELAYED, PLANT, run
from benchmarks.result import Result, alternately

TICKS = 2000
SCENARIO = f'steps = {TICKS}\n{PLANT}channel.data.netem = "delay 5ms 4ms"'


def bare_timerfd(ticks: int) -> list[float]:
    """Microseconds late, at 1 kHz."""
    libc, lateness = ctypes.CDLL(None), []
    timer, began = libc.timerfd_create(time.CLOCK_MONOTONIC, 0), time.monotonic_ns()
    for tick in range(1, ticks + 1):
        due = began + tick * 1_000_000
        libc.timerfd_settime(timer, 1, (ctypes.c_long * 4)(0, 0, *divmod(due, 10**9)), None)
        os.read(timer, 8)
        lateness.append((time.monotonic_ns() - due) / 1000)
    os.close(timer)
    return lateness


def bare_share_on_time(ticks: int) -> float:
    return 100 * statistics.mean(lateness <= 250 for lateness in bare_timerfd(ticks))


def pendubot_share_on_time() -> float:
    """Of the node that is late most often, the sensor or the estimator."""
    summary = run(PENDUBOT_DELAYED.read_text(), "--speed", "5", "--steps", "10000")
    late = max(summary["timing"][node]["late"] for node in ("sensor", "estimator"))
    return 100 * (1 - late / summary["steps"])


def measure() -> Iterator[Result]:
    rounds = [(run(SCENARIO)["timing"], statistics.median(bare_timerfd(TICKS))) for _ in range(3)]
    bare = statistics.median(figure for _, figure in rounds)
    for name, node in (("Tick lateness", "estimator"), ("Emulated delay error", "channel")):
        ours = statistics.median(timing[node]["median_lateness"] * 1e6 for timing, _ in rounds)
        yield Result(f"{name}, median", ours, bare, "us", "bare timerfd loop", at_most=2)
    ours, bare = alternately(pendubot_share_on_time, lambda: bare_share_on_time(TICKS), rounds=5)
    name = "Ticks within 0.25 ms, of pendubot-delayed at 1 kHz"
    yield Result(name, ours, bare, "%", "bare timerfd loop", at_least=0.95, higher_is_better=True)
