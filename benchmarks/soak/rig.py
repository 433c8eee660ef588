"""The processes of a soak, and the estimates that come out of them."""

import getpass
import json
import signal
import subprocess
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.nodes import COMMAND, free_port
from benchmarks.soak.network import Network
from farstate.processes.broker import mosquitto

NODES = ("sensor", "channel", "estimator")
MAX_DELAY = 100
_FRESH_IN_A_ROW = 100
_COLUMNS, _X_STD = 13, 9

_SCENARIO = """
model = {{ preset = "constant-velocity", dt = "1ms" }}
channel.data.netem = "loss gemodel 5% 40% delay 10ms 8ms"
estimator.max_delay = {max_delay}
output.to = "rows.csv"
recording = {{ to = "recordings/r.mcap", max_size = "2MB" }}

[transport]
kind = "{transport}"
estimator = "127.0.0.1:{estimator}"
channel = "{host}:{channel}"
broker = "mqtt://{host}:{broker}"
"""


@dataclass
class Life:
    """One process, from its start to its end."""

    role: str
    process: "subprocess.Popen[bytes]"
    output: Path
    memory: list[float] = field(default_factory=list)
    summary: Any = None

    def end(self, number: signal.Signals) -> None:
        self.process.send_signal(number)
        self.process.wait()
        if number != signal.SIGKILL and self.role != "broker":
            self.summary = json.loads(self.output.read_text())

    def weigh(self) -> None:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        self.memory.append(int(status.partition("VmRSS:")[2].split()[0]) * 1024 / 1e6)


class Rig:
    def __init__(self, transport: str, folder: Path, network: Network | None) -> None:
        """On a `network`, the sensor has a host and a clock of its own."""
        self.folder, self.network = folder, network
        self.went_back = 0
        """Rows whose step was not above the one before."""
        self._closed = False
        host = network.far.address if network else "127.0.0.1"
        self.roles = [*NODES, *["broker"] * (transport == "mqtt")]
        self.lives: list[Life] = []
        self.alive: dict[str, Life] = {}
        (folder / "rows.csv").touch()
        self._fresh = 0
        ports = {name: free_port() for name in ("estimator", "channel", "broker")}
        (folder / "s.toml").write_text(
            _SCENARIO.format(transport=transport, host=host, max_delay=MAX_DELAY, **ports)
        )
        # With no limit on its queue the broker drops nothing, since it would not count that.
        (folder / "broker.conf").write_text(
            f"user {getpass.getuser()}\nlistener {ports['broker']} {host}\nallow_anonymous true\n"
            "set_tcp_nodelay true\nmax_queued_messages 0\nlog_dest none\n"
        )
        threading.Thread(target=self._listen, daemon=True).start()

    def start(self, role: str) -> None:
        output, log = (self.folder / f"{role}-{len(self.lives)}.{kind}" for kind in ("json", "log"))
        command = (
            [mosquitto() or "mosquitto", "-c", "broker.conf"]
            if role == "broker"
            else [*COMMAND, role, "s.toml", "--json"]
        )
        namespaces: tuple[int, ...] = ()
        if self.network:
            host = self.network.near if role == "sensor" else self.network.far
            command = [*host.command(), *command, *["--clock-offset", "3h"] * (role == "sensor")]
            namespaces = host.namespaces
        with output.open("wb") as out, log.open("wb") as errors:
            life = Life(
                role,
                subprocess.Popen(command, cwd=self.folder, stdout=out, stderr=errors, pass_fds=namespaces),
                output,
            )
        self.alive[role] = life
        self.lives.append(life)
        while role != "broker" and "Ctrl-C" not in log.read_text() and life.process.poll() is None:
            time.sleep(0.02)
        time.sleep(0.5)  # for its connection

    def recovery(self, patience: float = 30.0) -> float | None:
        """Seconds until a run of estimates is fresh again."""
        began, self._fresh = time.monotonic(), 0
        while time.monotonic() - began < patience:
            if self._fresh >= _FRESH_IN_A_ROW:
                return time.monotonic() - began
            time.sleep(0.01)
        return None

    def close(self) -> None:
        self._closed = True
        for life in self.lives:
            life.process.kill()
            life.process.wait()

    def _listen(self) -> None:
        rest, last = b"", -1
        with (self.folder / "rows.csv").open("rb") as file:
            while not self._closed:
                time.sleep(0.01)
                *lines, rest = (rest + file.read()).split(b"\n")
                for cells in (line.split(b",") for line in lines):
                    if len(cells) == _COLUMNS and cells[1].isdigit():
                        self.went_back, last = self.went_back + (int(cells[1]) <= last), int(cells[1])
                        self._fresh = (
                            self._fresh + 1 if cells[3] == b"ok" and float(cells[_X_STD]) < 0.3 else 0
                        )
