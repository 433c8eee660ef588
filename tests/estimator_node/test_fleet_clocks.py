"""Devices whose times give no zone."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from runtime.errors import InputError
from tests.rigs.fleet import HOUR, ROOMS, START, Fleet, naive


def in_zone(zone):
    return ROOMS.replace('time = "t"', f'time = "t", time_zone = "{zone}"')


@pytest.mark.parametrize("hours", [0, -5])
@pytest.mark.parametrize("minutes", [14, 15, 30, 45])
def test_a_steady_lag_that_is_no_real_zone_is_not_taken_for_one(hours, minutes):
    fleet = Fleet()
    for at in range(0, 200, 10):
        fleet.send(
            at, {"t": naive(at + hours * HOUR - 60 * minutes * (at >= 100)), "y": 5 if at >= 100 else -18}
        )
    fleet.until(210)
    assert (fleet.rows["a"][20].x, fleet.rows["a"][20].age) == (pytest.approx([-18]), 11)


@pytest.mark.parametrize("ages", [(0, 0), (20, 10, 0)], ids=["twice", "burst"])
def test_a_zone_is_found_from_reports_that_come_in_several_messages(ages):
    fleet = Fleet()
    for at in range(0, 150, 30):
        for part, age in enumerate(ages):
            fleet.send(at + part / 100, {"t": naive(at - age - 5 * HOUR), "y": 1})
    fleet.until(130)
    assert fleet.steps_used()[-1] == 12 and "UTC-5" in fleet.warnings[-1]


def test_an_old_reading_behind_a_timely_one_is_not_taken_for_a_zone():
    fleet = Fleet()
    for at in range(0, 50, 10):
        fleet.send(at, {"t": naive(at), "y": 1})
    fleet.send(40.1, {"t": naive(40 - HOUR), "y": 9})
    assert fleet.core.roster.fates == {"used": 5, "too_late": 1}


@pytest.mark.parametrize("zone", ["America/Chicago", "-06:00", "UTC-6"])
@pytest.mark.parametrize("spell", [str, lambda text: text[11:]], ids=["date", "time of day"])
def test_with_a_stated_zone_nothing_is_lost_or_guessed(zone, spell):
    fleet = Fleet(in_zone(zone))
    fleet.send(300, {"t": spell(naive(-6 * HOUR)), "y": 1})
    for at in range(310, 400, 10):
        fleet.send(at, {"t": spell(naive(at - 7 * HOUR)), "y": 9})
    assert fleet.steps_used() == [0] and fleet.core.roster.fates["too_late"] == 9


@pytest.mark.parametrize("change", ["2027-03-14T08:00Z", "2027-11-07T07:00Z"])
def test_a_stated_zone_is_followed_as_the_clocks_change(change):
    middle = round(datetime.fromisoformat(change).timestamp()) - START
    fleet = Fleet(in_zone("America/Chicago").replace("dt = 10", "dt = 600"), middle - 2 * HOUR)
    for at in range(middle - 2 * HOUR, middle + 2 * HOUR, 600):
        local = datetime.fromtimestamp(START + at, ZoneInfo("America/Chicago"))
        fleet.send(at + 400, {"t": local.strftime("%Y-%m-%d %H:%M:%S"), "y": 1})
        assert fleet.core.roster.members["a"].readings_at((START + at) // 600) == 1
    assert not fleet.warnings


@pytest.mark.parametrize("zone", ["Mars/Olympus", "../etc", "", "+25:00", "America"])
def test_an_unknown_zone_is_refused(zone):
    with pytest.raises(InputError, match=r"time_zone.*America/Chicago"):
        Fleet(in_zone(zone))


def reporting(fleet, first, count, value):
    for at in range(first, first + 10 * count, 10):
        fleet.send(at, {"y": value})
    fleet.until(first + 10 * count)
    return fleet.rows["a"][(first + 10 * count) // 10 - 1]


def test_a_fleet_whose_clock_is_behind_its_state_resumes_and_takes_new_readings():
    before = Fleet(start=1800)
    reporting(before, 1800, 20, 21.0)
    after = Fleet(start=0, saved=[("a", before.core.roster.members["a"].kept())])
    after.until(10)
    resumed = after.rows["a"][0]
    assert (resumed.x[0], resumed.status) == (
        pytest.approx(21),
        "stale",
    ) and "behind the saved" in after.warnings[0]
    newest = reporting(after, 20, 10, 22.0)
    assert (newest.x[0], newest.status) == (
        pytest.approx(22, abs=0.01),
        "ok",
    ) and after.core.roster.fates == {"used": 10}


def test_rows_go_on_when_the_hosts_clock_is_set_back():
    steady, moved = Fleet(start=3600), Fleet(start=3600)
    for fleet in (steady, moved):
        reporting(fleet, 3600, 20, 21.0)
    wanted, found = reporting(steady, 3800, 3, 22.0), reporting(moved, 200, 3, 22.0)
    assert (found.x, found.std, found.status) == (pytest.approx(wanted.x), pytest.approx(wanted.std), "ok")
    assert sum("set back by 3,600 s" in warning for warning in moved.warnings) == 1
