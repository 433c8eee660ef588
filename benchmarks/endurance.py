"""Three processes at 1 kHz with a deep buffer, for a minute: alone, and then recorded and watched."""

import contextlib
import json
import tempfile
import threading
import urllib.request
from collections.abc import Iterator
from pathlib import Path

from benchmarks.nodes import PLANT, free_port, run
from benchmarks.result import Result
from benchmarks.ticks import bare_share_on_time

STEPS = 60_000
LINK = 'channel.data.netem = "loss gemodel 5% 40% delay 25ms 23ms"'
SCENARIO = f"steps = {STEPS}\n{PLANT}{LINK}\nestimator.max_delay = 50"


@contextlib.contextmanager
def viewer(address: str) -> Iterator[None]:
    """Asks as the page does. A browser's own drawing would take a core from the nodes."""
    done, counts = threading.Event(), [0]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask() -> None:
        while not done.wait(0.2):
            with (
                contextlib.suppress(OSError),
                opener.open(f"http://{address}/state?since={counts[-1]}") as reply,
            ):
                counts.append(json.load(reply)["count"])

    threading.Thread(target=ask, daemon=True).start()
    yield
    done.set()
    assert counts[-1] > 100


def punctual(name: str, *options: str | Path) -> Result:
    before, summary = bare_share_on_time(STEPS // 6), run(SCENARIO, *options)
    bare = (before + bare_share_on_time(STEPS // 6)) / 2
    assert summary["steps"] == STEPS
    ours = 100 * (1 - summary["late_ticks"] / STEPS)
    return Result(name, ours, bare, "%", "bare timerfd loop", at_least=0.95, higher_is_better=True)


def measure() -> Iterator[Result]:
    yield punctual("Ticks within 0.25 ms, in a minute at 1 kHz with `max_delay = 50`")
    address = f"127.0.0.1:{free_port()}"
    with tempfile.TemporaryDirectory() as folder, viewer(address):
        yield punctual(
            "The same, recorded and watched",
            "--record",
            Path(folder, "r.mcap"),
            "--dashboard-address",
            address,
        )
