"""A fleet's core, on a clock of the test's own."""

import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

import farstate
from estimator_node.fleet.member import Kept
from estimator_node.fleet.packing import packed, unpacked
from estimator_node.fleet.roster import Received
from estimator_node.sinks.streams import in_path, in_topic
from farstate.recording.fleet import FleetRecorder, samples_in
from farstate.state.state_file import StateFile
from runtime.clocks.steps import SECOND
from runtime.core import READING, Datagram
from runtime.errors import InputError
from runtime.estimation.series import variances_of
from runtime.files.mcap.reader import Recording
from runtime.transports.port import Topical
from runtime.wire.messages import LocalEstimate, Sample, Samples
from tests.rigs.fleet import HOUR, ROOMS, START, Fleet, naive, through_a_file
from tests.rigs.virtual import scenario


@pytest.mark.parametrize("prior", ["", ", P0 = 4, x0 = 1"])
@pytest.mark.parametrize("publish", ["step", "change"])
def test_each_stream_equals_a_filter_of_what_had_arrived(prior, publish):
    fleet, random = (
        Fleet(ROOMS.replace("R = 0.02", "R = 0.02" + prior) + f'fleet.publish = "{publish}"'),
        np.random.default_rng(0),
    )
    sent = [
        (10 * k + random.uniform(0, 200), name, k, random.normal())
        for name in "ab"
        for k in range(100)
        if random.random() < 0.5
    ]
    for at, name, k, y in sorted(sent):
        fleet.send(
            at, {"t": START + 10 * k + 1, "y": y} if at > 10 * k + 1 else {"t": START + 10 * k, "y": y}, name
        )
    fleet.until(1300)
    for name, rows in fleet.rows.items():
        assert len(rows) > 100 if publish == "step" else 30 < len(rows) < 60
        for step, estimate in rows.items():
            known = {k: y for at, whose, k, y in sent if whose == name and at < 10 * step + 5}
            track = farstate.filter(
                fleet.scenario.model, [known.get(k, np.nan) for k in range(min(known), step + 1)]
            )
            assert (estimate.x, estimate.std, estimate.age) == (
                pytest.approx(track.x[-1]),
                pytest.approx(track.std[-1]),
                step - max(known),
            )


@pytest.mark.parametrize(
    ("stamp", "assumed"),
    [
        (lambda t: START + t, None),
        (lambda t: (START + t) * 1000, None),
        (lambda t: naive(t), None),
        (lambda t: naive(t + 2 * HOUR) + "+02:00", None),
        (lambda t: naive(t + 5.5 * HOUR), "UTC+5.5"),
        (lambda t: naive(t)[11:], None),
        (lambda t: t + 77, "since boot"),
        (lambda t: naive(t - START + 500), "since boot"),
        (lambda t: naive(t + 40 * 24 * HOUR + 7) + "Z", "ahead"),
    ],
)
def test_a_batch_goes_to_its_own_steps_whatever_the_clock(stamp, assumed):
    fleet = Fleet()
    fleet.send(100, {"readings": [{"t": stamp(t), "y": 1} for t in (20, 40, 60, 80, 100)]})
    fleet.send(102, {"t": START + 90, "y": 1}, "other")
    fleet.send(200, [{"t": stamp(t), "y": 1} for t in (150, 170)])
    assert (fleet.steps_used(), fleet.steps_used("other")) == ([2, 4, 6, 8, 10, 15, 17], [9])
    assert [assumed in warning for warning in fleet.warnings] == [True] * bool(assumed)


def test_a_clock_is_followed_through_a_restart_a_first_sync_a_glitch_and_a_zone_to_the_west():
    fleet = Fleet()
    for at, stamp in (
        (0, 5000),
        (30, 5030),
        (60, 2),
        (90, 32),
        (130, START + 120),
        (150, START + 10**8),
        (190, START + 180),
    ):
        fleet.send(at, {"t": stamp, "y": at})
    assert fleet.steps_used() == [0, 3, 6, 9, 12, 15, 18]
    for at in range(200, 400, 40):
        fleet.send(at, {"t": naive(at - 7 * HOUR), "y": 1}, "west")
    assert fleet.steps_used("west") == [28, 32, 36] and fleet.core.roster.fates["too_late"] == 2


def test_a_backlog_sent_one_by_one_is_not_taken_for_a_zone():
    fleet = Fleet(ROOMS.replace("dt = 10", "dt = 600") + "estimator.max_delay = 40")
    for hours in (4, 3, 2, 1, 0):
        fleet.send(1 - hours / 10, {"t": naive(-hours * HOUR), "y": hours})
    assert [fleet.core.roster.members["a"].readings_at(START // 600 - 6 * hours) for hours in range(5)] == [
        1
    ] * 5


def test_whole_seconds_yield_to_the_time_of_arrival():
    fleet = Fleet(ROOMS.replace("dt = 10", "dt = 0.1"))
    for tenth in range(10):
        fleet.send(tenth / 10, {"t": START, "y": 1})
    assert [fleet.core.roster.members["a"].readings_at(10 * START + tenth) for tenth in range(10)] == [1] * 10


def test_a_retained_message_counts_once_and_only_at_its_own_time():
    fleet = Fleet()
    for _ in range(2):
        fleet.send(100, {"t": START + 20, "y": 1}, retained=True)
    for message in ({"y": 1}, {"t": 55, "y": 1}, {"t": START - 9999, "y": 1}):
        fleet.send(100, message, retained=True)
    assert fleet.steps_used() == [2] and fleet.core.roster.fates == {
        "used": 1,
        "duplicate": 1,
        "retained": 2,
        "too_late": 1,
    }


def test_an_idle_stream_is_published_only_as_it_turns_stale_and_is_then_forgotten():
    fleet = Fleet(ROOMS + 'fleet = { publish = "change", forget_after = "1h" }')
    fleet.send(0, {"t": START, "y": 1})
    fleet.until(2 * HOUR)
    assert {step: row.status for step, row in fleet.rows["a"].items()} == {0: "ok", 61: "stale"}
    assert not fleet.core.roster.members


def test_a_long_silence_and_a_leap_of_the_calendar_are_predicted_over():
    fleet = Fleet()
    fleet.send(0, {"t": START, "y": 1})
    fleet.until(10)
    fleet.now = 10**8
    fleet.until(10**8 + 5)
    last = fleet.rows["a"][10**7]
    assert (last.x[0], last.P[0, 0], last.status, last.age) == (1, pytest.approx(0.02 + 1e5), "stale", 10**7)


@pytest.mark.parametrize("publish", ["step", "change"])
def test_a_first_reading_that_comes_while_ticks_are_overdue_waits_for_its_own_step(publish):
    fleet = Fleet(ROOMS + f'fleet.publish = "{publish}"')
    fleet.core.receive(Datagram(READING, b'{"y": 7}', Topical("tele/a/SENSOR", False)), (START + 31) * SECOND)
    fleet.until(40)
    assert (fleet.rows["a"][2].status, fleet.rows["a"][3].status) == ("waiting", "ok")
    assert fleet.rows["a"][3].x == pytest.approx([7])


@pytest.mark.parametrize("seed", range(12))
def test_no_mix_of_stalls_clocks_and_restarts_stops_a_fleet(seed):
    random = np.random.default_rng(seed)
    text = ROOMS + f'fleet.publish = "{("step", "change")[seed % 2]}"\n'
    fleet, now = Fleet(text), 0.0
    for _ in range(300):
        now += random.choice([0.1, 4, 30, 900, -200], p=[0.4, 0.4, 0.15, 0.03, 0.02])
        if random.random() < 0.03:
            saved = [(name, each.kept()) for name, each in fleet.core.roster.members.items()]
            fleet = Fleet(text, round(now), saved)
        if random.random() < 0.7:
            fleet.until(now)
        payload = json.dumps({"t": START + now + random.choice([0, 0, 3, -50, 40, -5000, 9000]), "y": 7})
        topic = Topical(f"tele/{random.integers(20)}/SENSOR", random.random() < 0.1)
        fleet.core.receive(Datagram(READING, payload.encode(), topic), round((START + now) * SECOND))
    fleet.until(now + 1000)
    values = [each.x[0] for rows in fleet.rows.values() for each in rows.values() if each.status != "waiting"]
    assert values and values == pytest.approx([7] * len(values))


def test_a_reading_from_before_a_restart_is_not_blamed_on_max_delay():
    fleet = Fleet()
    fleet.send(100, {"t": START + 100, "y": 1})
    fleet.until(120)
    fleet = Fleet(start=130, saved=[("a", Kept(fleet.core.roster.members["a"].saved))])
    fleet.send(130, {"t": START + 90, "y": 1})
    assert "before the estimate that this stream resumed from" in fleet.warnings[-1]


def test_floods_rubbish_bad_names_and_too_many_streams_are_counted_and_harm_no_other():
    fleet = Fleet(ROOMS + "fleet.max_streams = 2")
    for count in range(1000):
        fleet.send(1, {"t": START, "y": count}, "flood")
    for name, message in (
        ("junk", b"\xff{"),
        ("x" * 65, {"y": 1}),
        ("a", {"t": START, "y": 5}),
        ("third", {"y": 1}),
    ):
        fleet.send(1, message, name)
    fleet.until(10)
    assert fleet.core.roster.fates == {
        "used": 101,
        "too_many": 900,
        "unreadable": 1,
        "bad_name": 1,
        "too_many_streams": 1,
    }
    assert fleet.rows["a"][0].x == 5 and len(fleet.warnings) == 4


def test_a_name_stays_one_level_of_a_topic_and_one_file():
    assert in_topic("$a/+#%") == "%24a%2F%2B%23%25" and in_path("../C:x") == "%2E%2E%2FC%3Ax"


@pytest.mark.parametrize("gap", [30, 10**6])
@pytest.mark.parametrize("preset", ["level", "trend"])
def test_a_stream_resumes_with_its_estimate_and_what_was_not_yet_in_it(tmp_path, gap, preset):
    before = Fleet(text := ROOMS.replace("level", preset))
    y, model = [1.0, 1.5, np.nan, 1.2], before.scenario.model
    for k in (0, 1, 3):
        before.send(10 * k, {"t": START + 10 * k, "y": y[k]})
    before.send(31, {"t": START + 30, "y": 7}, "new")
    after = Fleet(text, 30 + gap, before.saved_and_loaded(tmp_path))
    after.send(30 + gap, {"t": START + 30, "y": 1.2}, retained=True)
    after.until(35 + gap)
    track, found = farstate.filter(model, y + [np.nan] * (gap // 10)), after.rows["a"][3 + gap // 10]
    assert (found.x, found.std, found.age) == (
        pytest.approx(track.x[-1]),
        pytest.approx(track.std[-1]),
        gap // 10,
    )
    assert preset == "trend" or after.rows["new"][3 + gap // 10].x == 7


def test_a_state_of_format_1_opens_and_no_other_file_is_ever_written_over(tmp_path, write):
    path, model, warnings = tmp_path / "rooms.db", scenario(ROOMS).model, []
    shutil.copy(Path(__file__).parents[1] / "states/format-1.db", path)
    state = StateFile(path, model, pytest.fail)
    ((name, (saved, (pending,), *_)),) = state.load()
    assert (name, saved.step, saved.estimates["buffered"][0], pending.samples[0].y) == (
        "a",
        START // 10,
        21.5,
        22,
    )
    with pytest.raises(InputError, match="another process"):
        StateFile(path, model, pytest.fail)
    state.close()

    was = path.read_bytes()
    StateFile(path, scenario(ROOMS.replace("0.02", "0.03")).model, warnings.append).close()
    assert "rooms.0001.db" in warnings[0] and (tmp_path / "rooms.0001.db").read_bytes() == was
    sqlite3.connect(path).executescript("PRAGMA user_version = 2").close()
    for other, message in ((path, "newer release"), (write("notes.db", "precious " * 50), "not a database")):
        with pytest.raises(InputError, match=message):
            StateFile(other, model, pytest.fail)
    assert (tmp_path / "notes.db").read_text() == "precious " * 50


def test_a_silence_does_not_make_a_stream_take_more_memory():
    fleet = Fleet(ROOMS + 'fleet.publish = "change"')
    for at in (0, 10, 9000, 9300):
        fleet.send(at, {"t": START + at, "y": 1})
    buffer = fleet.core.roster.members["a"].bank.estimators["buffered"].buffer
    assert fleet.core.roster.fates == {"used": 4} and buffer.evidence.slots <= buffer.beliefs.slots + 2


def test_a_device_that_lacks_an_output_is_named():
    fleet = Fleet(ROOMS.replace('["y"]', '["y", "wet"]'))
    for at in range(0, 300, 10):
        fleet.send(at, {"t": START + at, "y": 1}, "dry")
        fleet.send(at, {"t": START + at, "y": 1, "wet": 2}, "whole")
    assert [text[:34] for text in fleet.warnings] == ["stream 'dry': it is still waiting,"]


def test_held_messages_come_back_whole():
    y = np.array([1.5, np.nan, np.inf])
    messages = [
        Samples((Sample(2**40, 0, y), Sample(2**40, 1, y, y))),
        LocalEstimate(3, y, None),
        LocalEstimate(4, y, np.eye(3)),
    ]
    assert repr([*unpacked(bytearray().join(map(packed, messages)))]) == repr(messages)


@pytest.mark.parametrize("hours", [-7, 5.5])
def test_a_zone_is_remembered_over_a_restart_and_given_up_when_the_device_leaves_it(tmp_path, hours):
    before = Fleet()
    for at in range(0, 160, 40):
        before.send(at, {"t": naive(at + hours * HOUR), "y": 1})
    after = Fleet(start=300, saved=before.saved_and_loaded(tmp_path))
    after.send(300, {"t": naive(250 + hours * HOUR), "y": 2}, retained=True)
    after.send(320, {"t": naive(320 + hours * HOUR), "y": 3})
    after.send(360, {"t": naive(360), "y": 4})
    after.send(400, {"t": naive(400), "y": 5})
    assert after.steps_used()[-4:] == [25, 32, 36, 40] and after.core.roster.members["a"].zone == 0


def test_an_infinite_deviation_or_value_is_still_so_after_a_restart(tmp_path):
    model, values = scenario(ROOMS).model, [(50, np.inf), (-np.inf, 1), (1, np.nan)]
    pending = [
        Samples((Sample(0, n, np.array([y], float), np.array([std], float)),))
        for n, (y, std) in enumerate(values)
    ]
    ((_, kept),) = through_a_file(tmp_path, model, {"a": Kept(None, pending)})
    estimator = farstate.BufferedEstimator(model)
    assert [*map(estimator.deliver, kept.pending)] == ["used", "not_finite", "used"]
    assert estimator.estimate(0).x == pytest.approx([1])


@pytest.mark.parametrize("rubbish", [b"404", b"[404]", bytes(range(8))])
def test_bare_numbers_are_no_reading_where_the_values_have_names(rubbish):
    fleet, bare = Fleet(), Fleet(ROOMS.replace(', time = "t"', ""))
    for each in (fleet, bare):
        each.send(0, rubbish)
    assert fleet.core.roster.fates == {"unreadable": 1}
    assert bare.core.roster.fates == {"used" if b"404" in rubbish else "unreadable": 1}


def test_a_stream_whose_first_reading_is_too_late_does_not_filter_its_empty_past():
    fleet = Fleet()
    fleet.send(0, {"t": START - HOUR, "y": 1})
    fleet.until(10)
    assert fleet.core.roster.members["a"].bank.estimators["buffered"].buffer.open == 1
    fleet.send(10, {"t": START - 500, "y": 2})
    fleet.until(20)
    assert fleet.rows["a"][1].x == 2


def test_an_infinite_deviation_is_still_so_in_the_recording(tmp_path):
    recorder = FleetRecorder(scenario(ROOMS), path := tmp_path / "r.mcap")
    recorder.note(Received("a", Samples((Sample(5, 0, np.array([50.0]), np.array([np.inf])),)), "used"))
    recorder.close()
    ((_, sample, _),) = samples_in(path, Recording(path), 1)
    assert variances_of(sample.std) == variances_of(np.array([np.inf]))


@pytest.mark.parametrize(
    "damage", [lambda data: data[:5000], lambda data: bytes(len(data)), lambda data: data[:200] + b"x" * 9000]
)
def test_a_damaged_state_is_set_aside(tmp_path, damage):
    model, warnings, path = scenario(ROOMS).model, [], tmp_path / "s.db"
    StateFile(path, model, pytest.fail).close()
    path.write_bytes(damaged := damage(path.read_bytes()))
    state = StateFile(path, model, warnings.append)
    assert [*state.load()] == [] and "is damaged" in warnings[0]
    state.close()
    assert (tmp_path / "s.0001.db").read_bytes() == damaged


def test_a_dead_quantity_beside_a_live_one_is_not_ok_and_an_invalid_value_is_no_reading():
    fleet = Fleet(ROOMS.replace('["y"]', '["y", "z"]').replace('time = "t"', "valid.z = [0, 100]"))
    for step in range(1, 80):
        fleet.send(10 * step, {"y": 20, "z": 50 if step < 5 else 6553.5})
    fleet.until(800)
    rows = fleet.rows["a"]
    assert (rows[6].status, rows[79].status) == ("ok", "stale") and rows[79].x == pytest.approx([20, 50])


def test_large_messages_may_come_at_once_but_not_for_ever():
    fleet, large = Fleet(), {"y": 1, "note": "x" * 10**6}
    for at in (0, 0, 0, 0, 0, 0, 1, 60):
        fleet.send(at, large)
    assert fleet.core.roster.fates == {"used": 6, "too_many": 2} and "dropped" in fleet.warnings[-1]


def test_a_held_time_since_boot_is_used_only_if_its_clock_is_known():
    fleet = Fleet()
    fleet.send(100, {"t": 5100, "y": 1})
    for name in "ab":
        fleet.send(400, {"t": 5250, "y": 1}, name, held=True)
    assert (fleet.steps_used("a"), fleet.steps_used("b")) == ([10, 25], [10])
