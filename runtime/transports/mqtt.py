"""MQTT: one connection to a broker, kept up whatever happens."""

import asyncio
import contextlib
import functools
import hashlib
import itertools
import math
import random
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

import aiomqtt

from runtime import limits
from runtime.errors import RunError
from runtime.transports.broker import Broker
from runtime.transports.mqtt_backlog import Backlog
from runtime.transports.mqtt_client import Client, HungUp
from runtime.transports.mqtt_trouble import cannot_connect
from runtime.transports.port import Notify, Topical

_FIRST_WAIT, _LONGEST_WAIT = 0.05, 2.0  # seconds between attempts to connect
_STEADY = 1.0  # seconds that a connection must last before the waits start again from the first
_BATCH_BYTES = 2048  # handed to the kernel at a time
_UNDER_WAY = 30_000  # messages; MQTT numbers them in 16 bits
_UNDER_WAY_AT_QOS_2 = 20  # past this Mosquitto, as it comes, acknowledges a message and drops it


class _Manner(NamedTuple):
    retains: bool
    """Whether the node's status is retained."""
    checks: bool
    """Whether it listens for its own first messages."""


class MqttConnection:
    """`status` is this node's own topic. It says "online", and through the last will, "offline".

    A broker drops what its access list denies without a word. So a node listens to each topic that it
    publishes on until one of its own messages has come back.
    """

    def __init__(self, broker: Broker, status: str, notify: Notify, *, retain_status: bool = True) -> None:
        self.counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """What was lost or refused here, by topic."""
        self._broker, self._qos = broker, broker.qos
        self.status, self._echo = status, f"{status}/echo"
        self._manners = [
            _Manner(retains, checks)
            for checks in ([False] if broker.is_ours else [True, False])
            for retains in ([True, False] if retain_status else [False])
        ]
        self._notify = notify
        self._told: set[str] = set()
        self._echoes = 0
        self._listeners: dict[str, Callable[[bytes], None]] = {self._echo: self._count_echo}
        if broker.instance:
            self._listeners[status] = self._correct_status
        self._optional, self._backlog = {*self._listeners}, Backlog()
        self.on_loss: list[Callable[[], None]] = []
        """Each is called when a connection that worked has been lost."""
        self._unconfirmed: dict[str, float] = {}  # topics, each with when it was first published on
        self._declared: set[str] = set()
        self._vital: set[str] = set()
        self._denial: str | None = None
        self._queue: deque[tuple[str, bytes]] = deque()
        self._filters: dict[str, Callable[[bytes, Topical], None]] = {}
        self._lasting: dict[str, bytes] = {}
        self._client: Client | None = None
        self._connected_at = 0.0
        self._short_lived, self._retains = 0, False
        self._tried = asyncio.Event()
        self._trouble: str | None = None

    def listen(self, topic: str, listener: Callable[[bytes], None]) -> None:
        """Call before `run`."""
        self._listeners[topic] = listener

    def listen_widely(self, filter: str, listener: Callable[[bytes, Topical], None]) -> None:
        """Call before `run`. It is given retained messages too, and those of any other such subscription."""
        self._filters[filter] = listener

    def retain(self, topic: str, payload: bytes) -> None:
        """It is sent again on each connection, since a broker that restarts may have forgotten it.

        An empty payload clears the topic.
        """
        self._lasting[topic] = payload
        if self._client:
            self._client.send(topic, payload, 0, retain=self._retains)
            if not payload:
                del self._lasting[topic]

    def will_publish(self, topic: str, *, vital: bool = False) -> None:
        """Call before `run`. If the broker does not pass on a `vital` topic, `run` raises RunError."""
        self._unconfirmed[topic] = math.inf
        self._declared.add(topic)
        if vital:
            self._vital.add(topic)

    def publish(self, topic: str, payload: bytes) -> None:
        if len(self._queue) >= self._broker.queue:
            self._counts_of(self._queue.popleft()[0])["queue_dropped"] += 1
            if self._filters:
                self._tell_once("is not taking estimates fast enough, so the oldest that wait are dropped")
        self._queue.append((topic, payload))
        self._send_some()

    async def run(self) -> None:
        troubled_since = time.monotonic()
        while True:
            began = time.monotonic()
            await self._connect()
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
        if (client := self._client) is None:
            return

        async def until(done: Callable[[], object]) -> None:
            while client is self._client and not done():
                await asyncio.sleep(0.005)

        await until(lambda: not (self._queue or client.under_way))
        if echoes := self._echoes:
            client.send(self._echo, b"", self._qos)
            await until(lambda: self._echoes > echoes)
        else:  # the broker may deny that topic, but it must answer this
            with contextlib.suppress(aiomqtt.MqttError):
                await client.unsubscribe(f"{self.status}/nothing")
        await until(lambda: min(self._unconfirmed.values(), default=math.inf) == math.inf)
        if self._denial:
            raise RunError(self._denial)

    def unsent(self, topic: str) -> int:
        return sum(waiting == topic for waiting, _ in self._queue)

    async def _connect(self) -> None:
        """Until the connection is lost. A broker that hangs up at once is asked for less."""
        for manner in self._manners:
            began = time.monotonic()
            try:
                await self._converse(manner)
            except (aiomqtt.MqttError, TimeoutError) as error:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise asyncio.CancelledError from None  # an error in saying goodbye took its place
                if self._connected_at > began or not isinstance(error, HungUp) or manner is self._manners[-1]:
                    return self._report(error)
        return None

    async def _converse(self, manner: _Manner) -> None:
        # If it is the same after a restart, the broker drops the dead connection and its will at once.
        name = self._broker.client_id or "farstate" + _digest(self.status + self._broker.instance)
        will = aiomqtt.Will(self.status, "offline", 0, manner.retains)
        backlog = self._backlog = Backlog()
        resumed = functools.partial(setattr, backlog, "is_coming", True)
        client = Client(self._broker, name, will, self._arrive, self._send_some, resumed)
        try:
            async with client, asyncio.TaskGroup() as group:
                group.create_task(client.lost())
                try:
                    await self._serve(client, manner, group)
                except asyncio.CancelledError:
                    client.send(self.status, b"offline", 0, manner.retains)  # a clean exit cancels the will
                    raise
                finally:
                    self._client, client.timeout = None, 0.5  # a frozen broker must not hold up the goodbye
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            client.abandon()
            for topic in itertools.chain(*client.under_way.values()):
                self._counts_of(topic)["send_failed"] += 1

    async def _serve(self, client: Client, manner: _Manner, group: asyncio.TaskGroup) -> None:
        began, self._qos, catching_up = time.monotonic(), self._broker.qos, None
        if not manner.checks:
            self._unconfirmed.clear()
        async with asyncio.timeout(2 * self._broker.keepalive):
            await self._subscribe(client, [*self._listeners, *self._unconfirmed])
            patience = 1 + 4 * (time.monotonic() - began)
            if self._filters:
                # It starts just behind the subscription, before the broker's queue can have drained.
                ask = functools.partial(client.send, self._echo, qos=self._qos)
                catching_up = group.create_task(self._backlog.wait(ask, patience))
                await self._subscribe(client, [*self._filters])
            client.send(self.status, b"online", 0, manner.retains)
            client.send(self._echo, b"", self._qos)
            # The broker answers this only if it has taken those two messages.
            await client.unsubscribe(f"{self.status}/nothing", timeout=math.inf)
        self._retains = manner.retains
        for topic, payload in self._lasting.items():
            client.send(topic, payload, 0, manner.retains)
        self._lasting = {topic: payload for topic, payload in self._lasting.items() if payload}
        if self._trouble is not None:
            self._notify(f"connected to the broker {self._broker.address}")
        if self._manners[0].retains and not manner.retains:
            self._tell_once("takes no retained messages, so this node's status is not retained")
        self._client, self._trouble, self._connected_at = client, None, time.monotonic()
        self._tried.set()
        self._unconfirmed = dict.fromkeys(self._unconfirmed, math.inf)
        self._send_some()
        if catching_up and (loss := await catching_up):
            self._notify(f"the broker {self._broker.address} {loss}")
            self._unconfirmed = dict.fromkeys(self._unconfirmed, math.inf)  # ours were dropped too
        if manner.checks and not (self._echoes or self._backlog.was_answered):
            self._unconfirmed[self._echo] = began
        await self._check_topics(client, patience)
        await asyncio.Future()

    async def _subscribe(self, client: Client, wanted: list[str]) -> None:
        topics = list(dict.fromkeys(wanted))
        answers = await client.subscribe([(topic, self._broker.qos) for topic in topics], timeout=math.inf)
        granted: dict[str, int] = dict(
            zip(topics, (getattr(code, "value", 0) for code in answers), strict=False)
        )
        for topic in granted.keys() & {*self._listeners, *self._filters} - self._optional:
            if granted[topic] > 2:
                raise aiomqtt.MqttError(f"it refuses a subscription to {topic}; check its access list")
        self._qos = min(self._qos, *granted.values())
        if self._qos < self._broker.qos:
            self._tell_once(
                f"allows no QoS above {self._qos}, so that is used in place of {self._broker.qos}"
            )

    async def _check_topics(self, client: Client, patience: float) -> None:
        """A topic is judged once TCP has had time to deliver it, and a later question has been answered."""
        while self._unconfirmed:
            await asyncio.sleep(0.1)
            overdue = [topic for topic, at in self._unconfirmed.items() if time.monotonic() - at > patience]
            if overdue:
                await client.unsubscribe(f"{self.status}/nothing", timeout=math.inf)
                await asyncio.sleep(0.2)
            for topic in self._unconfirmed.keys() & overdue:
                self._settle(client, topic)
                problem = f"did not pass this node's own message on {topic} back to it"
                if topic in self._vital:
                    self._denial = (
                        f"the broker {self._broker.address} {problem}; its access list must deny it"
                    )
                    raise RunError(self._denial)
                self._tell_once(
                    f"{problem}; its access list denies this node either writing or reading there"
                )

    def _settle(self, client: Client, topic: str) -> None:
        del self._unconfirmed[topic]
        if topic not in self._listeners:
            client.stop_listening(topic)

    def _send_some(self) -> None:
        client, queue, size = self._client, self._queue, 0
        if client is None or not queue or not client.has_room:
            return
        most = _UNDER_WAY_AT_QOS_2 if self._qos == 2 and not self._broker.is_ours else _UNDER_WAY
        batch: list[tuple[str, bytes]] = []
        while queue and size < _BATCH_BYTES and len(client.under_way) + len(batch) < most:
            topic, payload = queue.popleft()
            batch.append((topic, payload))
            size += len(topic) + len(payload)
            if self._unconfirmed.get(topic) == math.inf:
                self._unconfirmed[topic] = time.monotonic()
        if batch:
            client.send_all(batch, self._qos)

    def _arrive(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic in self._unconfirmed and self._client and not retained:
            self._settle(self._client, topic)
        if topic not in self._listeners:
            for filter, listener in self._filters.items():
                if len(payload) > limits.MESSAGE_BYTES:
                    self.counts[filter]["oversized"] += 1
                    self._tell_once(
                        f"passed on a message of over {limits.MESSAGE_BYTES:,} bytes; such are dropped"
                    )
                else:
                    listener(payload, Topical(topic, retained, self._backlog.is_coming))
            self._backlog.note_message(retained)
        elif retained:  # kept by the broker from who knows when
            self.counts[topic]["retained"] += 1
        elif len(payload) > limits.UDP_PAYLOAD:
            self.counts[topic]["oversized"] += 1
        else:
            self._listeners[topic](payload)

    def _counts_of(self, topic: str) -> Counter[str]:
        """Those of topics that are made up as it runs are under "", so that their number is bounded."""
        return self.counts[topic if topic in self._declared or topic in self._listeners else ""]

    def _count_echo(self, payload: bytes) -> None:
        if not payload:
            self._echoes += 1
        self._backlog.note_echo(payload)

    def _correct_status(self, payload: bytes) -> None:
        """Another fleet with this status topic has left, or the will of an earlier life has come late."""
        if payload == b"offline" and self._client:
            self._client.send(self.status, b"online", 0, self._retains)

    def _tell_once(self, fact: str) -> None:
        if fact not in self._told:
            self._told.add(fact)
            self._notify(f"the broker {self._broker.address} {fact}")

    def _report(self, error: BaseException) -> None:
        if self._tried.is_set() and self._trouble is None:
            for tell in self.on_loss:
                tell()
            self._short_lived = (
                self._short_lived + 1 if time.monotonic() - self._connected_at < _STEADY else 0
            )
            trouble = f"lost the broker {self._broker.address}"
            if self._short_lived > 1:
                trouble += (
                    "; it hangs up again and again, as it does if two nodes have one client_id, if two rigs "
                    "have one transport.topic, or if it forbids what this node publishes"
                )
        else:
            trouble = cannot_connect(self._broker, error)
        if trouble != self._trouble:
            self._notify(trouble)
        self._trouble = trouble
        self._tried.set()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:15]
