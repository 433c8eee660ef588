"""Bursts of MQTT messages at QoS 0, taken past the client library, which spends 20 to 40 us on each.

The last message of every burst still goes through the library, so it sees the connection alive, and reports
when all has been written. Packets of any other kind are left to it, in their order.
"""

from collections.abc import Callable

_PUBLISH, _RETAIN = 0x30, 0x01


def frame(topic: str, payload: bytes) -> bytes:
    """A PUBLISH packet of MQTT 3.1.1."""
    name, head = topic.encode(), bytearray([_PUBLISH])
    length = 2 + len(name) + len(payload)
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return b"".join((head, len(name).to_bytes(2), name, payload))


def skim(data: bytes, at: int, deliver: Callable[[str, bytes, bool], None]) -> int:
    """Delivers the messages that begin at `at`, and returns the place of the first packet that it leaves."""
    size = len(data)
    while at + 5 < size and (kind := data[at]) & ~_RETAIN == _PUBLISH:
        if (length := data[at + 1]) <= 0x7F:
            start = at + 4
        elif data[at + 2] <= 0x7F:
            start, length = at + 5, length & 0x7F | data[at + 2] << 7
        else:
            break
        end, body = start - 2 + length, start + (data[start - 2] << 8 | data[start - 1])
        if not start < body <= end < size:
            break
        try:
            topic = data[start:body].decode()
        except UnicodeDecodeError:
            break
        deliver(topic, data[body:end], kind != _PUBLISH)
        at = end
    return at
