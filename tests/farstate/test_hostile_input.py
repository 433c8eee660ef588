"""Whatever arrives, a node neither crashes, nor changes its estimate, nor grows."""

import gc
import random
import tracemalloc
import zlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator_node.bank import Published
from farstate.assembly.nodes import BUILDERS
from farstate.assembly.start import Start
from runtime.core import CONTROL, CONTROL_ACK, DATA, DATA_ACK, Datagram
from runtime.drivers.virtual import VirtualNetwork
from tests.rigs.virtual import scenario

LOOP = scenario("""
steps = 12
model = { preset = "motor", B = [0, 1] }
sensor = { ack = true, window = 2 }
control.kind = "lqr"
channel.data.netem = "loss 20% delay 20ms 20ms"
estimator = [{}, { kind = "nack" }, { kind = "bounded" }, { kind = "static-gain" }, { kind = "stationary" }]
""")
RECEIVER = {DATA: "estimator", CONTROL_ACK: "estimator", DATA_ACK: "sensor", CONTROL: "sensor"}


def checked(fields):
    framed = b"\x01" + msgpack.packb(fields)
    return framed + zlib.crc32(framed).to_bytes(4)


def estimates_with(payloads):
    """Each payload goes to every link's far end, between one event of the run and the next."""
    cores, published = {role: build(LOOP, Start()) for role, build in BUILDERS.items()}, []
    destinations = {link: cores[role] for link, role in RECEIVER.items()}
    network = VirtualNetwork(
        cores["channel"], [cores["sensor"], cores["estimator"]], destinations, published.append
    )
    for _ in range(10):
        network.advance()
    for payload in payloads:
        for link, core in destinations.items():
            published += core.receive(Datagram(link, payload), network.now)
        network.advance()
    while network.advance():
        pass
    estimates = [e.x for event in published if isinstance(event, Published) for e in event.estimates.values()]
    return np.array(estimates), cores["estimator"].report()["estimators"]["buffered"]


CLEAN, COUNTS = estimates_with([])
NUMBERS = st.integers(0, 20) | st.sampled_from([-1, 999, 2**31, 2**47, 2**63, 2**64 - 1]) | st.floats()
VALUES = st.recursive(
    NUMBERS | st.none() | st.booleans() | st.binary(max_size=3), lambda inner: st.lists(inner, max_size=3)
)
SAMPLES = st.lists(st.tuples(st.integers(0, 2), NUMBERS, st.tuples(NUMBERS)), max_size=2).map(
    lambda s: [[*s, (0, 0, [1.0])]]
)
PLAUSIBLE = st.builds(
    lambda kind, session, clock, step, time, body: checked(
        [kind, 0, 0, session, 5, clock, step, time, *body]
    ),
    st.sampled_from([0, 0, 0, 1, 2, 3, 4, 5, 6]),
    st.integers(0, 2),
    st.sampled_from([0, Start().clock]),
    NUMBERS,
    st.integers(0, 50_000) | NUMBERS,
    SAMPLES | st.lists(VALUES, min_size=1, max_size=3),
)


@given(st.lists(st.binary(max_size=80) | VALUES.map(checked), min_size=1, max_size=8))
def test_arbitrary_bytes_are_counted_and_change_no_estimate(payloads):
    found, counts = estimates_with(payloads)
    assert np.array_equal(found, CLEAN)
    assert sum(counts["rejected"].values()) == sum(COUNTS["rejected"].values()) + len(payloads)


@given(st.lists(PLAUSIBLE, min_size=1, max_size=6))
def test_well_formed_nonsense_leaves_an_estimate_for_every_step_and_all_finite(payloads):
    found, _ = estimates_with(payloads)
    assert found.shape == CLEAN.shape and np.isfinite(found).all()


@pytest.mark.parametrize("keys", ["", 'transport.key_env = "TEST_KEY"'])
def test_a_flood_of_garbage_and_of_new_sessions_takes_no_lasting_memory(keys, monkeypatch):
    monkeypatch.setenv("TEST_KEY", "a secret of some length")
    core = BUILDERS["estimator"](scenario(f'model.preset = "motor"\n{keys}'), Start())
    luck, sizes = random.Random(1), []
    gc.collect()  # empties the free lists, whose objects would be used again and not be counted
    tracemalloc.start()
    try:
        for step in range(3000):
            stranger = checked(
                [0, 0, 0, luck.getrandbits(32), 0, luck.getrandbits(32), step, step * 10_000, [[0, 0, [1.0]]]]
            )
            for payload in (luck.randbytes(luck.randrange(1500)), stranger):
                core.receive(Datagram(DATA, payload, luck.random()), step * 10**7)
            core.wake(step * 10**7 + 6 * 10**6)
            if step in (999, 2999):
                gc.collect()
                sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000
