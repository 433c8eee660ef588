"""Events, expectations, shared links and the choice among variants."""

import json
import time
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import pytest

import farstate as package
from farstate import examples
from runtime.errors import InputError
from runtime.files.mcap.reader import Recording
from tests.rigs.experiments import EXPERIMENT, compare, outcome
from tests.rigs.processes import address_of, farstate, free_addresses, started, udp_socket
from tests.rigs.virtual import Run

SERVO = examples.path("servo-bench")
MOTOR = 'steps = 100\nmodel = { preset = "motor", dt = "20ms", states = ["angle", "rate"] }\n'
EVENTS = """
[[event]]
at = 0.2
duration = 0.2
cut = true
[[event]]
at = "1.01s"
duration = 0.4
link = "data"
netem = "loss 100%"
[[event]]
at = 1.1
duration = 0.1
netem = "loss 0%"
"""
LOST = [*range(10, 20), *range(51, 55), *range(60, 71)]


def test_the_servo_passes_for_twenty_seeds(write):
    (row,) = compare(write("e.toml", f"scenario = '{SERVO}'\nruns = 20"), predict=False)
    assert row["passed"] == 1


def test_a_cut_across_the_large_step_exits_3_and_names_the_check(write, tmp_path):
    farstate("init", "servo-bench", cwd=tmp_path)
    path = write("s.toml", SERVO.read_text().replace('at = "14s"', 'at = "5.1s"'))
    result = farstate(
        "run",
        path,
        "--virtual",
        "--junit",
        tmp_path / "j.xml",
        "--out",
        tmp_path,
        "--no-predict",
        status=3,
        figures=False,
    )
    cases = ElementTree.parse(tmp_path / "j.xml").iter("testcase")
    assert [case.get("name") for case in cases if case.find("failure") is not None] == ["little overshoot"]
    page = (tmp_path / "report.html").read_text()
    assert "FAILED" in result.stdout and page.index("FAILED") < page.index("<table")


def test_events_are_exact_to_the_step_and_the_later_wins():
    run = Run(MOTOR + EVENTS)
    assert [each.step for each in run.estimates["buffered"] if each.age] == LOST


@pytest.mark.parametrize("how", [[], ["--ip"]], ids=["udp", "ip"])
@pytest.mark.programs
def test_the_same_packets_are_lost_over_real_sockets(write, tmp_path, how, request):
    if how:
        request.getfixturevalue("namespaces")
    path = write("s.toml", MOTOR + EVENTS)
    summary = json.loads(farstate("run", path, *how, "--out", tmp_path, "--json", figures=False).stdout)
    if all(node["late"] == 0 for node in summary["timing"].values()):
        fates = [
            json.loads(text)
            for topic, text in Recording(tmp_path / "recording.mcap").messages()
            if topic == "/packets"
        ]
        assert sorted({*range(100)} - {fate["step"] for fate in fates}) == LOST
    assert summary["links"]["ip_out" if how else "data"]["dropped"] > 0
    assert [event["start"] for event in summary["events"]] == pytest.approx([0.2, 1.02, 1.1])


def test_the_proxy_follows_a_file_of_events(write):
    events = write("events.toml", '[[event]]\nat = 0.5\nlink = "forward"\ncut = true')
    (listen,) = free_addresses(1)
    target = ("127.0.0.1", int(listen.split(":")[1]))
    with (
        udp_socket() as client,
        udp_socket() as server,
        started("channel", "--listen", listen, "--forward", address_of(server), "--events", events),
    ):
        client.sendto(b"before", target)
        _, relay = server.recvfrom(99)
        time.sleep(0.5)
        client.sendto(b"during", target)
        server.sendto(b"reply", relay)
        assert client.recv(99) == b"reply"
        server.settimeout(0.3)
        with pytest.raises(TimeoutError):
            server.recv(99)


@pytest.mark.parametrize(
    ("check", "holds", "found"),
    [
        ('value = "links.data.dropped", max = 25', True, 25),
        ('value = "links.data.dropped", max = 24', False, 25),
        ('value = "estimators.buffered.rejected.corrupt", max = 0', True, 0),
        ('value = "estimators.buffered.target_mse", max = 1e9', False, None),
        ('signal = "truth.angle", from = 50, max = 1e9', False, None),
        ('signal = "truth.angle", from = 1, to = 1, max = 1e9', False, None),
    ],
)
def test_a_check_holds_only_on_evidence(check, holds, found):
    (result,) = Run(f"{MOTOR}expect = {{ {check} }}\n{EVENTS}").summary["expectations"]
    assert (result["holds"], result["found"]) == (holds, found)


def test_a_signal_gives_its_worst_value_within_its_window():
    run = Run(MOTOR + 'expect = { signal = "error.angle", from = 0.5, to = 1, max = -99 }')
    errors = [e.x[0] - x[0] for e, x in zip(run.estimates["buffered"], run.states, strict=True)]
    (result,) = run.summary["expectations"]
    assert result["found"] == pytest.approx(max(errors[25:50]))
    assert result["time"] == pytest.approx(0.02 * errors.index(max(errors[25:50])))


@pytest.mark.programs
def test_with_the_rig_absent_no_estimate_passes():
    scenario = tomllib.loads(MOTOR + 'expect = { signal = "estimate.angle", max = 1 }')
    run = package.run(scenario | {"sensor": {"source": f"udp://{free_addresses(1)[0]}"}}, steps=10)
    assert not run.passed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('expect = { signal = "truth.angel", max = 1 }', "did you mean 'truth.angle'"),
        ('expect = { value = "estimators.buffered.nees_", max = 1 }', "did you mean"),
        ('expect = { value = "steps" }', "expected min, max or both"),
        ('event = { at = 1, link = "dta", cut = true }', "did you mean 'data'"),
        ("event = { at = 1 }", "either cut = true"),
    ],
)
def test_a_mistake_is_refused_before_the_run(text, message):
    with pytest.raises(InputError, match=message):
        Run(MOTOR + text)


def test_sensors_behind_one_bottleneck_share_its_rate():
    text = (Path(__file__).parents[1] / "scenarios/shared-rate.toml").read_text()
    apart, shared = (Run(each).links["data"] for each in (text, text + "\nshared = true"))
    capacity = 8000 / 8 * 50 / (shared["bytes"] / shared["sent"] + 28)  # packets in the run's 50 s
    assert apart["dropped"] == 0
    assert (
        shared["delivered"] == pytest.approx(capacity, abs=8)
        and shared["queue_full"] == shared["dropped"] > 0
    )


def test_the_choice_is_the_cheapest_whose_whole_interval_meets_the_limit(write):
    plain, retry = compare(write("e.toml", EXPERIMENT), predict=False)
    assert retry["mse_high"] < plain["mse_high"] and plain["bytes_per_second"] < retry["bytes_per_second"]
    for limit, chosen in (
        (plain["mse_high"], plain),
        (0.999 * plain["mse_high"], retry),
        (retry["mse"], None),
    ):
        path = write("e.toml", f"{EXPERIMENT}[choose]\nmax.mse = {limit}")
        assert outcome(path, predict=False)["choice"] == chosen
