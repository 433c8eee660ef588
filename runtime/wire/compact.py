"""Data and its acknowledgements in a few bytes. docs/wire.md specifies them."""

import hmac
import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.model.model import Model
from runtime.wire.codec import BadPacket, Codec, compact_tag_of
from runtime.wire.messages import (
    SHORT_COUNT,
    Data,
    DataAck,
    LocalEstimate,
    Message,
    Packet,
    Sample,
    Samples,
    shifted,
)

STEPS, SESSIONS = 2**16, 2**7  # the counts wrap at these
READINGS = 2**7  # of one step, that an acknowledgement tells apart
HEADER_BYTES, CHECK_BYTES, MAC_BYTES = 3, 2, 8
MISSING, SINGLE, DOUBLE, NAME, FIRST_NUMBER = range(5)  # the codes of a value
FARTHEST = 2**30  # multiples of a step; a value beyond them goes as a float
DITHER = 40503  # 2^16 over the golden ratio, so that any run of steps spreads evenly
MOST_WIDENING = 255
_FLOATS = {SINGLE: struct.Struct(">f"), DOUBLE: struct.Struct(">d")}
_OF_AN_ACK = 0xFFFF  # flips the tag, so that no acknowledgement passes for data


class Grid(NamedTuple):
    """How one sensor's values are rounded: each to `centre` plus a multiple of `step`, unless that is 0."""

    outputs: list[int] | None
    """Those that it sends. None if it sends estimates."""
    centre: Array
    step: Array
    added: Array
    """The variance that rounding adds."""
    steady: Array | None = None
    """For estimates: the covariance at which the sensor's filter settles."""

    def plain(self) -> list[Any]:
        """As JSON can hold it."""
        return [each.tolist() if isinstance(each, np.ndarray) else each for each in self]

    @classmethod
    def of(cls, plain: Sequence[Any]) -> "Grid":
        outputs, centre, step, added, steady = plain
        return cls(outputs, np.array(centre), np.array(step), np.array(added), steady and np.array(steady))


def number_of(message: Data) -> int:
    """What an acknowledgement knows it by."""
    reading = message.samples[-1].reading if isinstance(message, Samples) else 0
    return message.step % STEPS * READINGS + reading % READINGS


def widenings(grid: Grid, P: Array | None) -> list[int]:
    """For each state, the nearest w at which its variance is 2^(w/4) times the steady one; at least 0."""
    assert grid.steady is not None
    if P is None:
        return [0] * len(grid.steady)
    ratios = np.clip(P.diagonal() / grid.steady.diagonal(), 1, 2 ** (MOST_WIDENING / 4))
    return [round(4 * math.log2(ratio)) for ratio in ratios.tolist()]


class CompactCodec(Codec):
    """Other messages keep their full form. A decoded step is only its low 16 bits, plus STEPS."""

    numbers_by_step = True

    def __init__(
        self, model: Model, speed: float, key: bytes | None, tag: int, grids: Sequence[Grid]
    ) -> None:
        super().__init__(model, speed, key)
        self._tag, self._grids = tag, grids
        self._rounding = [
            [*zip(grid.centre.tolist(), grid.step.tolist(), (grid.added > 0).tolist(), strict=True)]
            for grid in grids
        ]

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
        return self.encode(Packet(sensor, session, sequence, clock, time, message, stream))

    def encode(self, packet: Packet) -> bytes:
        message, body = packet.message, bytearray([packet.sensor] if len(self._grids) > 1 else [])
        session, step, tag = packet.session, message.step, self._tag
        if isinstance(message, Samples):
            flag = self._put_samples(body, packet.sensor, message)
        elif isinstance(message, LocalEstimate):
            flag = self._put_estimate(body, packet.sensor, message)
        elif isinstance(message, DataAck):
            step, reading = divmod(message.sequence, READINGS)
            session, flag, tag = message.session, message.used, tag ^ _OF_AN_ACK
            body += bytes([FIRST_NUMBER + reading]) if reading else b""
        else:
            return super().encode(packet)
        if packet.stream and isinstance(message, Data):
            body += bytes([NAME]) + packet.stream.encode()
        return self._sealed(bytes([flag << 7 | session % SESSIONS]) + (step % STEPS).to_bytes(2) + body, tag)

    def decode(self, payload: bytes) -> Packet:
        if self._is_full(payload):
            packet = super().decode(payload)
            if isinstance(packet.message, Data | DataAck):
                raise BadPacket("wrong_kind")
            return packet
        framed = payload[: -(MAC_BYTES if self.keyed else CHECK_BYTES)]
        if len(framed) < HEADER_BYTES:
            raise BadPacket("unauthenticated" if self.keyed else "corrupt")
        is_data = hmac.compare_digest(self._sealed(framed, self._tag), payload)
        if not is_data and not hmac.compare_digest(self._sealed(framed, self._tag ^ _OF_AN_ACK), payload):
            raise BadPacket("unauthenticated" if self.keyed else self._misfit(payload))
        try:
            return self._read(framed, is_data)
        except (ValueError, IndexError, struct.error):
            raise BadPacket("malformed") from None

    def rounded(self, sensor: int, message: Data) -> Data:
        """As its receiver will have it."""
        try:
            received = self.decode(self.encode(Packet(sensor, 0, 0, 0, 0, message))).message
        except BadPacket:  # the sensor's filter has diverged
            return message
        assert isinstance(received, Data)
        return shifted(received, message.step - received.step)

    def signed_again(self, payload: bytes) -> bytes:
        return self._sealed(payload[:-MAC_BYTES], self._tag)

    def _sealed(self, framed: bytes, tag: int) -> bytes:
        if self._key is not None:
            return framed + hmac.digest(self._key, tag.to_bytes(2) + framed, "sha256")[:MAC_BYTES]
        return framed + compact_tag_of(framed + tag.to_bytes(2)).to_bytes(2)

    def _is_full(self, payload: bytes) -> bool:
        return payload[:1] == self._version and super().signed_again(payload) == payload

    def _misfit(self, payload: bytes) -> str:
        """Links damage a bit at a time, if at all. Anything else is more likely made for another scenario."""
        difference, flip = compact_tag_of(payload) ^ self._tag, 1
        for _ in range(8 * len(payload)):
            if difference in (flip, flip ^ _OF_AN_ACK):
                return "corrupt"
            flip = flip << 1 ^ (0x11021 if flip & 0x8000 else 0)  # what the bit before does to the CRC
        return "wrong_model"

    def _put_samples(self, body: bytearray, sensor: int, message: Samples) -> bool:
        outputs, last = self._grids[sensor].outputs, len(message.samples) - 1
        is_irregular = any(
            each.reading or message.step - each.step != last - place
            for place, each in enumerate(message.samples)
        )
        for step, reading, y, _ in message.samples:
            if is_irregular:
                _put_count(body, FIRST_NUMBER + message.step - step)
                _put_count(body, reading)
            for value, (centre, size, dithers) in zip(
                y[outputs].tolist(), self._rounding[sensor], strict=True
            ):
                self._put_value(body, value, centre, size, _dither(step) if dithers else 0.0)
        return is_irregular

    def _put_estimate(self, body: bytearray, sensor: int, message: LocalEstimate) -> bool:
        wider = widenings(self._grids[sensor], message.P)
        body += bytes(wider) if any(wider) else b""
        for value, (centre, size, _), w in zip(
            message.x.tolist(), self._rounding[sensor], wider, strict=True
        ):
            self._put_value(body, value, centre, size * 2 ** (w // 8), 0.0)
        return any(wider)

    def _put_value(self, body: bytearray, value: float, centre: float, size: float, dither: float) -> None:
        if value != value:
            body.append(MISSING)
        elif size and abs(exact := (value - centre) / size + dither) < FARTHEST:
            multiple = math.floor(exact + 0.5)
            _put_count(body, FIRST_NUMBER + (2 * multiple if multiple >= 0 else -2 * multiple - 1))
        else:
            code = SINGLE if self._has_floats else DOUBLE
            body += bytes([code]) + _FLOATS[code].pack(value)

    def _read(self, framed: bytes, is_data: bool) -> Packet:
        flag, session = divmod(framed[0], SESSIONS)
        step, body = int.from_bytes(framed[1:HEADER_BYTES]), _Body(framed[HEADER_BYTES:])
        sensor = body.byte() if len(self._grids) > 1 else 0
        if sensor >= len(self._grids):
            raise BadPacket("unknown_sensor")
        message: Data | DataAck
        if not is_data:
            number = step * READINGS + (body.byte() - FIRST_NUMBER if not body.is_over else 0) % READINGS
            message = DataAck(step, SESSIONS + session, number, bool(flag))
        elif self._grids[sensor].outputs is None:
            message = self._estimate(body, sensor, STEPS + step, bool(flag))
        else:
            message = self._window(body, sensor, STEPS + step, bool(flag))
        sequence = 0 if isinstance(message, DataAck) else number_of(message)
        return Packet(sensor, SESSIONS + session, sequence, SHORT_COUNT, 0, message, body.name())

    def _estimate(self, body: "_Body", sensor: int, step: int, is_wider: bool) -> LocalEstimate:
        """A variance above the steady one is added on its own, which understates no direction by much."""
        grid = self._grids[sensor]
        assert grid.steady is not None
        wider = np.array([body.byte() if is_wider else 0 for _ in grid.step])
        coarser = 2.0 ** (wider // 8)
        x = grid.centre.copy()
        for place, size in enumerate((grid.step * coarser).tolist()):
            x[place] = body.value(x[place], size, 0.0)
        if not (np.abs(x) <= limits.MAGNITUDE).all():
            raise BadPacket("not_finite")
        excess = grid.steady.diagonal() * (2 ** (wider / 4) - 1) + grid.added * coarser**2
        return LocalEstimate(step, x, grid.steady + np.diag(excess), sensor)

    def _window(self, body: "_Body", sensor: int, newest: int, is_irregular: bool) -> Samples:
        rows: list[tuple[int, int, list[int | float]]] = []
        while not body.is_over and len(rows) < limits.WINDOW:
            age, reading = (body.count() - FIRST_NUMBER, body.count()) if is_irregular else (0, 0)
            if not (0 <= age < 2**32 and reading < limits.READINGS_PER_STEP):
                raise ValueError("expected numbers in range")
            rows.append((age, reading, [body.code() for _ in self._rounding[sensor]]))
        if rows[-1][0]:
            raise ValueError("the last sample must be of the packet's own step")
        samples = []
        for place, (age, reading, codes) in enumerate(rows, start=1):
            step, y = newest - (age if is_irregular else len(rows) - place), np.full(self._outputs, np.nan)
            y[self._grids[sensor].outputs] = [
                _value_of(code, centre, size, _dither(step) if dithers else 0.0)
                for code, (centre, size, dithers) in zip(codes, self._rounding[sensor], strict=True)
            ]
            samples.append(Sample(step, reading, y))
        return Samples(tuple(samples))


def _dither(step: int) -> float:
    """Both ends know it. It keeps a sensor's own rounding from beating with ours, which would be a bias."""
    return step * DITHER % STEPS / STEPS - 0.5


def _put_count(body: bytearray, count: int) -> None:
    while count > 0x7F:
        body.append(count & 0x7F | 0x80)
        count >>= 7
    body.append(count)


def _value_of(code: int | float, centre: float, size: float, dither: float) -> float:
    if isinstance(code, float):
        return code
    if not size:
        raise ValueError("expected a float")
    return centre + size * (code - dither)


class _Body:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def is_over(self) -> bool:
        return self._at == len(self._data) or self._data[self._at] == NAME

    def byte(self) -> int:
        self._at += 1
        return self._data[self._at - 1]

    def count(self) -> int:
        count = 0
        for shift in range(0, 35, 7):
            count |= ((byte := self.byte()) & 0x7F) << shift
            if byte < 0x80:
                return count
        raise ValueError("expected at most five bytes")

    def code(self) -> int | float:
        """A multiple of the step, or else the value itself."""
        if (count := self.count()) >= FIRST_NUMBER:
            half, is_negative = divmod(count - FIRST_NUMBER, 2)
            return -half - 1 if is_negative else half
        if count == MISSING:
            return math.nan
        if count == NAME:
            raise ValueError("expected a value")
        (value,) = _FLOATS[count].unpack_from(self._data, self._at)
        self._at += _FLOATS[count].size
        return float(value)

    def value(self, centre: float, size: float, dither: float) -> float:
        return _value_of(self.code(), centre, size, dither)

    def name(self) -> str | None:
        if not self.is_over:
            raise ValueError("expected the end")
        return self._data[self._at + 1 :].decode() or None
