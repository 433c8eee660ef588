"""`farstate run`: three processes over real sockets."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest

from tests.rigs.processes import farstate, rows_in, started, summary_of, wait_until

MOTOR = '[model]\npreset = "motor"\n'
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="finds child processes in /proc")


def children(process):
    ids = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return {Path(f"/proc/{id}/cmdline").read_text().split("farstate-")[-1].strip("\0"): int(id) for id in ids}


def alive(id):
    try:
        return Path(f"/proc/{id}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.programs
def test_a_live_run_agrees_with_a_virtual_one_up_to_lateness(write, tmp_path):
    link = '[channel.data]\nnetem = "loss gemodel 5% 40% delay 40ms duplicate 5%"\n'
    path = write("s.toml", f'seed = 3\nsteps = 150\n{MOTOR}dt = "20ms"\n{link}[estimator]\nmax_delay = 150')
    live = summary_of("run", path, "--out", tmp_path / "live", figures=False)
    virtual = summary_of("run", path, "--out", tmp_path / "virtual", "--virtual", figures=False)

    assert virtual["links"]["data"].items() <= live["links"]["data"].items()
    counts = live["estimators"]["buffered"]
    assert counts["used"] + sum(counts["rejected"].values()) == live["links"]["data"]["delivered"]
    assert rows_in(tmp_path / "live/true_states.csv") == rows_in(tmp_path / "virtual/true_states.csv")
    # This link keeps packets in order, so two estimates of equal age were made from the same packets.
    pairs = zip(*(rows_in(tmp_path / name / "estimates.csv") for name in ("live", "virtual")), strict=True)
    in_step = [(ours, theirs) for ours, theirs in pairs if ours["age"] == theirs["age"] != ""]
    assert in_step
    assert all(ours == theirs for ours, theirs in in_step)


@pytest.mark.parametrize("example", ["smart-sensor", "pendubot", "stationary", "no-ack"])
@pytest.mark.programs
def test_every_protocol_runs_over_real_sockets_with_every_datagram_accounted_for(example):
    summary = summary_of("demo", example, "--steps", 60, "--speed", 0.5, "--no-predict")
    links = summary["links"]
    for name, link in links.items():
        for receiver in summary["estimators"].values() if name == "data" else [link]:
            assert receiver["used"] + sum(receiver["rejected"].values()) == link["delivered"] > 0
    assert set(links) == set(summary_of("demo", example, "--steps", 60, "--virtual", "--no-predict")["links"])


@on_linux
@pytest.mark.parametrize(
    ("victim", "number", "status", "message"),
    [
        ("command", signal.SIGINT, 130, "Stopped by SIGINT"),
        ("command", signal.SIGTERM, 143, "Stopped by SIGTERM"),
        ("command", signal.SIGKILL, -9, ""),
        ("sensor", signal.SIGKILL, 1, "the sensor node was killed by SIGKILL"),
        ("channel", signal.SIGTERM, 1, "the channel node was stopped by SIGTERM"),
        ("estimator", signal.SIGKILL, 1, "the estimator node was killed by SIGKILL"),
    ],
)
@pytest.mark.programs
def test_however_a_run_ends_no_process_is_left_and_no_output_lost(
    write, tmp_path, victim, number, status, message
):
    estimates = tmp_path / "out/estimates.csv"
    run = "run", write("s.toml", MOTOR), "--out", tmp_path / "out"
    figures = number == signal.SIGINT or victim == "estimator"  # after one orderly end and one abrupt one
    with started(*run, announces=False, figures=figures) as process:
        wait_until(lambda: len(rows_in(estimates)) >= 20)
        nodes = children(process)
        os.kill(nodes.get(victim, process.pid), number)
        _, errors = process.communicate()
    assert (process.returncode, sorted(nodes)) == (status, ["channel", "estimator", "sensor"])
    assert message in errors and "Traceback" not in errors
    wait_until(lambda: not any(map(alive, nodes.values())))

    steps = [int(row["step"]) for row in rows_in(estimates)]
    assert steps == list(range(len(steps)))
    assert estimates.read_text().endswith("\n")
    if status > 0 and victim != "estimator":
        assert json.loads((tmp_path / "out/summary.json").read_text())["steps"] == len(steps)


def test_a_users_own_modules_do_not_break_the_command_and_no_file_is_written(write, tmp_path):
    for name in ("runtime.py", "numpy.py", "sensor_node.py"):
        write(name, "raise SystemExit('the wrong module')")
    before = sorted(tmp_path.iterdir())
    assert (
        "20 steps of 10 ms, three processes over UDP" in farstate("demo", "--steps", 20, cwd=tmp_path).stdout
    )
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.programs
def test_speed_scales_the_links_delays_with_everything_else(write):
    path = write("s.toml", f'steps = 30\n{MOTOR}dt = 10\n[channel.data]\nnetem = "delay 200s"')
    counts = summary_of("run", path, "--speed", 200)["estimators"]["buffered"]
    assert counts["used"] > 0
    assert counts["rejected"]["after_end"] > 0


@pytest.mark.programs
def test_an_unstable_simulation_fails_with_its_remedies(write):
    result = farstate("run", write("s.toml", '[model]\npreset = "pendulum"'), "--speed", 5, status=1)
    assert "error: the simulated plant is unstable" in result.stderr
