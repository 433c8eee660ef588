"""Real farstate processes, for the benchmarks that need them."""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

COMMAND = [sys.executable, "-m", "farstate"]
PENDUBOT_DELAYED = Path(__file__).parents[1] / "tests" / "scenarios" / "pendubot-delayed.toml"
PLANT = 'model = { preset = "constant-velocity", dt = "1ms" }\n'


@contextlib.contextmanager
def scenario_file(text: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "benchmark.toml")
        path.write_text(text)
        yield path


def run(text: str, *options: str | Path) -> Any:
    with scenario_file(text) as path:
        return json.loads(
            subprocess.run(
                [*COMMAND, "run", path, "--json", *options], capture_output=True, check=True
            ).stdout
        )


@contextlib.contextmanager
def node(summary: dict[str, Any], *arguments: str | Path) -> Iterator[int]:
    """A node that is listening. `summary` is filled when it stops. It yields its process id."""
    with subprocess.Popen(
        [*COMMAND, *arguments, "--json"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        assert process.stderr is not None
        try:
            process.stderr.readline()
            yield process.pid
        finally:
            process.terminate()
        summary |= json.loads(process.communicate()[0])


def loopback_socket() -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    return sock


def free_port() -> int:
    with loopback_socket() as sock:
        return int(sock.getsockname()[1])


def processor_seconds(pid: int) -> float:
    """So far, of all its threads."""
    return (
        sum(int((task / "schedstat").read_text().split()[0]) for task in Path(f"/proc/{pid}/task").iterdir())
        / 1e9
    )


def peak_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
