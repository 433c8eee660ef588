"""Bursts that bypass the client library, against that library itself."""

import asyncio
import itertools
import random
import socket
import types

import aiomqtt
import paho.mqtt.client as paho
import pytest

from runtime.transports.address import Address
from runtime.transports.broker import Broker
from runtime.transports.mqtt_bursts import frame, skim
from runtime.transports.mqtt_client import Client

SIZES = 0, 1, 100, 120, 121, 122, 123, 124, 127, 128, 16_370, 16_390, 70_000


class Pipe:
    """Stands for a socket, and gives what it holds in pieces of random size."""

    def __init__(self, data=b"", seed=0):
        self.data, self.written, self._random = data, b"", random.Random(seed)

    def recv(self, size):
        if not self.data:
            raise BlockingIOError
        size = min(size, self._random.choice([1, 2, 7, 300, size]))
        piece, self.data = self.data[:size], self.data[size:]
        return piece

    def send(self, data):
        self.written += data
        return len(data)

    def close(self): ...


def written_by_paho(messages):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.max_inflight_messages, client._sock = 0, (pipe := Pipe())
    for message in messages:
        client.publish(*message)
    return pipe.written


@pytest.mark.parametrize("size", SIZES)
def test_a_frame_is_what_paho_writes(size):
    assert frame("a/ü", b"x" * size) == written_by_paho([("a/ü", b"x" * size)])


@pytest.mark.parametrize("seed", range(10))
def test_messages_of_every_kind_come_in_order_however_the_bytes_are_cut(seed):
    luck = random.Random(seed)
    sent = [
        (
            f"é/{n}",
            luck.randbytes(luck.choice(SIZES[:10] * 9 + SIZES)),
            int(luck.random() < 0.1),
            luck.random() < 0.3,
        )
        for n in range(150)
    ]

    async def read():
        got = []
        client = Client(
            Broker(Address("127.0.0.1", 1)), "c", aiomqtt.Will("w"), lambda *each: got.append(each), list
        )
        client._client._sock, client._client.on_socket_register_write = (
            Pipe(written_by_paho(sent), seed),
            None,
        )
        while client._client._sock.data:
            client._client.loop_read()
        client._client._sock = None
        return got

    assert asyncio.run(read()) == [(topic, payload, retained) for topic, payload, _, retained in sent]


@pytest.mark.parametrize(
    "bad", [b"\x30\x03\x00\x09a", b"\x30\x03\x00\x01\xff", b"\x30\x03\x00\x00a", b"\x30\x00"]
)
def test_a_malformed_packet_is_left_to_the_library(bad):
    good, got = frame("t", b"1"), []
    assert skim(good + bad + good * 9, 0, lambda *each: got.append(each)) == len(good)
    assert got == [("t", b"1", False)]


def test_a_burst_is_written_whole_through_a_websocket_that_takes_it_in_parts():
    messages = [(f"t/{n}", bytes(n)) for n in range(20)]

    async def write():
        client = Client(Broker(Address("127.0.0.1", 1)), "c", aiomqtt.Will("w"), print, list)
        library, pipe, takes = client._client, Pipe(), itertools.cycle([False, False, True])
        library._sock = types.SimpleNamespace(send=lambda data: next(takes) and pipe.send(data))
        library.on_socket_register_write, library.on_socket_unregister_write = lambda *_: None, None
        client.send_all(messages, 0)
        while not client.has_room:
            library.loop_write()
        library._sock = None
        return pipe.written, client.under_way

    assert asyncio.run(write()) == (written_by_paho(messages), {})


async def test_a_client_that_is_abandoned_with_a_write_pending_closes_quietly():
    client = Client(Broker(Address("127.0.0.1", 1)), "c", aiomqtt.Will("w"), print, list)
    client._client._sock = sock = socket.socket()
    client.send("t", b"", 0)
    client.abandon()
    client._client._sock_close()  # as its finaliser does
    assert sock.fileno() == -1
