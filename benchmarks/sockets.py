"""Latency and throughput of real nodes, beside a bare echo that gets the same traffic."""

import contextlib
import functools
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.nodes import PLANT, free_port, loopback_socket, node, scenario_file
from benchmarks.result import Result, alternately
from farstate.scenario.scenario import load_scenario
from runtime.clocks.host import HostClock
from runtime.wire.codec import Codec
from runtime.wire.messages import Packet, Sample, Samples

STEP = 1_000_000  # nanoseconds
PER_STEP = 300  # packets in a flood


@functools.cache
def codec() -> Codec:
    with scenario_file(PLANT) as path:
        return Codec(load_scenario(path).model)


def packets(steps: int, per_step: int, began: int) -> list[list[bytes]]:
    y, clock = np.array([1.234567, -2.345678]), HostClock().identity()
    return [
        [
            codec().encode(
                Packet(
                    0,
                    1,
                    step * per_step + index,
                    clock,
                    began + step * STEP,
                    Samples((Sample(step, index, y),)),
                )
            )
            for index in range(per_step)
        ]
        for step in range(steps)
    ]


def wait_for(instant: int) -> None:
    time.sleep(max(instant - time.monotonic_ns(), 0) / 1e9)


@contextlib.contextmanager
def echo(summary: dict[str, Any]) -> Iterator[int]:
    with subprocess.Popen(
        [sys.executable, "-m", "benchmarks.echo"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as peer:
        assert peer.stdout is not None
        yield int(peer.stdout.readline())
        summary["count"] = int(peer.communicate()[0])


@contextlib.contextmanager
def estimator(summary: dict[str, Any], client: socket.socket, settings: str) -> Iterator[int]:
    port, output = free_port(), f'output.to = "udp://127.0.0.1:{client.getsockname()[1]}"\n'
    text = f'{PLANT}{output}transport.estimator = "127.0.0.1:{port}"\n{settings}'
    with scenario_file(text) as path, node(summary, "estimator", path):
        yield port


@contextlib.contextmanager
def pinned(cpu: int) -> Iterator[None]:
    """This process, and any that it starts meanwhile. Client and server would otherwise share a core."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {cpu})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def round_trip(client: socket.socket, port: int, bare: bool, steps: int = 1000) -> float:
    """One packet a millisecond. An estimate counts only if it is of this packet."""
    began, times = time.monotonic_ns() + 100 * STEP, []
    client.settimeout(5)
    for step, (payload,) in enumerate(packets(steps, 1, began)):
        wait_for(began + step * STEP)
        payload, sent = payload[1:-4] if bare else payload, time.perf_counter_ns()
        client.sendto(payload, ("127.0.0.1", port))
        while True:
            answer, came = client.recv(2000), time.perf_counter_ns()
            if bare or (estimate := json.loads(answer))["step"] >= step:
                break
        if bare or estimate["age"] == 0:
            times.append(came - sent)
    return statistics.median(times) / 1000


def flood(client: socket.socket, port: int, bare: bool, steps: int = 1000) -> float:
    """As many of each step's packets as the client can send within it. Returns the seconds that it lasted."""
    began = time.monotonic_ns() + 3000 * STEP
    batches = [
        [payload[1:-4] if bare else payload for payload in batch] for batch in packets(steps, PER_STEP, began)
    ]
    client.connect(("127.0.0.1", port))
    for step, batch in enumerate(batches):
        wait_for(began + step * STEP)
        for index, payload in enumerate(batch):
            if index % 20 == 0 and time.monotonic_ns() > began + (step + 1) * STEP:
                break
            client.send(payload)
    return steps * STEP / 1e9


def latency(bare: bool, spin: bool = False) -> float:
    settings = 'emit = "arrival"\ndeadline = "0.9ms"\n' + 'process.spin = ["estimator"]' * spin
    server_cpu, client_cpu = max(os.sched_getaffinity(0)), min(os.sched_getaffinity(0))
    server = echo({}) if bare else None
    with (
        pinned(server_cpu),
        loopback_socket() as client,
        server or estimator({}, client, settings) as port,
        pinned(client_cpu),
    ):
        return round_trip(client, port, bare)


def echo_rate() -> float:
    summary: dict[str, Any] = {}
    with loopback_socket() as client, echo(summary) as port:
        seconds = flood(client, port, bare=True)
    return float(summary["count"] / seconds)


def estimator_rate() -> float:
    summary: dict[str, Any] = {}
    with loopback_socket() as client, estimator(summary, client, "estimator.max_delay = 1000") as port:
        seconds = flood(client, port, bare=False)
    return float(summary["estimators"]["buffered"]["used"] / seconds)


def emulator_rate() -> float:
    summary: dict[str, Any] = {}
    port = free_port()
    with loopback_socket() as client, loopback_socket() as sink:
        ends = "--listen", str(port), "--forward", str(sink.getsockname()[1])
        with node(summary, "channel", *ends, "--netem", "loss gemodel 1% 50% delay 2ms 1ms limit 10000"):
            seconds = flood(client, port, bare=False)
    return float(summary["links"]["forward"]["delivered"] / seconds)


def measure() -> Iterator[Result]:
    ours, spinning, bare = alternately(
        lambda: latency(False), lambda: latency(False, spin=True), lambda: latency(True), rounds=5
    )
    yield Result("Datagram in to estimate out, median", ours, bare, "us", "bare echo", at_most=1.8)
    yield Result(
        "The same, with `process.spin`", spinning, bare, "us", "bare echo, which sleeps", at_most=1.2
    )
    used, relayed, echoed = alternately(estimator_rate, emulator_rate, echo_rate, rounds=3)
    for name, rate, target in (
        ("into the estimator node", used, 0.9),
        ("through the emulator", relayed, 1 / 2),
    ):
        yield Result(
            f"Packets {name}", rate, echoed, "/s", "bare echo", at_least=target, higher_is_better=True
        )
