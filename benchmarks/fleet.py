"""A fleet behind a real Mosquitto: at a steady rate, idle, and saturated beside a bare subscriber."""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from benchmarks.nodes import node, peak_megabytes, processor_seconds
from benchmarks.result import Result, alternately
from tests.rigs.brokers import Mosquitto

_PERIOD = 5  # seconds between one stream's readings
_FLOOD = 100_000  # messages
_SCENARIO = """
model = {{ preset = "level", dt = 5, outputs = ["temperature"], Q = 1e-4, R = 0.02 }}
sensor = {{ source = "mqtt:tele/+/SENSOR", time = "Time", columns.temperature = "BME280.Temperature" }}
fleet = {{ publish = "change", state = "state.db" }}
transport.broker = "mqtt://{}"
output.to = "mqtt:estimates/{{stream}}"
"""
_BARE = """
import json, sys, aiomqtt, uvloop
async def main():
    async with aiomqtt.Client("127.0.0.1", int(sys.argv[1])) as client:
        await client.subscribe("bare/+/SENSOR")
        print(flush=True)
        async for message in client.messages:
            json.loads(message.payload)
uvloop.run(main())
"""


class Devices:
    """Speaks just enough MQTT to publish, which leaves the cores to those that are measured."""

    def __init__(self, broker: Mosquitto, streams: int, prefix: str = "tele") -> None:
        self._prefix = prefix
        self._socket, self._streams, self._sent = socket.create_connection(broker.address), streams, 0
        self._socket.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        self._socket.recv(4)

    def send(self, count: int) -> None:
        now, packets = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), []
        for self._sent in range(self._sent + 1, self._sent + count + 1):  # noqa: B020
            topic = f"{self._prefix}/room{self._sent % self._streams}/SENSOR".encode()
            body = (
                len(topic).to_bytes(2)
                + topic
                + json.dumps({"Time": now, "BME280": {"Temperature": 20 + self._sent % 997 / 1e4}}).encode()
            )
            packets.append(bytes([0x30, len(body)]) + body)
        self._socket.sendall(b"".join(packets))

    def send_steadily(self, seconds: int) -> None:
        began = time.monotonic()
        for tick in range(50 * seconds):
            time.sleep(max(began + tick / 50 - time.monotonic(), 0))
            self.send(self._streams // _PERIOD // 50)


def settled(pid: int) -> float:
    """Its processor time, once it has nothing left to do."""
    before = -1.0
    while (now := processor_seconds(pid)) - before > 0.01:
        before = now
        time.sleep(0.3)
    return now


def saturated(devices: Devices, pid: int) -> float:
    """Messages in a second of its processor time."""
    before = settled(pid)
    devices.send(_FLOOD)
    return _FLOOD / (settled(pid) - before)


def beside_bare(broker: Mosquitto, devices: Devices, pid: int) -> list[float]:
    """The fleet's rate at saturation, and the bare subscriber's."""
    command = [sys.executable, "-c", _BARE, str(broker.address.port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as bare:
        try:
            assert bare.stdout is not None and bare.stdout.readline()
            others = Devices(broker, 10_000, "bare")
            return alternately(lambda: saturated(devices, pid), lambda: saturated(others, bare.pid), rounds=3)
        finally:
            bare.kill()


@contextlib.contextmanager
def fleet(broker: Mosquitto, streams: int) -> Iterator[tuple[Devices, int]]:
    """With all its streams made. Every reading must be used, or the figures would mean nothing."""
    summary: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "s.toml")).write_text(_SCENARIO.format(broker.address))
        with node(summary, "fleet", path) as pid:
            time.sleep(0.5)
            (devices := Devices(broker, streams)).send(streams)
            settled(pid)
            yield devices, pid
            settled(pid)
    assert summary["fates"] == {"used": devices._sent} and not summary["sockets"], summary


def share(pid: int, job: Any, seconds: int) -> float:
    before = processor_seconds(pid)
    job(seconds)
    return 100 * (processor_seconds(pid) - before) / seconds


def measure() -> Iterator[Result]:
    settings = "listener 1883 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0"
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder), settings) as broker:
        busy, memory = {}, {}
        for streams in (1_000, 10_000):
            with fleet(broker, streams) as (devices, pid):
                devices.send_steadily(_PERIOD)
                busy[streams], memory[streams] = (
                    share(pid, devices.send_steadily, 2 * _PERIOD),
                    peak_megabytes(pid),
                )
                if streams == 10_000:
                    ours, theirs = beside_bare(broker, devices, pid)
                    time.sleep(_PERIOD + 2)
                    idle = share(pid, time.sleep, _PERIOD)
    yield Result(
        "A fleet of 10,000 streams, a reading each in 5 s", busy[10_000], 100, "%", "a core", at_most=0.5
    )
    yield Result("The same", busy[10_000], busy[1_000], "%", "1,000 streams", at_most=12)
    yield Result(
        "Its peak memory",
        memory[10_000],
        memory[1_000],
        "MB",
        "1,000 streams",
        at_most=round(250 / memory[1_000], 2),
    )
    yield Result("The same streams, idle", idle, busy[10_000], "%", "busy", at_most=0.01)
    yield Result(
        "Readings at saturation",
        ours,
        theirs,
        "/s",
        "bare aiomqtt parsing JSON",
        at_least=0.5,
        higher_is_better=True,
    )
