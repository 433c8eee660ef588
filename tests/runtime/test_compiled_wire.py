"""The compiled encoder and decoder against the readable ones."""

import random
import struct

import numpy as np
import pytest

from runtime.model.model import Model
from runtime.wire import codec
from runtime.wire.messages import Packet, Plan, PlanAck, Sample, Samples

pytestmark = pytest.mark.skipif(codec.compiled is None, reason="the compiled kernels are not in use")


def outcome(reader, payload):
    try:
        packet = reader.decode(payload)
    except codec.BadPacket as bad:
        return bad.reason
    message = packet.message
    fields = packet.sensor, packet.session, packet.sequence, packet.clock, packet.time, packet.stream
    if isinstance(message, Plan | PlanAck):
        number = message.session if isinstance(message, Plan) else message.age
        return fields, type(message), message.step, number, message.inputs.shape, message.inputs.tobytes()
    samples = getattr(message, "samples", ())
    return fields, message.step, [(step, n, y.tobytes(), std is None) for step, n, y, std in samples]


def drawn_sample(luck, step, size):
    y = [luck.choice([np.nan, np.inf, -0.0, *struct.unpack("d", luck.randbytes(8))]) for _ in range(size)]
    return Samples((Sample(step, luck.choice([0, 200, 999, 1000]), np.array(y)),))


def drawn_plan(luck, step, size):
    inputs = np.array([[luck.gauss() for _ in range(size)] for _ in range(luck.choice([1, 2, 8, 33]))])
    inputs[-1, -1] = luck.choice([np.nan, np.inf, 1e101, *[-0.0] * 9])
    if luck.random() < 0.5:
        return Plan(step, luck.getrandbits(32), inputs)
    return PlanAck(step, luck.choice([None, 0, 3, 300]), inputs)


@pytest.mark.parametrize("key", [None, b"0123456789abcdef"])
@pytest.mark.parametrize(
    ("draw", "size"),
    [*((drawn_sample, size) for size in (1, 2, 15, 16, 64)), *((drawn_plan, size) for size in (1, 2, 17))],
)
def test_both_write_the_same_bytes_and_make_the_same_of_any_damage(key, draw, size, monkeypatch):
    model = Model(A=1, B=np.ones((1, size)), C=np.ones((size, 1)), Q=1, R=1)
    luck, both = random.Random(size), codec.Codec(model, key=key)
    payloads, taken = [], 0
    for _ in range(1500 // (1 + size // 10)):
        sensor, session, sequence, clock, time, step = (
            luck.getrandbits(luck.choice([0, 7, 8, 16, 32, 33, 48, 64])) for _ in range(6)
        )
        fields = sensor, session, sequence, clock, time, draw(luck, step, size), None
        payloads.append(whole := both.encode_fields(*fields))
        assert whole == both.encode(Packet(*fields))
        taken += bool(
            codec.compiled.unpack(
                whole[0], not key, both.fingerprint, size, size, whole[:-16] if key else whole
            )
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
    assert quick == [outcome(both, payload) for payload in payloads] and taken > len(payloads) / (
        10 if draw is drawn_sample else 20
    )
