"""Packets to bytes and back: a version byte, a msgpack array, and a CRC-32 or a keyed MAC."""

import binascii
import contextlib
import functools
import hmac
import importlib
import os
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import msgpack
import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.model.model import Model
from runtime.wire.messages import (
    ACK_HISTORY,
    STEP_COUNT,
    Control,
    ControlAck,
    DataAck,
    Grant,
    LocalEstimate,
    Message,
    Packet,
    Plan,
    PlanAck,
    Probe,
    ProbeReply,
    Sample,
    Samples,
)

compiled: Any = None
if os.environ.get("FARSTATE_KERNELS") != "numpy":
    with contextlib.suppress(ImportError):  # it is not built without a compiler
        compiled = importlib.import_module("runtime.wire.compiled")

VERSION = 1
_KEYED = 0x80  # added to the version byte
_CRC_BYTES, _MAC_BYTES = 4, 16
_LARGEST_STEP = 2**48
_ESTIMATE = 1  # the kind of packet
_HEADER_TYPES = [int] * 8
_VALUE_TYPES = {float, int, type(None)}


class BadPacket(Exception):
    """The peer's mistake, or the network's. It is counted under `reason` and is never fatal."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


def compact_tag_of(payload: bytes) -> int:
    """A compact packet ends in its CRC-16 and its scenario's tag, one over the other."""
    return binascii.crc_hqx(payload[:-2], 0xFFFF) ^ int.from_bytes(payload[-2:])


class Codec:
    numbers_by_step = False
    """Whether data has no sequence number, so that `number_of` must stand for one."""

    def __init__(
        self,
        model: Model,
        speed: float = 1.0,
        key: bytes | None = None,
        sent: Sequence[Model] = (),
        compact_tag: int | None = None,
    ) -> None:
        """`sent` has the model of each sensor's estimates, if that is not `model`.

        `compact_tag` serves only to tell this scenario's compact packets from damaged ones.
        """
        self._compact_tag = compact_tag
        self.keyed = key is not None
        self._key = key
        self._mark = VERSION + _KEYED * self.keyed
        self._version = bytes([self._mark])
        self._check_bytes = _MAC_BYTES if self.keyed else _CRC_BYTES
        self._pack, self._has_floats = msgpack.Packer().pack, False
        self._outputs, self._inputs = len(model.outputs), len(model.inputs)
        # Nodes at different speeds disagree about the length of a step, just as with different models.
        self._speed = b"" if speed == 1 else float(speed).hex().encode()
        self.fingerprint = zlib.crc32(self._speed, model.fingerprint)
        self._states, self._sizes = len(model.states), {place: len(each.A) for place, each in enumerate(sent)}
        self._readers: tuple[Callable[..., Message], ...] = (
            self._samples,
            self._local_estimate,
            self._data_ack,
            self._control,
            self._control_ack,
            lambda step, session: Probe(step, _whole(session)),
            lambda step, session, asked: ProbeReply(step, _whole(session), _whole(asked) * 1000),
            lambda step, session, inputs: Plan(step, _whole(session), self._rows(inputs, limits.HORIZON)),
            lambda step, age, inputs: PlanAck(
                step, None if age is None else _whole(age), self._rows(inputs, min(ACK_HISTORY, step + 1))
            ),
            lambda step, session, may_send: Grant(step, _whole(session), _boolean(may_send)),
        )

    def use_floats(self) -> None:
        """Have `encode` write 32 bits for each number, as firmware with floats does."""
        self._pack, self._has_floats = msgpack.Packer(use_single_float=True).pack, True

    def encode_fields(
        self,
        sensor: int,
        session: int,
        sequence: int,
        clock: int,
        time: int,
        message: Message,
        stream: str | None,
    ) -> bytes:
        """The same as `encode`, by a short cut for the commonest packets."""
        if compiled and not stream:
            payload: bytes | None = compiled.pack(
                self._mark, not self.keyed, self.fingerprint, sensor, session, sequence, clock, time, message
            )
            if payload:
                return payload + self._check(payload) if self.keyed else payload
        return self.encode(Packet(sensor, session, sequence, clock, time, message, stream))

    def encode(self, packet: Packet) -> bytes:
        message = packet.message
        kind, *body = self._body(message)
        if packet.stream:
            body.append(packet.stream)
        header = kind, self.fingerprint, packet.sensor, packet.session, packet.sequence, packet.clock
        framed: bytes = self._version + self._pack((*header, message.step, packet.time // 1000, *body))
        return framed + self._check(framed)

    def decode(self, payload: bytes) -> Packet:
        """Raises BadPacket, and nothing else, whatever the bytes."""
        if (
            compiled
            and not self.keyed
            and (
                packet := compiled.unpack(
                    VERSION, True, self.fingerprint, self._outputs, self._inputs, payload
                )
            )
        ):
            return packet  # type: ignore[no-any-return]
        framed = payload[: -self._check_bytes]
        if not framed or not hmac.compare_digest(self._check(framed), payload[-self._check_bytes :]):
            raise BadPacket("unauthenticated" if self.keyed else self._damage(payload))
        if (
            compiled
            and self.keyed
            and (
                packet := compiled.unpack(
                    self._mark, False, self.fingerprint, self._outputs, self._inputs, framed
                )
            )
        ):
            return packet  # type: ignore[no-any-return]
        if framed[0] != self._mark:
            raise BadPacket("wrong_version")
        try:
            fields = _array(msgpack.unpackb(framed[1:]))
            kind, fingerprint, sensor, session, sequence, clock, step, time = header = fields[:8]
            if [*map(type, header)] != _HEADER_TYPES or min(header) < 0 or step >= _LARGEST_STEP:
                raise ValueError("expected whole numbers in range")
            if clock == STEP_COUNT and fingerprint:  # firmware is made for no speed in particular
                fingerprint = zlib.crc32(self._speed, fingerprint)
            if fingerprint and fingerprint != self.fingerprint:
                raise BadPacket("wrong_model")
            stream = fields.pop() if type(fields[-1]) is str else None
            message = self._readers[kind](step, *[sensor] * (kind == _ESTIMATE), *fields[8:])
            return Packet(sensor, session, sequence, clock, time * 1000, message, stream)
        except (ValueError, TypeError, IndexError, msgpack.UnpackException):
            raise BadPacket("malformed") from None

    def is_authentic(self, payload: bytes) -> bool:
        return hmac.compare_digest(self.signed_again(payload), payload)

    def signed_again(self, payload: bytes) -> bytes:
        """With this codec's check in place of its own."""
        return payload[: -self._check_bytes] + self._check(payload[: -self._check_bytes])

    def _check(self, framed: bytes) -> bytes:
        if self._key is None:
            return zlib.crc32(framed).to_bytes(_CRC_BYTES)
        return hmac.digest(self._key, framed, "sha256")[:_MAC_BYTES]

    def _damage(self, payload: bytes) -> str:
        if compact_tag_of(payload) == self._compact_tag:
            return "wrong_kind"
        marked = payload[:1] == bytes([VERSION + _KEYED])
        unmarked = bytes([VERSION]) + payload[1:-_CRC_BYTES]  # the mark may itself be the damage
        return "needs_key" if marked and self._check(unmarked) != payload[-_CRC_BYTES:] else "corrupt"

    def _body(self, message: Message) -> tuple[Any, ...]:
        if isinstance(message, Samples):
            newest = message.step
            return 0, [
                (newest - step, reading, _with_nil(y))
                if std is None
                else (newest - step, reading, _with_nil(y), _with_nil(std))
                for step, reading, y, std in message.samples
            ]
        match message:
            case LocalEstimate(_, x, P):
                return _ESTIMATE, x.tolist(), None if P is None else P[_triangle(len(x))].tolist()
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
            case Plan(_, session, inputs):
                return 7, session, inputs.ravel().tolist()
            case PlanAck(_, age, inputs):
                return 8, age, inputs.ravel().tolist()
            case Grant(_, session, may_send):
                return 9, session, may_send

    def _samples(self, step: int, rows: object) -> Samples:
        samples, age = [], None
        for age, reading, y, *std in _array(rows):
            if type(age) is not int or type(reading) is not int:
                raise TypeError("expected whole numbers")
            if not (0 <= age <= step and 0 <= reading < limits.READINGS_PER_STEP and len(std) < 2):
                raise ValueError("expected numbers in range")
            samples.append(
                Sample(
                    step - age,
                    reading,
                    _vector(y, self._outputs),
                    _vector(std[0], self._outputs) if std else None,
                )
            )
        if age != 0:
            raise ValueError("the last sample must be of the packet's own step")
        return Samples(tuple(samples))

    def _local_estimate(self, step: int, sensor: int, x: object, triangle: object) -> LocalEstimate:
        n = self._sizes.get(sensor, self._states)
        P = None
        if triangle is not None:
            P = np.zeros((n, n))
            P[_triangle(n)] = P.T[_triangle(n)] = _finite(_vector(triangle, n * (n + 1) // 2))
            deviations = np.sqrt(np.maximum(np.abs(P.diagonal()), 1e-100))
            if np.linalg.eigvalsh(P / np.outer(deviations, deviations))[0] < -1e-6:
                raise ValueError("not a covariance")
        return LocalEstimate(step, _finite(_vector(x, n)), P, sensor)

    def _data_ack(self, step: int, session: object, sequence: object, used: object) -> DataAck:
        return DataAck(step, _whole(session), _whole(sequence), _boolean(used))

    def _control(self, step: int, session: object, u: object) -> Control:
        return Control(step, _whole(session), _finite(_vector(u, self._inputs)))

    def _rows(self, values: object, most: int) -> Array:
        size, width = len(_array(values)), self._inputs
        if not 0 < size <= most * width:
            raise ValueError("expected a whole number of inputs")
        return _finite(_vector(values, size)).reshape(-1, width)

    def _control_ack(self, step: int, applied: object) -> ControlAck:
        return ControlAck(step, _whole(applied, 2**ACK_HISTORY))


_triangle = functools.cache(np.triu_indices)


def _with_nil(values: Array) -> list[float | None]:
    return [value if value == value else None for value in values.tolist()]


def _array(value: object) -> list[Any]:
    if not isinstance(value, list):
        raise TypeError("expected an array")
    return value


def _boolean(value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError("expected a boolean")
    return value


def _whole(value: object, below: int = 2**64) -> int:
    if type(value) is not int or not 0 <= value < below:
        raise ValueError("expected a whole number in range")
    return value


def _vector(value: object, size: int) -> Array:
    if type(value) is not list or len(value) != size or not _VALUE_TYPES.issuperset(map(type, value)):
        raise ValueError("expected a vector of the model's size")
    return np.array(value, np.float64)


def _finite(values: Array) -> Array:
    if not (np.abs(values) <= limits.MAGNITUDE).all():
        raise BadPacket("not_finite")
    return values
