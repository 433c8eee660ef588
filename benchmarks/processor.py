"""The processor time of each node at 1 kHz, beside bare loops that wake, and send or receive, as often."""

import subprocess
import sys
import time
from collections.abc import Iterator, Sequence

from benchmarks.nodes import PLANT, free_port, node, processor_seconds, scenario_file
from benchmarks.result import Result

_SECONDS = 3
_BARE = """
import asyncio, socket, sys, uvloop
from runtime.clocks.alarm import best_alarm
from runtime.clocks.host import fine_time

async def main():
    sock, address, due = socket.socket(type=socket.SOCK_DGRAM), ("127.0.0.1", int(sys.argv[2])), fine_time()
    def ring():
        nonlocal due
        if sys.argv[1] == "send":
            sock.sendto(bytes(56), address)
        alarm.set(due := due + 1_000_000)
    if sys.argv[1] == "receive":
        sock.bind(address)
        asyncio.get_running_loop().add_reader(sock, sock.recvfrom, 2000)
    alarm = best_alarm(ring)
    ring()
    print(flush=True)
    await asyncio.Future()
uvloop.run(main())
"""


def shares(processes: Sequence[int]) -> list[float]:
    """In percent of a core."""
    time.sleep(1)
    before = [*map(processor_seconds, processes)]
    time.sleep(_SECONDS)
    return [
        100 * (processor_seconds(pid) - then) / _SECONDS for pid, then in zip(processes, before, strict=True)
    ]


def measure() -> Iterator[Result]:
    port = free_port()
    text = f'{PLANT}transport.estimator = "127.0.0.1:{port}"\noutput = []'
    with (
        scenario_file(text) as path,
        node({}, "estimator", path) as estimator,
        node({}, "sensor", path) as sensor,
    ):
        ours = shares([sensor, estimator])
    loops = [
        subprocess.Popen([sys.executable, "-c", _BARE, job, str(port)], stdout=subprocess.PIPE)
        for job in ("send", "receive")
    ]
    try:
        for loop in loops:
            assert loop.stdout is not None and loop.stdout.readline()
        bare = shares([loop.pid for loop in loops])
    finally:
        for loop in loops:
            loop.kill()
            loop.communicate()
    for name, mine, theirs in zip(("sensor", "estimator"), ours, bare, strict=True):
        yield Result(
            f"Processor time of the {name} node at 1 kHz", mine, theirs, "%", "bare loop", at_most=2.5
        )
