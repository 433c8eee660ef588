"""Packets to bytes and back: a version byte, a msgpack array, and a CRC-32 or a keyed MAC."""

import hmac
import math
import zlib
from collections.abc import Callable
from typing import Any

import msgpack
import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.model.model import Model
from runtime.wire.messages import (
    ACK_HISTORY,
    Control,
    ControlAck,
    DataAck,
    LocalEstimate,
    Message,
    Packet,
    Probe,
    ProbeReply,
    Sample,
    Samples,
)

VERSION = 1
_KEYED = 0x80  # added to the version byte
_CRC_BYTES, _MAC_BYTES = 4, 16
_LARGEST_STEP = 2**48


class BadPacket(Exception):
    """The peer's mistake, or the network's. It is counted under `reason` and is never fatal."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class Codec:
    def __init__(self, model: Model, speed: float = 1.0, key: bytes | None = None) -> None:
        self.keyed = key is not None
        self._key = key
        # Nodes at different speeds disagree about the length of a step, just as with different models.
        self.fingerprint = zlib.crc32(b"" if speed == 1 else float(speed).hex().encode(), model.fingerprint)
        self._model = model
        self._triangle = np.triu_indices(len(model.states))
        self._readers: tuple[Callable[..., Message], ...] = (
            self._samples,
            self._local_estimate,
            self._data_ack,
            self._control,
            self._control_ack,
            lambda step, session: Probe(step, _whole(session)),
            lambda step, session, asked: ProbeReply(step, _whole(session), _whole(asked) * 1000),
        )

    def encode(self, packet: Packet) -> bytes:
        kind, *body = self._body(packet.message)
        header = (self.fingerprint, packet.sensor, packet.session, packet.sequence, packet.clock)
        fields = (kind, *header, packet.message.step, packet.time // 1000, *body)
        framed: bytes = bytes([VERSION + _KEYED * self.keyed]) + msgpack.packb(fields)
        return framed + self._check(framed)

    def decode(self, payload: bytes) -> Packet:
        """Raises BadPacket, and nothing else, whatever the bytes."""
        framed = payload[: -(_MAC_BYTES if self.keyed else _CRC_BYTES)]
        if not framed or not hmac.compare_digest(self._check(framed), payload[len(framed) :]):
            raise BadPacket("unauthenticated" if self.keyed else self._damage(payload))
        if framed[0] != VERSION + _KEYED * self.keyed:
            raise BadPacket("wrong_version")
        try:
            kind, fingerprint, sensor, session, sequence, clock, step, time, *body = _array(
                msgpack.unpackb(framed[1:])
            )
            if _whole(fingerprint) not in (0, self.fingerprint):
                raise BadPacket("wrong_model")
            message = self._readers[_whole(kind, len(self._readers))](_whole(step, _LARGEST_STEP), *body)
            return Packet(
                _whole(sensor), _whole(session), _whole(sequence), _whole(clock), _whole(time) * 1000, message
            )
        except (ValueError, TypeError, msgpack.UnpackException):
            raise BadPacket("malformed") from None

    def _check(self, framed: bytes) -> bytes:
        if self._key is None:
            return zlib.crc32(framed).to_bytes(_CRC_BYTES)
        return hmac.digest(self._key, framed, "sha256")[:_MAC_BYTES]

    def _damage(self, payload: bytes) -> str:
        marked = payload[:1] == bytes([VERSION + _KEYED])
        unmarked = bytes([VERSION]) + payload[1:-_CRC_BYTES]  # the mark may itself be the damage
        return "needs_key" if marked and self._check(unmarked) != payload[-_CRC_BYTES:] else "corrupt"

    def _body(self, message: Message) -> tuple[Any, ...]:
        match message:
            case Samples(samples):
                return 0, [(message.step - step, reading, _with_nil(y)) for step, reading, y in samples]
            case LocalEstimate(_, x, P):
                return 1, x.tolist(), None if P is None else P[self._triangle].tolist()
            case DataAck(_, session, sequence, used):
                return 2, session, sequence, used
            case Control(_, session, u):
                return 3, session, u.tolist()
            case ControlAck(_, applied):
                return 4, applied
            case Probe(_, session):
                return 5, session
            case ProbeReply(_, session, asked):
                return 6, session, asked // 1000

    def _samples(self, step: int, rows: object) -> Samples:
        samples = tuple(
            Sample(
                step - _whole(age, step + 1),
                _whole(reading, limits.READINGS_PER_STEP),
                _vector(y, len(self._model.outputs)),
            )
            for age, reading, y in _array(rows)
        )
        if not samples or samples[-1].step != step:
            raise ValueError("the last sample must be of the packet's own step")
        return Samples(samples)

    def _local_estimate(self, step: int, x: object, triangle: object) -> LocalEstimate:
        n = len(self._model.states)
        P = None
        if triangle is not None:
            P = np.zeros((n, n))
            P[self._triangle] = P.T[self._triangle] = _finite(_vector(triangle, n * (n + 1) // 2))
            if np.linalg.eigvalsh(P)[0] < -1e-9 * P.max():
                raise ValueError("not a covariance")
        return LocalEstimate(step, _finite(_vector(x, n)), P)

    def _data_ack(self, step: int, session: object, sequence: object, used: object) -> DataAck:
        if not isinstance(used, bool):
            raise TypeError("expected a boolean")
        return DataAck(step, _whole(session), _whole(sequence), used)

    def _control(self, step: int, session: object, u: object) -> Control:
        return Control(step, _whole(session), _finite(_vector(u, len(self._model.inputs))))

    def _control_ack(self, step: int, applied: object) -> ControlAck:
        return ControlAck(step, _whole(applied, 2**ACK_HISTORY))


def _with_nil(values: Array) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _array(value: object) -> list[Any]:
    if not isinstance(value, list):
        raise TypeError("expected an array")
    return value


def _whole(value: object, below: int = 2**64) -> int:
    if type(value) is not int or not 0 <= value < below:
        raise ValueError("expected a whole number in range")
    return value


def _vector(value: object, size: int) -> Array:
    items = _array(value)
    if len(items) != size or not all(item is None or type(item) in (float, int) for item in items):
        raise ValueError("expected a vector of the model's size")
    return np.array(items, dtype=np.float64)


def _finite(values: Array) -> Array:
    if not (np.abs(values) <= limits.MAGNITUDE).all():
        raise BadPacket("not_finite")
    return values
