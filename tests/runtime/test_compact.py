import contextlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from runtime.wire.codec import BadPacket, compact_tag_of
from runtime.wire.compact import SESSIONS, STEPS
from runtime.wire.messages import DataAck, LocalEstimate, Packet, Sample, Samples
from tests.rigs.virtual import scenario

MODEL = "model = { A = [[0.5, 0], [0, 0.5]], C = [[1, 0], [0, 1]], Q = 1.75, R = 2, x0 = [100, 0], dt = 1 }\n"
COMPACT = 'transport.packets = "compact"\n'
READINGS, ESTIMATES = (scenario(MODEL + COMPACT + more) for more in ("", 'sensor.send = "estimate"'))
TWO = scenario(MODEL + COMPACT + 'sensor = [{ outputs = ["y0"] }, { outputs = ["y1"], send = "estimate" }]')
VALUES = st.floats(-1e90, 1e90) | st.floats(-1e3, 1e3)


def encoded(of, message, key=None, stream=None, sensor=0):
    return of.packets.codec(key).encode(Packet(sensor, 5, 0, 0, 0, message, stream))


def reason(codec, payload):
    with pytest.raises(BadPacket) as caught:
        codec.decode(payload)
    return caught.value.reason


@given(
    st.lists(
        st.tuples(st.integers(1, 300), st.integers(0, 999), VALUES | st.just(np.nan), VALUES), min_size=1
    ),
    st.booleans(),
    st.sampled_from([None, b"0123456789abcdef"]),
    st.sampled_from([None, "küche"]),
)
def test_no_reading_moves_by_more_than_half_a_step_however_large_it_is(rows, is_regular, key, stream):
    steps = 65_000 + np.cumsum([1 if is_regular else gap for gap, *_ in rows])
    sent = [
        Sample(int(step), 0 if is_regular else reading, np.array(y))
        for step, (_, reading, *y) in zip(steps, rows, strict=True)
    ]
    packet = READINGS.packets.codec(key).decode(encoded(READINGS, Samples(tuple(sent)), key, stream))
    assert (packet.session, packet.stream) == (SESSIONS + 5, stream)
    for before, after in zip(sent, packet.message.samples, strict=True):
        assert ((after.step - before.step) % STEPS, after.reading) == (0, before.reading)
        np.testing.assert_allclose(after.y, before.y, rtol=0, atol=0.5001 * np.sqrt(2) / 2)


@given(VALUES, VALUES, st.floats(0.01, 1e15), st.floats(0.01, 1e15))
def test_an_estimates_variance_covers_its_own_and_its_rounding(x0, x1, p0, p1):
    x, own = np.array([x0, x1]), np.array([p0, p1])
    got = ESTIMATES.packets.codec(None).decode(encoded(ESTIMATES, LocalEstimate(3, x, np.diag(own)))).message
    wanted = np.maximum(own, 1)  # the filter settles at 1
    assert (np.abs(got.x - x) <= 0.2501 * np.sqrt(wanted) * 2 ** (1 / 16)).all()
    assert (got.P.diagonal() / wanted > 0.91).all() and (got.P.diagonal() / wanted < 1.12).all()


@pytest.mark.parametrize(
    ("x", "P"),
    [([100 + 5e5, -5e5], None), ([100 + 4e3, -4e3], 1.5 * np.eye(2)), ([5e5, 1e4], np.diag([2, 1e6]))],
)
def test_two_states_fit_eleven_bytes_at_the_stated_distances(x, P):
    assert len(encoded(ESTIMATES, LocalEstimate(2**40, np.array(x), P))) == 11


def test_rounding_has_no_bias_even_where_it_beats_with_the_sensors_own():
    codec, errors = READINGS.packets.codec(None), []
    for step in range(2000):
        y = np.array([100.17, 0.35])
        errors.append(
            codec.decode(encoded(READINGS, Samples((Sample(step, 0, y),)))).message.samples[0].y - y
        )
    assert np.abs(np.mean(errors, axis=0)).max() < 1e-3
    np.testing.assert_allclose(np.var(errors, axis=0), READINGS.packets.grids[0].added, rtol=0.01)


def test_coarse_readings_and_those_without_noise_lose_nothing():
    exact = scenario(
        "model = { A = [[1, 0], [0, 1]], C = [[1, 0], [0, 1]], Q = 1, R = [1e-4, 0], resolution = [0.1, 0], "
        "x0 = [20.03, 0] }\n" + COMPACT
    )
    y = np.array([-17.3, np.pi])
    got = exact.packets.codec(None).decode(encoded(exact, Samples((Sample(9, 0, y),)))).message.samples[0].y
    assert got == pytest.approx(y, rel=1e-14) and not exact.packets.grids[0].added.any()


def test_each_wrong_packet_is_refused_under_its_own_reason():
    estimate, codec = LocalEstimate(7, np.array([1.0, 2.0]), None), ESTIMATES.packets.codec(None)
    sound = encoded(ESTIMATES, estimate)
    for bit in range(8 * len(sound)):
        assert reason(codec, (int.from_bytes(sound) ^ 1 << bit).to_bytes(len(sound))) == "corrupt"
    other = scenario(MODEL.replace("1.75", "1.76") + COMPACT + 'sensor.send = "estimate"')
    assert (
        reason(other.packets.codec(None), sound)
        == reason(READINGS.packets.codec(None), sound)
        == "wrong_model"
    )
    full = scenario(MODEL + 'sensor.send = "estimate"')
    assert reason(full.packets.codec(None), sound) == reason(codec, encoded(full, estimate)) == "wrong_kind"
    signed = encoded(ESTIMATES, estimate, b"one key")
    assert len(signed) == len(sound) + 6
    assert reason(ESTIMATES.packets.codec(b"another"), signed) == reason(
        ESTIMATES.packets.codec(b"one key"), sound
    )
    assert reason(ESTIMATES.packets.codec(b"another"), signed) == "unauthenticated"


@pytest.mark.parametrize("reading", range(6))
def test_an_acknowledgement_names_its_step_and_reading(reading):
    ack = DataAck(7, SESSIONS + 9, 7 * 128 + reading, True)
    assert TWO.packets.codec(None).decode(encoded(TWO, ack, sensor=1)).message == ack


@pytest.mark.parametrize("of", [READINGS, ESTIMATES, TWO])
def test_the_decoder_survives_any_bytes_that_pass_the_check(of):
    codec, random, decoded = of.packets.codec(None), np.random.default_rng(0), 0
    likely = np.array([0, 0, 1, 1, 2, 3, 4, 4, 5, 6, 0x7F, 0x80, 0xFF, 0xF0], np.uint8)
    for _ in range(20_000):
        size = random.integers(30 if random.random() < 0.3 else 9)
        framed = np.where(
            random.random(size) < 0.7, random.choice(likely, size), random.integers(0, 256, size)
        )
        framed, tag = framed.astype(np.uint8).tobytes(), of.packets.tag ^ (0xFFFF if size == 4 else 0)
        with contextlib.suppress(BadPacket):
            message = codec.decode(framed + compact_tag_of(framed + tag.to_bytes(2)).to_bytes(2)).message
            decoded += 1
            if isinstance(message, LocalEstimate):
                assert np.isfinite(message.x).all() and np.linalg.eigvalsh(message.P)[0] > 0
    assert decoded > 500


def test_the_vectors_of_the_specification():
    page = next((Path(__file__).parents[2] / "docs").rglob("wire.md")).read_text()
    assert MODEL.strip() in page and f"0x{READINGS.packets.tag:04x}" in page
    rows = re.findall(
        r"^\| (Readings|Estimate|Acknowledgement) \| `(.*?)` \| (`.*?`)? ?\| `(\w+)` \|$", page, re.M
    )
    for kind, contents, key, expected in rows:
        step, *values = json.loads(contents)
        if kind == "Readings":
            of, message = (
                READINGS,
                Samples(tuple(Sample(step - age, 0, np.array(y, float)) for age, y in values)),
            )
        elif kind == "Estimate":
            of, message = ESTIMATES, LocalEstimate(step, np.array(values[0]), np.diag(values[1]))
        else:
            of, message = ESTIMATES, DataAck(step, 5, step * 128, values[0])
        assert encoded(of, message, key.strip("`").encode() or None).hex() == expected
    assert len(rows) == 7
