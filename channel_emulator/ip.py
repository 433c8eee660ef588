"""The emulator between two network devices, where what it loses and delays is IP packets."""

from channel_emulator.core import ChannelCore
from runtime.core import Datagram, Output

IP_OUT, IP_BACK = IP_LINKS = "ip_out", "ip_back"
"""From the sensor's host, and to it."""


class IpCore(ChannelCore):
    """Before step 0 and after the end it is a plain wire, so that connections can open and close."""

    _DATA = IP_OUT

    def receive(self, datagram: Datagram, now: int) -> list[Output]:
        return [datagram] if now < 0 or self.finished else super().receive(datagram, now)
