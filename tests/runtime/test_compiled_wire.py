"""The compiled encoder and decoder against the readable ones."""

import random
import struct

import numpy as np
import pytest

from runtime.model.model import Model
from runtime.wire import codec
from runtime.wire.messages import Packet, Sample, Samples

pytestmark = pytest.mark.skipif(codec.compiled is None, reason="the compiled kernels are not in use")


def outcome(reader, payload):
    try:
        packet = reader.decode(payload)
    except codec.BadPacket as bad:
        return bad.reason
    samples = getattr(packet.message, "samples", ())
    fields = packet.sensor, packet.session, packet.sequence, packet.clock, packet.time, packet.stream
    return fields, packet.message.step, [(step, n, y.tobytes(), std is None) for step, n, y, std in samples]


@pytest.mark.parametrize("key", [None, b"0123456789abcdef"])
@pytest.mark.parametrize("outputs", [1, 2, 15, 16, 64])
def test_both_write_the_same_bytes_and_make_the_same_of_any_damage(key, outputs, monkeypatch):
    luck, both = random.Random(outputs), codec.Codec(Model(A=1, C=np.ones((outputs, 1)), Q=1, R=1), key=key)
    payloads, taken = [], 0
    for _ in range(1500 // (1 + outputs // 10)):
        sensor, session, sequence, clock, time, step = (
            luck.getrandbits(luck.choice([0, 7, 8, 16, 32, 33, 48, 64])) for _ in range(6)
        )
        y = np.array(
            [
                luck.choice([np.nan, np.inf, -0.0, *struct.unpack("d", luck.randbytes(8))])
                for _ in range(outputs)
            ]
        )
        fields = (
            sensor,
            session,
            sequence,
            clock,
            time,
            Samples((Sample(step, luck.choice([0, 200, 999, 1000]), y),)),
            None,
        )
        payloads.append(whole := both.encode_fields(*fields))
        assert whole == both.encode(Packet(*fields))
        taken += bool(
            codec.compiled.unpack(whole[0], not key, both.fingerprint, outputs, whole[:-16] if key else whole)
        )
        at = luck.randrange(len(whole))
        damaged = whole[:at] + luck.randbytes(luck.randrange(3)) + whole[at + luck.choice([0, 1, 2, 999]) :]
        payloads += [
            damaged,
            both.signed_again(damaged),
            both.signed_again(damaged + bytes(16 if key else 4)),
        ]
    quick = [outcome(both, payload) for payload in payloads]
    monkeypatch.setattr(codec, "compiled", None)
    assert quick == [outcome(both, payload) for payload in payloads] and taken > len(payloads) / 10
