"""A broker on loopback for the length of one run: Mosquitto if it is installed, and otherwise amqtt.

Either runs under a child process that exits when its input closes, so it cannot outlive a run that is killed.
"""

import asyncio
import contextlib
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from farstate.network.namespaces import Host
from farstate.processes.spawning import spawn
from runtime.errors import RunError
from runtime.transports.address import LOOPBACK, Address

_PATIENCE = 60.0  # seconds


def mosquitto() -> str | None:
    """Packages often put it where an ordinary user's PATH does not look."""
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


@contextlib.contextmanager
def local_broker(program: str | None, host: Host | None = None) -> Iterator[Address]:
    """`program` is the path of Mosquitto, or None for amqtt. With a `host` it runs there, not on loopback."""
    with socket.create_server((LOOPBACK, 0)) as probe:
        address = Address(host.address if host else LOOPBACK, probe.getsockname()[1])
    command = [sys.executable, "-P", "-m", __name__, str(address), program or "", "farstate-broker"]
    with spawn([*(host.command() if host else ()), *command], host.namespaces if host else ()) as keeper:
        assert keeper.stdin is not None and keeper.stdout is not None
        try:
            if not keeper.stdout.readline():
                raise RunError(
                    "the local MQTT broker did not start; name one of your own in transport.broker"
                )
            yield address
        finally:
            keeper.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                keeper.wait(5)
            if sys.platform == "win32":
                keeper.kill()
            elif keeper.returncode != 0:  # its Mosquitto may still be there
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(keeper.pid, signal.SIGKILL)


async def _announce(address: Address) -> None:
    """Print a line once the broker listens, and then wait to be dismissed."""
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(address, timeout=1):
            os.write(1, b"\n")
            await asyncio.to_thread(os.read, 0, 1)
            return
        await asyncio.sleep(0.02)


def mosquitto_settings(address: Address) -> str:
    lines = [f"listener {address.port} {address.host}", "allow_anonymous true", "set_tcp_nodelay true"]
    lines += ["max_inflight_messages 0", "log_dest none"]
    if not address.is_loopback:  # as root of a user namespace, it would fail in changing to a user of its own
        lines.insert(0, "user root")
    return "\n".join(lines) + "\n"


async def _keep_mosquitto(program: str, address: Address) -> None:
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "mosquitto.conf")
        settings.write_text(mosquitto_settings(address))
        nowhere = subprocess.DEVNULL
        process = await asyncio.create_subprocess_exec(
            program,
            "-c",
            settings,
            stdin=nowhere,
            stdout=nowhere,
            stderr=None if address.is_loopback else nowhere,
        )
        ends: list[asyncio.Future[Any]] = [*map(asyncio.ensure_future, (_announce(address), process.wait()))]
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def _keep(address: Address, program: str) -> None:
    if program:
        await _keep_mosquitto(program, address)
    else:
        from amqtt.broker import Broker

        logging.disable()
        anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        listener = {"type": "tcp", "bind": str(address)}
        await Broker({"listeners": {"default": listener}, "plugins": anonymous}).start()
        await _announce(address)
    os._exit(0)  # amqtt's own shutdown can hang, and there is nothing to save


if __name__ == "__main__":
    asyncio.run(_keep(Address.parse(sys.argv[1]), sys.argv[2]))
