"""Three processes at 1 kHz with a deep buffer, for a minute."""

import statistics
from collections.abc import Iterator

from benchmarks.nodes import PLANT, run
from benchmarks.result import Result
from benchmarks.ticks import bare_timerfd

STEPS = 60_000
LINK = 'channel.data.netem = "loss gemodel 5% 40% delay 25ms 23ms"'
SCENARIO = f"steps = {STEPS}\n{PLANT}{LINK}\nestimator.max_delay = 50"


def measure() -> Iterator[Result]:
    before, summary, after = bare_timerfd(STEPS // 4), run(SCENARIO), bare_timerfd(STEPS // 4)
    assert summary["steps"] == STEPS
    ours = 100 * (1 - summary["late_ticks"] / STEPS)
    bare = 100 * statistics.mean(lateness <= 250 for lateness in before + after)
    name = "Ticks within 0.25 ms, in a minute at 1 kHz with `max_delay = 50`"
    yield Result(name, ours, bare, "%", "bare timerfd loop", at_least=0.95, higher_is_better=True)
