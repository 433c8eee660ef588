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

from runtime.errors import RunError
from runtime.transports.address import LOOPBACK, Address

_PATIENCE = 60.0  # seconds


def mosquitto() -> str | None:
    """Packages often put it where an ordinary user's PATH does not look."""
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


@contextlib.contextmanager
def local_broker(program: str | None) -> Iterator[Address]:
    """`program` is the path of Mosquitto, or None for amqtt."""
    with socket.create_server((LOOPBACK, 0)) as probe:
        address = Address(LOOPBACK, probe.getsockname()[1])
    command = [sys.executable, "-P", "-m", __name__, str(address.port), program or "", "farstate-broker"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
    ) as keeper:
        try:
            _wait_until_listening(address, keeper)
            yield address
        finally:
            assert keeper.stdin is not None
            keeper.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                keeper.wait(5)
            if keeper.returncode != 0:  # its Mosquitto may still be there
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(keeper.pid, signal.SIGKILL)


def _wait_until_listening(address: Address, keeper: "subprocess.Popen[bytes]") -> None:
    deadline = time.monotonic() + _PATIENCE
    while keeper.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(address, timeout=1):
            return
        time.sleep(0.02)
    raise RunError("the local MQTT broker did not start; name one of your own in transport.broker")


async def _keep_mosquitto(program: str, port: int, dismissed: "asyncio.Future[bytes]") -> None:
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "mosquitto.conf")
        settings.write_text(
            f"listener {port} {LOOPBACK}\nallow_anonymous true\nset_tcp_nodelay true\nlog_dest none\n"
        )
        process = await asyncio.create_subprocess_exec(program, "-c", settings, stdin=subprocess.DEVNULL)
        ends: list[asyncio.Future[Any]] = [dismissed, asyncio.ensure_future(process.wait())]
        await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def _keep(port: int, program: str) -> None:
    dismissed = asyncio.ensure_future(asyncio.to_thread(os.read, 0, 1))
    if program:
        await _keep_mosquitto(program, port, dismissed)
    else:
        from amqtt.broker import Broker

        logging.disable()
        anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        listener = {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}
        await Broker({"listeners": {"default": listener}, "plugins": anonymous}).start()
        await dismissed
    os._exit(0)  # amqtt's own shutdown can hang, and there is nothing to save


if __name__ == "__main__":
    asyncio.run(_keep(int(sys.argv[1]), sys.argv[2]))
