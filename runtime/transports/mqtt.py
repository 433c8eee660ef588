"""MQTT: one connection to a broker, kept up whatever happens, and ports that are topics on it."""

import asyncio
import contextlib
import hashlib
import logging
import math
import random
import socket
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from runtime import limits
from runtime.core import Counts, Datagram
from runtime.errors import RunError
from runtime.transports.broker import Broker
from runtime.transports.port import Deliver, Notify

_FIRST_WAIT, _LONGEST_WAIT = 0.05, 2.0  # seconds between attempts to connect
_STEADY = 1.0  # seconds that a connection must last before the waits start again from the first
_IN_FLIGHT = 16  # messages awaiting the broker's acknowledgement
_BAD_LOGIN = (134, 135)  # paho gives MQTT 5's codes for a bad password and for "not authorized"
_SOCKET_OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),  # or small packets go in clumps, 40 ms apart
    (socket.SOL_SOCKET, socket.SO_SNDBUF, 8192),  # a backlog belongs in our queue, which drops the oldest
)

_SILENT = logging.Logger("mqtt", logging.CRITICAL + 1)


class _Client(aiomqtt.Client):
    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        """aiomqtt's own would wait out its timeout for the answer of a broker that has hung up."""
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("it closed the connection"))
        super()._on_disconnect(*arguments, **keywords)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt's own takes the descriptor now and watches it later, when it may be closed or another's."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0 and client.want_write():
                try:
                    self._loop.add_writer(sock.fileno(), write)
                except RuntimeError:  # uvloop has dropped a socket that was reset; a write finds that out
                    write()

        self._loop.call_soon_threadsafe(watch)


class MqttConnection:
    """`status` is this node's own topic. It says "online", and through the last will, "offline"."""

    def __init__(self, broker: Broker, status: str, notify: Notify, *, retain_status: bool = True) -> None:
        self.counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """What was lost or refused here, by topic."""
        self._broker = broker
        self._status, self._retain_status = status, retain_status
        self._notify = notify
        self._echoed = asyncio.Event()
        self._listeners: dict[str, Callable[[bytes], None]] = {f"{status}/echo": lambda _: self._echoed.set()}
        self._queue: deque[tuple[str, bytes]] = deque()
        self._queued = asyncio.Event()
        self._in_flight = 0
        self._client: aiomqtt.Client | None = None
        self._connected_at = 0.0
        self._short_lived = 0
        self._tried = asyncio.Event()
        self._trouble: str | None = None

    def listen(self, topic: str, listener: Callable[[bytes], None]) -> None:
        """Call before `run`."""
        self._listeners[topic] = listener

    def publish(self, topic: str, payload: bytes) -> None:
        if len(self._queue) >= self._broker.queue:
            self.counts[self._queue.popleft()[0]]["queue_dropped"] += 1
        self._queue.append((topic, payload))
        self._queued.set()

    async def run(self) -> None:
        troubled_since = time.monotonic()
        while True:
            began = time.monotonic()
            try:
                await self._converse()
            except* (aiomqtt.MqttError, TimeoutError) as errors:
                self._report(errors.exceptions[0])
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError  # an error in saying goodbye took its place
            if self._connected_at > began and time.monotonic() - self._connected_at > _STEADY:
                troubled_since = time.monotonic()
            # In proportion to the outage so far, so that waiting adds at most a tenth to it.
            wait = min(_FIRST_WAIT + (time.monotonic() - troubled_since) / 10, _LONGEST_WAIT)
            await asyncio.sleep(wait * random.uniform(0.5, 1))  # so that many nodes do not all return at once

    async def ready(self) -> None:
        await self._tried.wait()
        if self._trouble is not None:
            raise RunError(self._trouble)

    async def flush(self) -> None:
        """Send what is queued, and then wait for a message of our own: it comes behind all the others."""
        client = self._client
        while client and client is self._client and (self._queue or self._in_flight):
            await asyncio.sleep(0.005)
        self._echoed.clear()
        if client and client is self._client:
            self.publish(f"{self._status}/echo", b"")
        while client and client is self._client and not self._echoed.is_set():
            await asyncio.sleep(0.005)

    def unsent(self, topic: str) -> int:
        return sum(waiting == topic for waiting, _ in self._queue)

    async def _converse(self) -> None:
        async with self._new_client() as client:
            try:
                async with asyncio.timeout(self._broker.keepalive):
                    await self._subscribe(client)
                    await self._announce(client, "online")
                if self._trouble is not None:
                    self._notify(f"connected to the broker {self._broker.address}")
                self._client, self._trouble, self._connected_at = client, None, time.monotonic()
                self._tried.set()
                async with asyncio.TaskGroup() as group:
                    for _ in range(_IN_FLIGHT if self._broker.qos else 1):
                        group.create_task(self._send(client))
                    await anext(
                        client.messages
                    )  # nothing is ever queued: this only raises, at a disconnection
            except asyncio.CancelledError:
                with contextlib.suppress(aiomqtt.MqttError, TimeoutError):  # a clean exit cancels the will
                    async with asyncio.timeout(0.5):
                        await self._announce(client, "offline")
                raise
            finally:
                self._client, client.timeout = None, 0.5  # a frozen broker must not hold up the goodbye

    def _new_client(self) -> aiomqtt.Client:
        """A client that has failed cannot be trusted to connect again."""
        broker, arrive = self._broker, self._arrive

        class Unqueued(asyncio.Queue[aiomqtt.Message]):
            """Hands each message on as it is read, so there is no queue to grow or to go stale."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                arrive(message)

        return _Client(
            *broker.address,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            # The same after a restart, so that the broker drops the dead connection and its will at once.
            identifier="farstate" + hashlib.sha256(self._status.encode()).hexdigest()[:15],
            will=aiomqtt.Will(self._status, "offline", 1, self._retain_status),
            clean_session=True,  # what was missed is stale by now
            keepalive=broker.keepalive,
            timeout=broker.keepalive,
            queue_type=Unqueued,
            socket_options=_SOCKET_OPTIONS,
            logger=_SILENT,
        )

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        topics = list(self._listeners)
        answers = await client.subscribe([(topic, self._broker.qos) for topic in topics], timeout=math.inf)
        for topic, answer in zip(topics, answers, strict=False):
            if getattr(answer, "is_failure", False):
                raise aiomqtt.MqttError(f"it refuses a subscription to {topic}")

    async def _announce(self, client: aiomqtt.Client, state: str) -> None:
        await client.publish(self._status, state, 1, self._retain_status, timeout=math.inf)

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            while not self._queue:
                self._queued.clear()
                await self._queued.wait()
            topic, payload = self._queue.popleft()
            self._in_flight += 1
            try:
                # On Python 3.11 aiomqtt's own timeout can swallow a cancellation.
                async with asyncio.timeout(2 * self._broker.keepalive):
                    await client.publish(topic, payload, self._broker.qos, timeout=math.inf)
            except BaseException:
                self.counts[topic]["send_failed"] += 1
                raise
            finally:
                self._in_flight -= 1

    def _arrive(self, message: aiomqtt.Message) -> None:
        topic, payload = message.topic.value, message.payload
        if topic not in self._listeners:
            return
        if message.retain:  # kept by the broker from who knows when
            self.counts[topic]["retained"] += 1
        elif len(payload) > limits.UDP_PAYLOAD:
            self.counts[topic]["oversized"] += 1
        else:
            self._listeners[topic](bytes(payload))

    def _report(self, error: BaseException) -> None:
        address = self._broker.address
        if isinstance(error, MqttConnectError) and error.rc in _BAD_LOGIN:
            trouble = f"the broker {address} refuses the login: {error.rc}; check the username and password"
        elif self._tried.is_set() and self._trouble is None:
            self._short_lived = (
                self._short_lived + 1 if time.monotonic() - self._connected_at < _STEADY else 0
            )
            rival = "; is this node running twice, or another rig on the same transport.topic?"
            trouble = f"lost the broker {address}" + rival * (self._short_lived > 1)
        else:
            trouble = f"cannot use the broker {address}: {str(error) or 'it does not answer'}"
        if trouble != self._trouble:
            self._notify(trouble)
        self._trouble = trouble
        self._tried.set()


class MqttPort:
    def __init__(
        self, connection: MqttConnection, topics: tuple[str, str | None], *, sends: str, receives: str
    ) -> None:
        """`topics` are those of `sends` and of `receives`."""
        self.sends, self.receives = sends, receives
        self._connection = connection
        self._outgoing, self._incoming = topics
        self._deliver: Deliver | None = None
        if self._incoming:
            connection.listen(self._incoming, self._arrive)

    def start(self, deliver: Deliver) -> None:
        self._deliver = deliver

    def poll(self) -> bool:
        return False

    def send(self, datagram: Datagram) -> None:
        self._connection.publish(self._outgoing, datagram.payload)

    def report(self) -> dict[str, Counts]:
        counts, unsent = self._connection.counts, self._connection.unsent(self._outgoing)
        refused = {self.receives: dict(counts[self._incoming])} if self._incoming else {}
        return refused | {self.sends: dict(counts[self._outgoing] + Counter(unsent=unsent))}

    def close(self) -> None:
        self._deliver = None

    def _arrive(self, payload: bytes) -> None:
        if self._deliver:
            self._deliver(Datagram(self.receives, payload))
