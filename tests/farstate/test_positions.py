"""Latitude and longitude in, metres inside, degrees out."""

import functools
import operator
import tomllib
from pathlib import Path

import numpy as np
import pytest

import farstate
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from runtime.core import READING, Datagram
from runtime.devices.formats import VectorReader
from runtime.devices.position import Origin
from runtime.tables.log import Layout, read_log
from runtime.wire.codec import Codec
from tests.rigs import processes
from tests.rigs.fleet import ROOMS, Fleet
from tests.rigs.virtual import Run, scenario

LOGS = Path(__file__).parents[1] / "logs"
MODEL = 'model = { preset = "trend", dt = 1, outputs = ["x", "y"], Q = 0.01 }\n'
POSITION = 'position = { latitude = "lat", longitude = "lon" }, std = { x = "accuracy", y = "accuracy" }'


def on_the_ellipsoid(fix):
    (longitude, latitude), squared = np.radians(fix), 6.69437999014e-3
    across = np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)])
    return (
        6_378_137
        / np.sqrt(1 - squared * np.sin(latitude) ** 2)
        * np.append(across, (1 - squared) * np.sin(latitude))
    )


@pytest.mark.parametrize("origin", [(0.1, 0), (50, 8), (-17, 179.999), (89.99, -60), (-33, 289)])
def test_metres_are_those_on_the_ellipsoid_and_turn_back_into_degrees(origin):
    origin, points = Origin(*origin), np.random.default_rng(0).normal(0, 3000, (20, 2))
    fixes = origin.degrees(points)
    assert origin.metres(fixes) == pytest.approx(points, abs=1e-6) and (np.abs(fixes[:, 0]) <= 180).all()
    chords = np.linalg.norm(np.diff([*map(on_the_ellipsoid, fixes)], axis=0), axis=1)
    assert np.linalg.norm(np.diff(points, axis=0), axis=1) == pytest.approx(chords, rel=2e-5)
    assert origin.metres(origin.degrees(points * 1000)) == pytest.approx(points * 1000)
    east, north = origin.metres(np.array([origin[::-1]] * 2) + 1e-6 * np.eye(2))
    assert east[0] > 100 * abs(east[1]) and north[1] > 100 * abs(north[0])


def test_an_accuracy_in_metres_beside_degrees_is_warned_of():
    said = processes.farstate("filter", LOGS / "degrees.toml", LOGS / "degrees.csv").stderr
    assert "[sensor] position" in said


def test_every_command_gives_the_same_degrees_and_an_accuracy_in_metres(write, tmp_path):
    sensor = f'sensor = {{ source = "{LOGS}/degrees.csv", time = "time", keep = "kept.csv", {POSITION} }}'
    path = write("s.toml", MODEL + sensor)
    processes.farstate("run", path, "--virtual", "--no-predict", "--out", tmp_path)
    last = [processes.rows_in(tmp_path / "estimates.csv")[-1]]
    for command in (
        ("filter", path, LOGS / "degrees.csv"),
        ("filter", write("kept.toml", MODEL + f"sensor = {{ {POSITION} }}"), tmp_path / "kept.csv"),
        ("smooth", path),
        ("smooth", tmp_path / "recording.mcap"),
        ("replay", tmp_path / "recording.mcap"),
    ):
        last.append(processes.rows_of(processes.farstate(*command).stdout)[-1])
    found = np.array([[float(row[name]) for name in ("latitude", "longitude", "x_std")] for row in last])
    assert found == pytest.approx(np.tile(found[0], (6, 1)), abs=1e-7) and (tmp_path / "track.svg").exists()
    assert found[0, :2] == pytest.approx([50.00142, 8.00118], abs=5e-5) and 1.5 < found[0, 2] < 2.5


def test_learn_recognises_a_position_and_its_accuracy():
    found = farstate.learn(LOGS / "degrees.csv")
    sensor = tomllib.loads(found["toml"])["sensor"]
    assert sensor["position"] == {"latitude": "lat", "longitude": "lon"} and sensor["std"]["y"] == "accuracy"
    assert found["usable"] and Run(found["toml"]).estimators["buffered"]["nis"] == pytest.approx(1, abs=0.3)


def test_a_truth_may_be_in_degrees_too():
    sensor = f'sensor = {{ source = "degrees.csv", truth = "degrees.csv", time = "time", {POSITION} }}'
    assert 3 < Run(MODEL + sensor, LOGS).estimators["buffered"]["rms"] < 8


def test_a_live_source_needs_an_origin():
    text = MODEL + f'sensor = {{ source = "-", {POSITION} }}'
    with pytest.raises(farstate.InputError, match=r"origin = \["):
        build_sensor(scenario(text), Start())
    core = build_sensor(loaded := scenario(text.replace("source", "origin = [50, 8], source")), Start())
    core.receive(Datagram(READING, b"lat=50.001 lon=8 accuracy=3"), 0)
    (sample,) = Codec(loaded.model).decode(core.wake(0)[0].payload).message.samples
    assert [*sample.y, *sample.std] == pytest.approx([0, 111.229, 3, 3], abs=1e-3)


def test_each_stream_of_a_fleet_has_its_own_origin_and_keeps_it_over_a_restart(tmp_path):
    text = ROOMS.replace('["y"]', '["x", "y"]').replace('time = "t"', POSITION)
    before = Fleet(text)
    for name, lat, lon in (("a", 0, 0), ("a", 91, 8), ("a", 50, 8), ("b", -33, 151)):
        before.send(0, {"lat": lat, "lon": lon, "accuracy": 5}, name)
    after = Fleet(text, 100, before.saved_and_loaded(tmp_path))
    after.send(100, {"lat": 50.001, "lon": 8, "accuracy": 5})
    assert [each.origin for each in after.core.roster.members.values()] == [(50, 8), (-33, 151)]
    assert after.received[-1].message.samples[0].y == pytest.approx([0, 111.229], abs=1e-3)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def epoch(time, day, minutes):
    place = f"33{minutes:07.4f},S,15112.0000,E"
    yield sentence(f"GNGGA,{time},{place},1,08,0.9,45.4,M,22.0,M,,")
    yield sentence("GPGSV,1,1,01,07,79,048,42")
    yield sentence(f"GNRMC,{time},A,{place},1.0,84.4,{day},,,A") if day else ""
    yield sentence(f"GNGST,{time},1.0,2.0,1.0,0.0,1.5,2.5,3.0")


def test_nmea_gives_one_row_for_each_fix_through_midnight_from_a_file_or_a_line(write):
    lines = [
        sentence("GPRMC,000003.00,V,,,,,,,060180,,,N"),
        *epoch("235958.00", "", 30),
        *epoch("235959.00", "311226", 33),
    ]
    lines += [*epoch("000000.00", "", 36), next(epoch("000001.00", "", 39)).replace("*", "0*")]
    log = read_log(write("gps.nmea", "".join(lines)), 1, Layout("time"))
    assert log.columns(["latitude", "longitude", "accuracy"]) == pytest.approx(
        np.array([[-33.5, 151.2, 2.5], [-33.55, 151.2, 2.5], [-33.6, 151.2, 2.5]])
    )
    assert log.origin == np.datetime64("2026-12-31T23:59:58", "ns").astype(int) and log.steps.tolist() == [
        0,
        1,
        2,
    ]
    assert "1 of its lines could not be read" in log.doubts()[0]
    reader = VectorReader(["latitude"])
    assert [y[0] for line in lines[:-1] for y in reader.read(line.encode())] == pytest.approx(
        [-33.5, -33.55, -33.6]
    )


def test_gpx_gives_the_points_of_all_its_segments(write):
    points = [f'<trkpt lat="5{k}" lon="-1"><time>2026-01-01T00:00:0{k}Z</time></trkpt>' for k in (0, 1, 5)]
    track = f"<trk><trkseg>{points[0]}{points[1]}</trkseg><trkseg>{points[2]}</trkseg></trk>"
    text = (
        f'<?xml version="1.0"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{track}</gpx>'
    )
    (path := write("walk.gpx", "")).write_text(text.replace("?>", ' encoding="UTF-16"?>'), "utf-16")
    log = read_log(path, 1, Layout("time"))
    assert (log.steps.tolist(), log.table.numbers("latitude").tolist()) == ([0, 1, 5], [50, 51, 55])
    for damaged, words in (
        (text[:-30], "cannot read it as GPX"),
        (text.replace(track, ""), "a recorded track"),
    ):
        with pytest.raises(farstate.InputError, match=words):
            read_log(write("walk.gpx", damaged), 1)


def test_a_real_drive_is_learnt_unaided_and_ends_where_it_was_last_seen(real_data, write):
    path = write("s.toml", farstate.learn(real_data / "sensors/drive.gpx")["toml"])
    row = processes.rows_of(processes.farstate("smooth", path).stdout)[-1]
    assert [float(row["latitude"]), float(row["longitude"])] == pytest.approx(
        [45.273335, 13.713997], abs=1e-5
    )
