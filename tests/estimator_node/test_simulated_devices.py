"""No reading is used more than a step from its true time without a warning."""

from datetime import datetime

import numpy as np
import pytest

from tests.rigs.devices import CLOCKS, messages_of
from tests.rigs.fleet import HOUR, ROOMS, START, Fleet, naive

CHANGES = ["2027-03-14T08:00Z", "2027-03-28T01:00Z", "2027-10-31T01:00Z", "2027-11-07T07:00Z"]
KNOWABLE = {"right", "set late", "uptime", "restarting", "sleeping", "stuck"}


def misses(kind, seed, host_step=0):
    """For each message: by how many steps its readings missed, and whether its device had been warned of."""
    random = np.random.default_rng([seed, CLOCKS.index(kind)])
    dt = int(random.choice([2, 10, 300]))
    first = round(datetime.fromisoformat(random.choice(CHANGES)).timestamp()) - START - 20 * dt
    fleet, found = (
        Fleet(
            ROOMS.replace("dt = 10", f"dt = {dt}") + 'fleet.publish = "change"\nestimator.max_delay = 40',
            first,
        ),
        [],
    )
    for count, (arrival, sampled, stamps) in enumerate(messages_of(kind, random, dt, first)):
        host, fleet.received = host_step * dt if count >= 15 else 0, []
        if count == 15 and host > 0:
            fleet.now = arrival + host - dt  # no tick falls due in between
        fleet.send(arrival + host, [{"t": stamp, "y": y} for y, stamp in enumerate(stamps)])
        used = [each.message.samples[0] for each in fleet.received if each.fate == "used"]
        off = [each.step - (START + sampled[int(each.y[0])] + host) / dt for each in used]
        found.append((off, len(sampled) - len(used), any("stream 'a'" in each for each in fleet.warnings)))
    return found


@pytest.mark.parametrize("host_step", [0, -400, 25, 400])
@pytest.mark.parametrize("kind", CLOCKS)
def test_a_reading_is_at_its_true_time_or_its_device_is_warned_of(kind, host_step):
    for seed in range(8):
        found = misses(kind, seed, host_step)
        for count, (off, lost, _) in enumerate(found[:-2]):
            # A clock that has gone back takes three reports to tell from a delay.
            assert (not lost and np.abs(off).max() <= 1.5) or found[count + 2][2], (seed, count)


@pytest.mark.parametrize("kind", sorted(KNOWABLE))
def test_where_arrivals_show_the_true_time_every_reading_is_used_at_it(kind):
    for seed in range(20):
        found = misses(kind, seed)
        assert not sum(lost for _, lost, _ in found), seed
        assert max(np.abs(off).max() for off, _, _ in found) <= 1, seed


@pytest.mark.parametrize("host_step", [-400, 25, 400])
@pytest.mark.parametrize("kind", ["uptime", "sleeping"])
def test_a_clock_that_is_counted_back_recovers_from_a_step_of_the_hosts(kind, host_step):
    for seed in range(8):
        assert all(not lost and np.abs(off).max() <= 1 for off, lost, _ in misses(kind, seed, host_step)[-4:])


def test_a_right_clock_is_not_warned_of_for_a_message_that_is_held_up():
    assert not any(misses("right", seed)[-1][2] for seed in range(20))


@pytest.mark.parametrize("stamps", [[1.33, 1.41, 1.29] * 2, ["1970-01-01T00:00:05"] * 6])
@pytest.mark.parametrize("dt", [0.2, 10])
def test_a_device_that_boots_for_each_report_has_each_at_its_arrival(stamps, dt):
    fleet = Fleet(ROOMS.replace("dt = 10", f"dt = {dt}"))
    for count, stamp in enumerate(stamps):
        fleet.send(count * dt, {"t": stamp, "y": 21})
    assert np.diff([each.message.step for each in fleet.received]).tolist() == [1] * 5


def test_a_backlog_from_a_clock_since_boot_is_not_taken_as_fresh():
    fleet = Fleet()
    for sampled in range(0, 400, 10):
        fleet.send(sampled if sampled < 50 else 400 + sampled / 1000, {"t": 9000 + sampled, "y": 1})
    assert fleet.steps_used() == [*range(40)]


def test_a_retained_local_time_is_not_taken_as_fresh():
    fleet = Fleet()
    fleet.send(0, {"t": naive(HOUR - 62 * 60), "y": 1}, retained=True)
    fleet.until(10)
    assert fleet.rows["a"][0].status == "waiting" and "set time_zone" in fleet.warnings[0]


@pytest.mark.parametrize("time", ["", 'time = "t", '])
def test_a_latency_dates_what_has_no_usable_time(time):
    fleet = Fleet(ROOMS.replace('time = "t"', time + 'latency = "30s"'))
    fleet.send(100, {"t": 5, "y": 1})
    fleet.send(200, {"y": 1})
    assert fleet.steps_used() == [7, 17]


@pytest.mark.parametrize("start", [500, START + 30])
def test_a_message_that_is_overtaken_or_repeated_is_not_taken_for_a_restart(start):
    fleet = Fleet()
    for at, sampled in ((0, 0), (10, 10), (20, 20), (140, 140), (141, 50), (142, 10), (143, 60)):
        fleet.send(at, {"t": start + sampled, "y": sampled})
    assert fleet.steps_used() == [0, 1, 2, 5, 6, 14] and fleet.core.roster.fates["duplicate"] == 1
    assert len(fleet.warnings) == 1


def test_a_clock_that_is_ahead_is_still_known_to_be_for_the_backlog_after_a_restart(tmp_path):
    before = Fleet()
    before.send(0, {"t": START + 50, "y": 1})
    after = Fleet(start=140, saved=before.saved_and_loaded(tmp_path))
    for sampled in (50, 130):
        after.send(140, {"t": START + 50 + sampled, "y": 1}, held=True)
    assert after.steps_used()[-2:] == [5, 13]
