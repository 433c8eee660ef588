import contextlib
import json
import re
import zlib
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from farstate import Model
from runtime.wire.codec import BadPacket, Codec
from runtime.wire.messages import (
    Control,
    ControlAck,
    DataAck,
    LocalEstimate,
    Packet,
    Probe,
    ProbeReply,
    Sample,
    Samples,
)

MODEL = Model(A=np.eye(2), B=[1, 0], C=np.eye(2), Q=1, R=1)
CODEC = Codec(MODEL)
MESSAGES = [
    Samples((Sample(6, 0, np.array([0.1, np.nan])), Sample(7, 2, np.array([-3e300, np.inf])))),
    LocalEstimate(7, np.array([1 / 3, 2]), np.array([[2, 0.5], [0.5, 1]])),
    LocalEstimate(7, np.array([1 / 3, 2]), None),
    DataAck(7, 99, 12, True),
    Control(7, 99, np.array([-0.25])),
    ControlAck(7, 0b1011),
    Probe(0, 99),
    ProbeReply(0, 98, 60_000_000),
]


def packet(message):
    return Packet(0, 5, 12, 77, 70_000_000, message)


def framed(body, version=1):
    return bytes([version]) + body + zlib.crc32(bytes([version]) + body).to_bytes(4)


def reason(payload):
    with pytest.raises(BadPacket) as caught:
        CODEC.decode(payload)
    return caught.value.reason


@pytest.mark.parametrize("message", MESSAGES)
def test_every_message_comes_back_exactly(message):
    with np.printoptions(floatmode="unique"):
        assert repr(CODEC.decode(CODEC.encode(packet(message)))) == repr(packet(message))


def test_the_documented_vector_is_what_the_codec_reads_and_writes():
    page = (Path(__file__).parents[2] / "docs/wire.md").read_text()
    vector = bytes.fromhex("".join(re.findall(r"^    ((?:[0-9a-f]{2} )+) ", page, re.MULTILINE)))
    found = CODEC.decode(vector)
    ((step, reading, y, _),) = found.message.samples
    assert (found.session, found.sequence, found.time, step, reading) == (5, 12, 70_000_000, 7, 0)
    np.testing.assert_array_equal(y, [1.5, np.nan])
    unchecked = Codec(MODEL)
    unchecked.fingerprint = 0
    assert unchecked.encode(found) == vector


def test_every_flipped_bit_and_every_truncation_is_caught():
    payload = CODEC.encode(packet(MESSAGES[0]))
    damaged = [(int.from_bytes(payload) ^ 1 << bit).to_bytes(len(payload)) for bit in range(8 * len(payload))]
    damaged += [payload[:length] for length in range(len(payload))]
    assert {reason(each) for each in damaged} == {"corrupt"}


def test_another_model_speed_or_version_is_named():
    other = Model(A=np.eye(2), B=[1, 0], C=np.eye(2), Q=1, R=2)
    assert reason(Codec(other).encode(packet(MESSAGES[0]))) == "wrong_model"
    assert reason(Codec(MODEL, speed=2).encode(packet(MESSAGES[0]))) == "wrong_model"
    assert reason(framed(b"", version=2)) == "wrong_version"


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        (0, [[[0, 0, [1.0]]]], "malformed"),
        (0, [[[8, 0, [1.0, 2.0]], [0, 0, [1.0, 2.0]]]], "malformed"),
        (0, [[]], "malformed"),
        (1, [[0, 0], [1, 5, 1]], "malformed"),
        (1, [[0, float("nan")], None], "not_finite"),
        (3, [0, [float("inf")]], "not_finite"),
        (9, [], "malformed"),
    ],
)
def test_a_sound_check_does_not_excuse_unsound_contents(kind, body, expected):
    assert reason(framed(msgpack.packb([kind, 0, 0, 5, 12, 0, 7, 0, *body]))) == expected


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 2**64 - 1) | st.floats() | st.text(max_size=2),
    st.lists,
    max_leaves=8,
)


@given(st.integers(0, 7), st.lists(VALUES, max_size=3), st.binary(max_size=30))
def test_whatever_arrives_is_a_packet_of_its_step_or_a_bad_packet(kind, body, noise):
    with contextlib.suppress(BadPacket):
        assert CODEC.decode(framed(msgpack.packb([kind, 0, 0, 5, 12, 0, 7, 0, *body]))).message.step == 7
    assert reason(framed(b"\x9a" + noise[:9])) in ("malformed", "wrong_model")


def test_the_table_of_vectors_is_what_the_codec_reads_and_writes():
    page = (Path(__file__).parents[2] / "docs/wire.md").read_text()
    vectors = re.findall(r"^\| `(\[.*\])` \|(?: `(.*)`)? \| `([0-9a-f]+)` \|$", page, re.MULTILINE)
    assert len(vectors) == 9
    for array, key, digits in vectors:
        codec, payload = Codec(MODEL, key=key.encode() or None), bytes.fromhex(digits)
        codec.fingerprint = 0
        assert codec.encode(codec.decode(payload)) == payload
        assert msgpack.unpackb(payload[1 : -16 if key else -4]) == json.loads(array)
