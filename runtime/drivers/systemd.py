"""Telling systemd that a node is up, and that its event loop still turns."""

import asyncio
import contextlib
import os
import socket


async def keep_systemd_informed() -> None:
    """Does nothing unless systemd has asked for it."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)

        def say(message: bytes) -> None:
            with contextlib.suppress(OSError):
                sock.sendto(message, "\0" + address[1:] if address[0] == "@" else address)

        say(b"READY=1")
        while microseconds.isdecimal() and int(microseconds):
            say(b"WATCHDOG=1")
            await asyncio.sleep(int(microseconds) / 1e6 / 3)
