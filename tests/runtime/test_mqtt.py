import asyncio
import contextlib
import fcntl
import gc
import os
import signal
import socket
import struct
import subprocess
from dataclasses import replace
from pathlib import Path

import aiomqtt
import pytest

from farstate.processes.broker import local_broker, mosquitto, mosquitto_settings
from farstate.scenario.transport import TransportSettings
from runtime.errors import RunError
from runtime.settings.section import validate
from runtime.transports.address import Address
from runtime.transports.broker import Broker
from runtime.transports.mqtt import MqttConnection
from tests.rigs.brokers import Mosquitto, needs_mosquitto
from tests.rigs.processes import PATIENCE


class Client:
    def __init__(self, broker, name="node", topic="t"):
        self.notices, self.received = [], []
        self.connection = MqttConnection(broker, f"status/{name}", self.notices.append)
        self.connection.listen(topic, self.received.append)

    async def __aenter__(self):
        self._task = asyncio.create_task(self.connection.run())
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._task

    async def hears_itself(self, payload):
        await until(lambda: self.connection.publish("t", payload) or payload in self.received)


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.02)


async def first_attempt(broker):
    async with Client(broker) as client:
        await client.connection.ready()
        await client.hears_itself(b"in")


@pytest.mark.parametrize("program", [pytest.param(mosquitto(), marks=needs_mosquitto, id="mosquitto"), None])
async def test_messages_arrive_in_order_at_every_qos_on_either_local_broker(program):
    async def exchange(broker):
        async with Client(broker) as client:
            await client.connection.ready()
            assert client.connection._client._client.socket().getsockopt(
                socket.IPPROTO_TCP, socket.TCP_NODELAY
            )
            for number in range(50):
                client.connection.publish("t", b"%d" % number)
            await until(lambda: len(client.received) == 50)
            assert client.received == [b"%d" % number for number in range(50)]

    with local_broker(program) as address:
        for qos in (0, 1, 2):
            await exchange(Broker(address, qos, keepalive=60))
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)


@needs_mosquitto
async def test_after_a_restart_it_resubscribes_and_sends_the_newest_of_its_backlog(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with Client(Broker(broker.address, qos=1, queue=5)) as client:
            await client.hears_itself(b"before")
            broker.kill()
            await until(lambda: client.notices)
            for number in range(1000):
                client.connection.publish("t", b"%d" % number)
            client.received.clear()
            broker.start()
            await until(lambda: b"999" in client.received)
            assert client.received == [b"995", b"996", b"997", b"998", b"999"]
            assert client.connection.counts["t"]["queue_dropped"] >= 995
            assert client.notices[0].startswith("lost the broker")
            assert client.notices[-1].startswith("connected to the broker")


@needs_mosquitto
@pytest.mark.programs
async def test_a_frozen_broker_is_noticed_and_used_again_when_it_thaws(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with Client(Broker(broker.address, keepalive=1)) as client:
            await client.hears_itself(b"before")
            broker.process.send_signal(signal.SIGSTOP)
            await until(lambda: any("cannot use the broker" in notice for notice in client.notices))
            broker.process.send_signal(signal.SIGCONT)
            await client.hears_itself(b"after")


@needs_mosquitto
async def test_a_retained_message_is_not_taken_for_a_fresh_one(tmp_path):
    async def subscribe_later(address):
        async with aiomqtt.Client(*address) as other:
            await other.publish("t", b"yesterday", qos=1, retain=True)
        async with Client(Broker(address)) as client:
            await client.hears_itself(b"today")
            assert set(client.received) == {b"today"}
            assert client.connection.counts["t"]["retained"] == 1

    with Mosquitto(tmp_path) as broker:
        await subscribe_later(broker.address)


@needs_mosquitto
async def test_the_status_topic_tells_of_a_broken_connection_and_of_a_clean_exit(tmp_path):
    async def watch(broker):
        async with Client(broker, "watcher", "status/node") as watcher:
            await watcher.connection.ready()
            async with Client(broker) as node:
                await node.connection.ready()
                node.connection._client._client.socket().shutdown(socket.SHUT_RDWR)
                await until(lambda: len(watcher.received) == 3)
                await node.hears_itself(b"back")
            await until(lambda: len(watcher.received) == 4)
            assert watcher.received == [b"online", b"offline", b"online", b"offline"]

    with Mosquitto(tmp_path) as broker:
        await watch(Broker(broker.address, keepalive=60))


@needs_mosquitto
async def test_the_shipped_configuration_takes_the_right_password_and_a_refusal_is_named(
    tmp_path, write, monkeypatch
):
    subprocess.run(
        ["mosquitto_passwd", "-b", "-c", tmp_path / "farstate.passwd", "pi", "open-sesame"], check=True
    )
    shipped = (Path(__file__).parents[2] / "deploy/mosquitto.conf").read_text()
    write("password", "open-sesame\r\n")
    monkeypatch.setenv("WHO", "pi")
    with Mosquitto(tmp_path, shipped.replace("/etc/mosquitto", str(tmp_path))) as broker:
        table = {"broker": f"mqtt://{broker.address}", "username_env": "WHO", "password_file": "password"}
        login = validate(TransportSettings, table, tmp_path).login()
        await first_attempt(login)
        with pytest.raises(RunError, match="refuses the login: Not authorized") as caught:
            await first_attempt(replace(login, password="shibboleth"))
    assert "shibboleth" not in str(caught.value) and "open-sesame" not in repr(login)


@needs_mosquitto
async def test_tls_checks_the_brokers_certificate_and_shows_the_clients(tmp_path):
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -days 1"
    subprocess.run(
        [*make.split(), "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", "key", "-out", "cert"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    files = (
        f"cafile {tmp_path}/cert\ncertfile {tmp_path}/cert\nkeyfile {tmp_path}/key\nrequire_certificate true"
    )
    with Mosquitto(tmp_path, f"listener 1883 127.0.0.1\nallow_anonymous true\n{files}") as broker:
        table = {"broker": f"mqtts://{broker.address}", "client_cert_file": "cert", "client_key_file": "key"}
        await first_attempt(validate(TransportSettings, table | {"ca_file": "cert"}, tmp_path).login())
        with pytest.raises(RunError, match="certificate verify failed"):
            await first_attempt(validate(TransportSettings, table, tmp_path).login())


async def trouble_with(serve):
    """What a client says of a stand-in broker. Its keepalive is far longer than the test's patience."""
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        broker = Broker(Address(*server.sockets[0].getsockname()), keepalive=3600)
        async with Client(broker) as client:
            await until(lambda: client.connection.publish("t", b"") or client.notices)
            return client.notices[0]


@pytest.mark.parametrize(
    ("answer", "said"), [(b"", "closed the connection"), (b"\x20\x02\0\x03", "unavailable")]
)
async def test_a_broker_that_hangs_up_or_is_unavailable_is_not_blamed_on_the_login(answer, said):
    async def serve(reader, writer):
        await reader.read(999)
        writer.write(answer)
        writer.close()

    trouble = await trouble_with(serve)
    assert said in trouble and "password" not in trouble


async def test_a_reset_behind_unread_messages_is_noticed():
    async def serve(reader, writer):
        await reader.read(999)
        writer.write(b"\x20\x02\0\0")
        writer.write(b"\x90\x04" + (await reader.read(999))[2:4] + b"\0\0")
        greeting = b""
        while b"nothing" not in greeting:
            greeting += await reader.read(999)
        writer.write(b"\xb0\x02" + greeting[greeting.rindex(b"\xa2") + 2 :][:2])
        await reader.read(999)
        sock = writer.get_extra_info("socket")
        os.write(sock.fileno(), b"\x30\x04\0\x01tx" * 5)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        writer.transport.abort()

    assert "lost the broker" in (await trouble_with(serve))


@needs_mosquitto
async def test_the_local_broker_and_the_client_both_send_small_messages_at_once():
    """Either end's Nagle algorithm would gather a 50 Hz stream into clumps 40 ms apart."""

    async def nodelay(broker):
        async with Client(broker) as client:
            await client.connection.ready()
            return client.connection._client._client.socket().getsockopt(
                socket.IPPROTO_TCP, socket.TCP_NODELAY
            )

    with local_broker(mosquitto()) as address:
        assert await nodelay(Broker(address))
    for settings in (
        mosquitto_settings(address),
        (Path(__file__).parents[2] / "deploy/mosquitto.conf").read_text(),
    ):
        assert "set_tcp_nodelay true" in settings.splitlines()


@needs_mosquitto
@pytest.mark.skipif(not hasattr(socket, "TCP_NOTSENT_LOWAT"), reason="the kernel's share cannot be limited")
async def test_a_link_that_stalls_leaves_little_in_the_kernel_and_the_newest_come_when_it_moves(tmp_path):
    with Mosquitto(tmp_path) as broker:
        async with Client(Broker(broker.address, keepalive=600, queue=10)) as client:
            await client.hears_itself(b"before")
            broker.process.send_signal(signal.SIGSTOP)
            while not client.connection.counts["t"]["queue_dropped"] > 100:
                client.connection.publish("t", bytes(500))
                await asyncio.sleep(0.0005)
            sock = client.connection._client._client.socket()
            assert struct.unpack("i", fcntl.ioctl(sock, 0x894B, bytes(4)))[0] < 12_000  # SIOCOUTQNSD
            client.connection.publish("t", b"newest")
            broker.process.send_signal(signal.SIGCONT)
            await until(lambda: b"newest" in client.received)


async def test_being_cancelled_while_the_broker_has_yet_to_answer_logs_nothing_and_closes_the_socket(caplog):
    asked, closed = asyncio.Event(), asyncio.Event()

    async def serve(reader, writer):
        await reader.read(999)
        asked.set()
        await reader.read(999)
        closed.set()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        async with Client(Broker(Address(*server.sockets[0].getsockname()), keepalive=3600)):
            await asked.wait()
        await until(closed.is_set)
    gc.collect()
    assert not caplog.records
