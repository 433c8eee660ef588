"""Fleets and timed devices, as processes over real sockets."""

import contextlib
import json
import signal
import sqlite3
import time
import urllib.request

import numpy as np
import pytest

from tests.rigs.brokers import Mosquitto, client_of, needs_mosquitto
from tests.rigs.processes import farstate, free_addresses, rows_in, rows_of, started, udp_socket, wait_until

MODEL = (
    'model = { preset = "level", dt = 0.2, outputs = ["y"], Q = 0.1, R = 0.02 }\nestimator.max_delay = 1000\n'
)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def last_row(path, stream):
    return next((row for row in reversed(rows_in(path)) if row["stream"] == stream), {})


@needs_mosquitto
@pytest.mark.programs
def test_streams_equal_filter_through_a_broker_restart_and_a_kill(broker, write, tmp_path):
    text = (
        MODEL
        + f'transport.broker = "mqtt://{broker.address}"\nsensor = {{ source = "mqtt:tele/#", time = "t" }}\n'
    )
    text += 'fleet = { stream = "room", state = "s.db" }\nrecording.to = "r.mcap"\n'
    path = write(
        "s.toml",
        text
        + (
            'output = [{ to = "all.csv" }, { to = "mqtt:tele/{stream}/estimate", '
            'discovery = "ha" }, { to = "each/{stream}.csv" }]'
        ),
    )
    log, random, out = ["room,t,y"], np.random.default_rng(0), tmp_path / "all.csv"

    def has_used_a_probe(since):  # a retained estimate would not show that this fleet is listening
        row = last_row(out, "probe")
        return bool(row.get("age")) and (int(row["step"]) - int(row["age"])) * 0.2 > since

    def send_some():
        began = time.time()
        with client_of(broker, [("tele/+/estimate", 0), ("ha/#", 0)]) as client:
            wait_until(
                lambda: (
                    client.publish("tele/in", '{"room": "probe", "y": 0}')
                    and "tele/probe/estimate" in client.heard
                    and has_used_a_probe(began)
                )
            )
            for _ in range(4):
                for room in ("a", "=b/#"):
                    reading = {"room": room, "t": round(time.time(), 3) + 1e-4, "y": random.normal()}
                    log.append(",".join(map(str, reading.values())))
                    client.publish("tele/in", json.dumps(reading))
                time.sleep(0.1)
            wait_until(
                lambda: (
                    "tele/=b%2F%23/estimate" in client.heard
                    and float(last_row(out, "'=b/#").get("age", 0)) > 5
                )
            )
            return client.heard

    with started("fleet", path) as fleet:
        send_some()
        broker.kill()
        broker.start()
        send_some()
        wanted = float(last_row(out, "a")["y"])
        wait_until(
            lambda: (
                repr(wanted)
                in str(sqlite3.connect(tmp_path / "s.db").execute("SELECT state FROM streams").fetchall())
            )
        )
        fleet.kill()
    with started("fleet", path, "--json") as fleet:
        heard = send_some()
        fleet.terminate()
        summary = json.loads(fleet.stdout.read())
    assert summary["streams"] == 3 and "unreadable" not in summary["fates"]
    assert any(
        json.loads(config)["state_topic"] == "tele/a/estimate"
        for topic, config in heard.items()
        if topic.startswith("ha/sensor/")
    )
    assert sorted(each.name for each in (tmp_path / "each").iterdir()) == ["=b%2F#.csv", "a.csv", "probe.csv"]

    filtered = rows_of(farstate("filter", path, write("log.csv", "\n".join([*log, ""]))).stdout)
    for stream in ("a", "'=b/#"):
        theirs, ours = [row for row in filtered if row["stream"] == stream][-1], last_row(out, stream)
        assert float(ours["y"]) == pytest.approx(float(theirs["y"])) and int(ours["step"]) - int(
            ours["age"]
        ) == int(theirs["step"])
        assert float(ours["y_std"]) ** 2 == pytest.approx(
            float(theirs["y_std"]) ** 2 + 0.02 * int(ours["age"])
        )
    smoothed = [
        row for row in rows_of(farstate("smooth", tmp_path / "r.1.mcap").stdout) if row["stream"] == "a"
    ]
    assert smoothed[-1]["timestamp"] == [row for row in filtered if row["stream"] == "a"][-1]["timestamp"]


@needs_mosquitto
@pytest.mark.programs
def test_two_processes_split_the_streams_by_topic(broker, write, tmp_path):
    with contextlib.ExitStack() as stack:
        for site in "xy":
            text = MODEL + (
                f'transport.broker = "mqtt://{broker.address}"\n'
                f'sensor.source = "mqtt:{site}/+"\noutput.to = "{site}.csv"'
            )
            stack.enter_context(started("fleet", write(f"{site}.toml", text)))
        client = stack.enter_context(client_of(broker))
        wait_until(
            lambda: (
                all(
                    client.publish(f"{site}/{site}1", "3") and len(rows_in(tmp_path / f"{site}.csv")) > 9
                    for site in "xy"
                )
                or not client.publish("y/y1", "3")
            )
        )
    assert [{row["stream"] for row in rows_in(tmp_path / f"{site}.csv")} for site in "xy"] == [{"x1"}, {"y1"}]


@pytest.mark.parametrize("kind", ["udp", pytest.param("mqtt", marks=needs_mosquitto)])
@pytest.mark.programs
def test_our_own_keyed_smart_nodes_are_streams(kind, request, write, tmp_path):
    write("key", "0123456789abcdef")
    where = (
        f'estimator = "{free_addresses(1)[0]}"'
        if kind == "udp"
        else f'broker = "mqtt://{request.getfixturevalue("broker").address}"'
    )
    text = (
        f'model = {{ preset = "motor", dt = 0.05 }}\ntransport '
        f'= {{ kind = "{kind}", key_file = "key", {where} }}\n'
    )
    path = write(
        "s.toml",
        text + 'sensor = { send = "estimate", ack = true, trigger = { kind = "periodic", every = 2 } }',
    )
    with started("fleet", path, "--out", tmp_path), contextlib.ExitStack() as stack:
        for seed in (1, 2):
            stack.enter_context(
                started(
                    "sensor", path, "--stream", f"pi {seed}", "--seed", seed, "--clock-offset", f"{seed}h"
                )
            )
        wait_until(
            lambda: all(
                last_row(tmp_path / "estimates.csv", f"pi {seed}").get("status") == "ok" for seed in (1, 2)
            )
        )
    assert len({last_row(tmp_path / "estimates.csv", f"pi {seed}")["x0"] for seed in (1, 2)}) == 2


@needs_mosquitto
@pytest.mark.parametrize("send", ["measurement", "estimate"])
@pytest.mark.programs
def test_one_sensor_on_a_topic_puts_a_batch_on_its_own_steps(broker, write, tmp_path, send):
    text = MODEL.replace(
        "estimator.", f'estimator.kind = "{"smart" if send == "estimate" else "buffered"}"\nestimator.'
    )
    text += (
        f'transport.broker = "mqtt://{broker.address}"\noutput = {{ to = "out.csv", timestamps = true }}\n'
    )
    path = write("s.toml", text + f'sensor = {{ source = "mqtt:room", time = "t", send = "{send}" }}')
    with started("run", path, announces=False), client_of(broker) as client:
        wait_until(lambda: len(rows_in(tmp_path / "out.csv")) > 12)
        sampled = np.datetime64(rows_in(tmp_path / "out.csv")[2]["timestamp"][:-1], "us").astype(int) / 1e6
        client.publish("room", json.dumps([{"t": sampled + 0.4 * k, "y": 10 * k} for k in range(5)]))
        wait_until(lambda: float(rows_in(tmp_path / "out.csv")[-1]["y"]) > 30)
    assert float(rows_in(tmp_path / "out.csv")[-1]["y"]) == pytest.approx(36.3, abs=0.5)  # their mean is 20


@pytest.mark.programs
def test_a_lone_estimator_resumes_from_its_state(write, tmp_path):
    readings, listens = free_addresses(2)
    text = (
        MODEL
        + f'transport.estimator = "{listens}"\nfleet.state = "s.db"\nsensor.source = "udp://{readings}"\n'
    )
    path, target = (
        write("s.toml", text.replace("Q = 0.1", "Q = 1e-12")),
        ("127.0.0.1", int(readings.split(":")[1])),
    )
    with started("sensor", path), udp_socket() as device:
        for life, value in enumerate((b"10", b"20")):
            with started("estimator", path, "--out", tmp_path / str(life)) as node:
                device.sendto(value, target)
                wait_until(lambda life=life: len(rows_in(tmp_path / f"{life}/estimates.csv")) > 15)
                node.send_signal(signal.SIGINT)
                node.wait()
    assert float(rows_in(tmp_path / "1/estimates.csv")[-1]["y"]) == pytest.approx(15)


@pytest.mark.programs
def test_the_page_lists_searches_and_opens_streams_and_files_rotate(write, tmp_path, page):
    readings, page_address = free_addresses(2)
    text = MODEL + f'estimator.stale_after = 3\nsensor.source = "udp://{readings}"\nfleet.stream = "id"\n'
    path, name = (
        write("s.toml", text + 'output = { to = "out.csv", max_size = "10kB", keep = 2 }'),
        "<img src=x> & co",
    )
    with started("fleet", path, "--dashboard-address", page_address, announces=False), udp_socket() as device:

        def send(streams):
            for stream in streams:
                device.sendto(
                    json.dumps({"id": stream, "y": 1}).encode(), ("127.0.0.1", int(readings.split(":")[1]))
                )
            return True

        wait_until(lambda: send([name]) and rows_in(tmp_path / "out.csv"))
        wait_until(lambda: send(f"room {k}" for k in range(40)) and (tmp_path / "out.0003.csv").exists())
        page.goto(f"http://{page_address}/")
        page.fill("#search", "IMG")
        wait_until(lambda: page.locator("#streams a").all_inner_texts() == [name])
        page.click("#streams a")
        page.wait_for_selector("#charts canvas")
        assert page.inner_text("#name") == name and not page.locator("img").count()
        assert json.load(urllib.request.urlopen(f"http://{page_address}/streams"))["worst"][0]["name"] == name
        metrics = urllib.request.urlopen(f"http://{page_address}/metrics").read().decode()
        assert 'farstate_streams{status="stale"}' in metrics and "room" not in metrics
    assert not (tmp_path / "out.0001.csv").exists()


def test_learn_pools_the_streams_of_a_long_table(write):
    random = np.random.default_rng(1)
    rows = [
        f"{room},{k * 0.2:.1f},{100 * room + y}"
        for room in range(5)
        for k, y in enumerate(np.cumsum(random.normal(0, 0.3, 400)) + random.normal(size=400))
    ]
    path = write("s.toml", MODEL + 'sensor.time = "t"\nfleet.stream = "room"')
    found = json.loads(
        farstate(
            "learn", write("log.csv", "\n".join(["room,t,y", *rows, ""])), "--scenario", path, "--json"
        ).stdout
    )
    assert (found["Q"], found["R"]) == ([[pytest.approx(0.45, rel=0.3)]], [[pytest.approx(1, rel=0.1)]])
