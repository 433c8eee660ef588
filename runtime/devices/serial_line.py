"""A serial device, which may be missing at the start and unplugged at any time."""

import asyncio
import contextlib
import errno
import os
from collections import Counter

import serial_asyncio_fast

from runtime.core import Counts, Datagram
from runtime.devices.intake import PARTIAL
from runtime.devices.lines import LineSplitter
from runtime.devices.places import Serial
from runtime.devices.rivals import keep_others_out, rival_of
from runtime.transports.port import Deliver, Notify

_RETRY = 0.25  # seconds
_LOOK_PERIOD = 1.0  # seconds between looks for another reader
_HELD = "it is in use"


class SerialLine:
    """One open device, which a source and an actuator may share."""

    def __init__(self, place: Serial, notify: Notify) -> None:
        self.place = place
        self._notify = notify
        self._writer: asyncio.StreamWriter | None = None
        self._listener: tuple[str, Deliver] | None = None
        self._unwritten = b""
        self._trouble: str | None = None

    async def run(self) -> None:
        while True:
            try:
                await self._read_until_unplugged()
                trouble = "it was closed"
            except (OSError, ValueError) as error:
                trouble = str(getattr(error, "strerror", None) or error)
                if getattr(error, "errno", None) in (errno.EAGAIN, errno.EBUSY):
                    trouble = f"{_HELD}: another program has locked it"
            if self._trouble is None or (trouble.startswith(_HELD) and not self._trouble.startswith(_HELD)):
                self._notify(f"serial device {self.place.device}: {trouble}; trying again until it is back")
            self._trouble = trouble
            await asyncio.sleep(_RETRY)

    async def ready(self) -> None:
        """A missing device costs samples, and does not hold the node up."""

    async def flush(self) -> None:
        for _ in range(50):
            if self._writer and not self._push():
                await asyncio.sleep(0.01)

    def listen(self, link: str, deliver: Deliver) -> None:
        self._listener = link, deliver

    def write(self, payload: bytes) -> bool:
        """False if the device is away, or still busy with earlier bytes: a stale input must not queue up."""
        if not self._push() or self._queued() > len(payload):
            return False
        self._unwritten = payload
        if not self._push() and self._unwritten == payload:
            self._unwritten = b""
            return False
        return True

    def _queued(self) -> int:
        """Bytes that the driver has yet to send."""
        with contextlib.suppress(OSError):
            return int(self._writer.get_extra_info("serial").out_waiting) if self._writer else 0
        return 0

    def _push(self) -> bool:
        """Write what is left of the last message. True once nothing is."""
        if self._writer is None or self._writer.is_closing():
            return False
        if os.name != "posix":
            self._writer.write(self._unwritten)
            self._unwritten = b""
            return not self._writer.transport.get_write_buffer_size()
        if self._unwritten:
            with contextlib.suppress(OSError):  # not through pyserial, which spins for ever on a full device
                written = os.write(self._writer.get_extra_info("serial").fileno(), self._unwritten)
                self._unwritten = self._unwritten[written:]
        return not self._unwritten

    async def _refuse_rival(self) -> None:
        if rival := await asyncio.to_thread(rival_of, self.place.device):
            raise OSError(f"{_HELD}: another program, {rival}, has it open and would take some of its bytes")

    async def _watch_for_rivals(self, reader: asyncio.StreamReader) -> None:
        try:
            while True:
                await asyncio.sleep(_LOOK_PERIOD)
                await self._refuse_rival()
        except OSError as error:
            reader.set_exception(error)

    async def _read_until_unplugged(self) -> None:
        await self._refuse_rival()
        reader, writer = await serial_asyncio_fast.open_serial_connection(
            url=self.place.device, baudrate=self.place.baud, exclusive=True
        )
        if os.name == "posix":
            keep_others_out(writer.get_extra_info("serial").fileno())
        self._writer, splitter = writer, LineSplitter(midway=True)
        if self._trouble is not None:
            self._trouble = None
            self._notify(f"serial device {self.place.device} is back")
        watching = asyncio.create_task(self._watch_for_rivals(reader))
        try:
            while data := await reader.read(4096):
                for line, whole in splitter.feed(data):
                    if self._listener:
                        link, deliver = self._listener
                        deliver(Datagram(link, line, None if whole else PARTIAL))
        finally:
            watching.cancel()
            self._writer, self._unwritten = None, b""
            if not writer.is_closing():
                writer.transport.abort()


class SerialPort:
    """A source's view of the line if `reads`, and otherwise an actuator's."""

    def __init__(self, line: SerialLine, *, sends: str, receives: str, reads: bool) -> None:
        self.sends, self.receives = sends, receives
        self._line = line
        self._reads = reads
        self._counts: Counter[str] = Counter()

    def start(self, deliver: Deliver) -> None:
        if self._reads:
            self._line.listen(self.receives, deliver)

    def poll(self) -> bool:
        return False

    def send(self, datagram: Datagram) -> None:
        self._counts["send_failed"] += not self._line.write(datagram.payload)

    def report(self) -> dict[str, Counts]:
        return {self.sends: dict(self._counts)}

    def close(self) -> None:
        """The line closes when its own task ends."""
