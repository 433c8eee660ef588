from itertools import groupby

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from channel_emulator.link import Link
from channel_emulator.profile import profile
from channel_emulator.settings import LinkSettings
from channel_emulator.timing import LinkTiming
from runtime.core import DATA, Datagram
from runtime.errors import InputError
from runtime.settings.section import validate
from tests.rigs.plants import assert_mean

TIMING = LinkTiming(dt=0.01, slack=0.005)
STEP = 10_000_000
PADDING = bytes(18)


def send(table, count, *, seed=1, per_step=1):
    """The link, and the (index, delay in seconds, payload) of each packet that came through."""
    link, arrivals = Link(DATA, validate(LinkSettings, table), seed, TIMING, 0), []
    for index in range(count):
        now = index // per_step * STEP
        arrivals += link.release(now)
        link.accept(Datagram(DATA, index.to_bytes(4) + PADDING, peer=index), now)
    arrivals += link.release(float("inf"))
    return link, [(d.peer, (due - d.peer // per_step * STEP) / 1e9, d.payload) for due, d in arrivals]


def losses(table, count, **options):
    return ~np.isin(np.arange(count), [index for index, *_ in send(table, count, **options)[1]])


def bursts(lost):
    return [len(list(run)) for is_lost, run in groupby(lost) if is_lost]


@pytest.mark.parametrize(
    ("loss", "share", "burst"),
    [
        ({"kind": "bernoulli", "p": 0.2}, 0.2, 1 / 0.8),
        ({"kind": "markov", "fail": 0.05, "recover": 0.4}, 0.05 / 0.45, 1 / 0.4),
        ({"kind": "four-state", "p13": 0.05, "p31": 0.25}, 0.05 / 0.3, 1 / 0.25),
    ],
)
def test_loss_and_burst_length_are_as_configured(loss, share, burst):
    lost = losses({"loss": loss}, 20_000)
    assert_mean(lost, share)
    assert_mean(bursts(lost), burst)


def test_gilbert_elliott_loses_in_both_states():
    loss = {"kind": "markov", "fail": 0.1, "recover": 0.3, "loss_good": 0.05, "loss_bad": 0.6}
    assert_mean(losses({"loss": loss}, 20_000), 0.75 * 0.05 + 0.25 * 0.6)


@pytest.mark.parametrize(
    "loss", [{"kind": "markov", "fail": 0.2, "recover": 0.3}, {"kind": "bernoulli", "p": 0.4}]
)
def test_per_step_fades_do_not_depend_on_how_much_is_sent(loss):
    table = {"loss": loss, "per": "step"}
    once = losses(table, 500)
    assert 100 < once.sum() < 300
    assert (losses(table, 1500, per_step=3) == np.repeat(once, 3)).all()


DISTRIBUTIONS = [
    ({"kind": "uniform", "min": "5ms", "max": "80ms"}, stats.uniform(0.005, 0.075)),
    ({"kind": "normal", "mean": "50ms", "std": "10ms"}, stats.norm(0.05, 0.01)),
    ({"kind": "exponential", "mean": "30ms", "min": "10ms"}, stats.expon(0.01, 0.02)),
    ({"kind": "lognormal", "median": "20ms", "sigma": 0.5}, stats.lognorm(0.5, scale=0.02)),
    ({"kind": "pareto", "min": "10ms", "shape": 2.5}, stats.pareto(2.5, scale=0.01)),
]


@pytest.mark.parametrize(("delay", "law"), DISTRIBUTIONS)
def test_delays_and_their_profile_follow_the_distribution(delay, law):
    assert stats.kstest([d for _, d, _ in send({"delay": delay}, 3000)[1]], law.cdf).pvalue > 0.01
    link = profile(validate(LinkSettings, {"delay": delay}), TIMING)
    assert_allclose([link.arrival(h) for h in range(12)], law.cdf(0.005 + 0.01 * np.arange(12)), atol=1e-6)


def test_an_arrival_table_gives_delays_in_whole_steps():
    steps = np.array(
        [np.ceil((d - 0.005) / 0.01) for _, d, _ in send({"arrival": [0.2, 0.2, 0.7]}, 10_000)[1]]
    )
    assert_allclose([(steps <= h).sum() / 10_000 for h in range(4)], [0.2, 0.2, 0.7, 0.7], atol=0.015)


def test_a_trace_gives_packet_i_the_fate_of_row_i_and_goes_round(write):
    path = write("trace.csv", "n,delay (ms)\n0,12\n1,\n2,3\n")
    arrivals = send({"trace": {"path": str(path), "scale": 0.5}}, 5)[1]
    assert [(index, delay) for index, delay, _ in arrivals] == [(0, 0.006), (2, 0.0015), (3, 0.006)]


def test_a_trace_without_a_unit_is_not_guessed_at(write):
    with pytest.raises(InputError, match="names no unit"):
        send({"trace": str(write("trace.csv", "delay\n12\n"))}, 1)


def test_corruption_flips_exactly_one_bit():
    link, arrivals = send({"corrupt": 0.3}, 5000)
    flipped = [
        (int.from_bytes(p) ^ int.from_bytes(i.to_bytes(4) + PADDING)).bit_count() for i, _, p in arrivals
    ]
    assert set(flipped) == {0, 1}
    assert sum(flipped) == link.report()["corrupted"]
    assert_mean(flipped, 0.3)


def test_rate_spaces_packets_and_limit_drops_the_excess():
    link, arrivals = send({"rate": "40kbit", "limit": 3}, 5, per_step=5)  # 50 bytes with headers: 10 ms
    assert [delay for _, delay, _ in arrivals] == [0.01, 0.02, 0.03]
    assert link.report()["queue_full"] == 2


def test_every_packet_is_accounted_for():
    counts = send({"netem": "loss 20% duplicate 10% corrupt 5% delay 80ms 40ms limit 8"}, 5000)[0].report()
    assert counts["queue_full"] > 0
    assert counts["duplicated"] == pytest.approx(500, abs=80)
    assert counts["sent"] + counts["duplicated"] == counts["dropped"] + counts["delivered"]


def test_changing_one_impairment_leaves_the_others_as_they_were():
    def fates(netem, seed=1):
        return {(index, delay) for index, delay, _ in send({"netem": netem}, 500, seed=seed)[1]}

    base = fates("loss 20% delay 40ms 30ms")
    assert base == fates("loss 20% delay 40ms 30ms corrupt 50%")
    assert base < fates("loss 20% delay 40ms 30ms duplicate 30%")
    assert fates("loss 40% delay 40ms 30ms") < base < fates("delay 40ms 30ms")
    assert not base & fates("loss 20% delay 40ms 30ms", seed=2)
