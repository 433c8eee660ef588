"""A device whose only clock is its count of steps. The value in each packet is when it was sampled."""

import numpy as np
import pytest

from runtime.core import DATA, Datagram
from tests.rigs.counting import CLOCK, Listening, packet
from tests.rigs.fleet import Fleet

KINDS = pytest.mark.parametrize("kind", ["compact", "full"])


def listening(dt, kind="compact"):
    return Listening(CLOCK % (dt, dt) + f'transport.packets = "{kind}"')


@KINDS
@pytest.mark.parametrize("drift", [-0.018, 0, 0.018])
@pytest.mark.parametrize("every", [1, 200])
def test_a_clock_that_is_nearly_two_percent_off_loses_nothing(kind, drift, every):
    node = listening(10, kind)
    for step in range(0, 3000, every):
        sampled = 50 + 10 * step * (1 + drift)
        node.send(sampled + 0.1, step, sampled)
    assert not node.rejected and not node.warnings and not node.replies
    assert node.worst() < 0.7 + abs(drift) * every


def test_packets_keep_their_own_steps_through_jitter_and_the_wrap_of_the_count():
    node, random = listening(0.1), np.random.default_rng(0)
    steps = np.arange(3 * 2**16 - 500, 3 * 2**16 + 500)
    sampled = 9 + 0.1 * (steps - steps[0])
    for at, step, value in sorted(
        zip(sampled + random.uniform(0, 0.6, 1000), steps.tolist(), sampled, strict=True)
    ):
        node.send(at, step, value)
    assert node.rejected.keys() <= {"superseded"} and not node.warnings
    assert node.worst(since=15) < 2  # the least delay cannot be seen, and this is within two steps of it


def test_a_silence_longer_than_the_count_goes_round_is_crossed():
    node = listening(0.1)
    for step in (0, 1, 70_000, 70_001, 70_002):
        node.send(1 + step / 10, step, 1 + step / 10)
    assert node.worst() < 0.2 and not node.rejected


@KINDS
@pytest.mark.parametrize("before", [40, 5000, 40_000])
@pytest.mark.parametrize("session", [5, 6])
def test_a_restart_is_followed_even_with_the_same_session(kind, before, session):
    node = listening(0.1, kind)
    for step in range(before - 40, before):
        node.send(time := 1 + (step - before + 40) / 10, step, time)
    for step in range(60):
        node.send(time := 8 + step / 10, step, time, session)
    assert node.worst(since=8 if session == 6 else 9.5) < 0.7
    assert node.core.report()["sensors"]["sensor"]["age"] <= 1
    assert session == 5 or not node.warnings


def test_a_backlog_is_not_taken_for_a_restart():
    node = listening(0.1)
    for step in range(300):
        sampled = 1 + step / 10
        node.send(max(sampled, 15 + step / 500) if step > 50 else sampled, step, sampled)
    assert node.worst() < 0.7 and not node.warnings


def test_a_clock_that_is_far_too_slow_is_told_of():
    node = listening(0.1)
    for step in range(1000):
        node.send(time := 1 + step * 0.11, step, time)
    assert ["2% slow" in text for text in node.warnings] == [True]
    assert node.core.report()["sensors"]["sensor"]["age"] < 20


@pytest.mark.parametrize(("link", "is_afresh"), [("", True), ('channel.data.netem = "delay 6s"', False)])
def test_a_fleet_dates_a_device_that_skipped_steps_afresh_unless_its_link_is_that_slow(link, is_afresh):
    fleet = Fleet(CLOCK % (0.1, 0.1) + 'transport.packets = "compact"\n' + link)
    for step in range(200):
        arrival = fleet.until(time := 1 + step / 10 + 5 * (step > 50))
        fleet.note(fleet.core.receive(Datagram(DATA, packet(fleet.scenario, step, time), "a"), arrival))
    assert any("dated afresh" in text for text in fleet.warnings) == is_afresh
    assert (fleet.rows["a"][max(fleet.rows["a"])].age < 3) == is_afresh
