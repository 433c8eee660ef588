"""aiomqtt's client, made to send without waiting for answers, and to fail without leaving anything behind."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Callable, Sequence
from typing import Any

import aiomqtt

from runtime.transports.broker import Broker
from runtime.transports.mqtt_bursts import frame, skim

_UNSENT_BYTES = 8192
_READ_BYTES = 8192  # at a time, so that a backlog holds up a tick by only a few milliseconds
_SILENT = logging.Logger("mqtt", logging.CRITICAL + 1)


class HungUp(aiomqtt.MqttError):
    """MQTT 3.1.1 gives a broker no other way to say that it dislikes something."""

    def __init__(self) -> None:
        super().__init__("it closed the connection")


class Client(aiomqtt.Client):
    """For one connection: a client that has failed cannot be trusted to connect again."""

    def __init__(
        self,
        broker: Broker,
        identifier: str,
        will: aiomqtt.Will,
        on_message: Callable[[str, bytes, bool], None],
        on_room: Callable[[], None],
        on_session: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(
            *broker.address,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            transport="tcp" if broker.websocket_path is None else "websockets",
            websocket_path=broker.websocket_path,
            identifier=identifier,
            will=will,
            clean_session=not broker.keeps_session,
            keepalive=broker.keepalive,
            timeout=broker.keepalive,
            max_inflight_messages=0,  # any limit here would be one on the messages in a round trip
            logger=_SILENT,
        )
        self.under_way: dict[int, list[str]] = {}
        """The topics of the messages that are yet to be written, or with a QoS to be acknowledged."""
        self._unread, self._at = b"", 0
        paho: Any = self._client
        self._read_socket, paho._sock_recv = paho._sock_recv, self._read_ahead
        self._write_socket, paho._sock_send = paho._sock_send, self._write
        self._read_packet, paho.loop_read = paho.loop_read, self._read_all
        self._deliver, self._on_room, self._abandoned = on_message, on_room, False
        self._on_session = on_session

    @property
    def has_room(self) -> bool:
        """Whether the kernel has taken all that was sent. It takes more only while little is waiting."""
        return not self._client.want_write()

    def send(self, topic: str, payload: bytes, qos: int, retain: bool = False) -> None:
        self.under_way[self._client.publish(topic, payload, qos, retain).mid] = [topic]

    def send_all(self, messages: Sequence[tuple[str, bytes]], qos: int) -> None:
        if qos or len(messages) == 1:
            for topic, payload in messages:
                self.send(topic, payload, qos)
            return
        self._client._packet_queue(0, b"".join([frame(*each) for each in messages[:-1]]), 0, 0)
        self.under_way[self._client.publish(*messages[-1]).mid] = [topic for topic, _ in messages]

    def stop_listening(self, topic: str) -> None:
        self._client.unsubscribe(topic)

    async def lost(self) -> None:
        """Raises when the connection ends."""
        await asyncio.wait([self._disconnected])
        raise HungUp

    def abandon(self) -> None:
        """aiomqtt leaves the socket open after a connection that failed, or was cancelled, half-way."""
        self._abandoned = True
        self._client.on_socket_close = self._client.on_socket_unregister_write = None
        if (sock := self._client.socket()) is not None and sock.fileno() >= 0:
            self._loop.remove_reader(sock.fileno())
            self._loop.remove_writer(sock.fileno())
            sock.close()
        if self._misc_task:
            self._misc_task.cancel()
        for future in (self._connected, self._disconnected):
            if not future.cancel() and not future.cancelled():
                future.exception()  # or asyncio would log it

    def _read_all(self) -> None:
        """The event loop knows nothing of what has been read ahead, so none of that may be left."""
        while not self._read_packet() and self._at < len(self._unread):
            pass

    def _read_ahead(self, size: int) -> bytes:
        """paho reads each packet in three pieces, and this spares it the system calls."""
        if self._at == len(self._unread):
            self._unread, self._at = bytes(self._read_socket(max(size, _READ_BYTES))), 0
        if not self._client._in_packet["command"]:  # it is between packets
            self._at = skim(self._unread, self._at, self._deliver)
        piece = self._unread[self._at : self._at + size]
        self._at += len(piece)
        return piece

    def _write(self, data: bytes) -> int:
        """A WebSocket that took part of a packet reports 0, at which paho would drop that packet."""
        if not (written := self._write_socket(data)):
            raise BlockingIOError
        return int(written)

    def _on_connect(self, client: Any, userdata: Any, flags: Any, *rest: Any, **keywords: Any) -> None:
        if flags.session_present:
            self._on_session()
        super()._on_connect(client, userdata, flags, *rest, **keywords)

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        """Hands each message on as it is read, so there is no queue to grow or to go stale."""
        self._deliver(message.topic, bytes(message.payload), bool(message.retain))

    def _on_publish(self, client: Any, userdata: Any, mid: int, *rest: Any, **keywords: Any) -> None:
        self.under_way.pop(mid, None)
        super()._on_publish(client, userdata, mid, *rest, **keywords)
        if self.has_room:
            self._loop.call_soon(self._on_room)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        """aiomqtt's own would wait out its timeout for a broker that has hung up, and fails if cancelled."""
        if not self._connected.done():
            self._connected.set_exception(HungUp())
        if not self._connected.cancelled():
            super()._on_disconnect(*arguments, **keywords)

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt's own `socket_options` do not reach a WebSocket."""
        if self._abandoned:  # while its thread was still connecting
            sock.close()
            return
        tcp = getattr(sock, "_socket", sock)
        # Without this, small packets go in clumps, 40 ms apart.
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # A backlog belongs in our own queue, which drops the oldest. What is in flight is for TCP to limit.
        with contextlib.suppress(AttributeError, OSError):  # Windows has no such option
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
        super()._on_socket_open(client, userdata, sock)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt's own takes the descriptor now and watches it later, when it may be closed or another's."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)
            self._on_room()

        def watch() -> None:
            if sock.fileno() >= 0 and client.want_write():
                try:
                    self._loop.add_writer(sock.fileno(), write)
                except RuntimeError:  # uvloop has dropped a socket that was reset; a write finds that out
                    write()

        self._loop.call_soon_threadsafe(watch)
