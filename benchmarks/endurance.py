"""Three processes at 1 kHz with a deep buffer, for a minute."""

from collections.abc import Iterator

from benchmarks.nodes import PLANT, run
from benchmarks.result import Result

STEPS = 60_000
LINK = 'channel.data.netem = "loss gemodel 5% 40% delay 25ms 23ms"'
SCENARIO = f"steps = {STEPS}\n{PLANT}{LINK}\nestimator.max_delay = 50"


def measure() -> Iterator[Result]:
    summary = run(SCENARIO)
    on_time = summary["steps"] - summary["late_ticks"]
    name = "Ticks within 0.25 ms, in a minute at 1 kHz with `max_delay = 50`"
    yield Result(name, on_time, STEPS, "ticks", "all", at_least=0.99, higher_is_better=True)
