"""Nodes that share neither a network stack nor a clock."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.rigs.hosts import two_hosts
from tests.rigs.processes import (
    PATIENCE,
    farstate,
    free_addresses,
    rows_in,
    started,
    summary_of,
    wait_for_status,
    wait_until,
)

KEY = "a secret of some length"


def columns(path):
    return {int(row["step"]): np.array([float(row["x0"]), float(row["x1"])]) for row in rows_in(path)}


@pytest.mark.programs
def test_a_sensor_hours_off_and_drifting_has_the_error_of_one_host_and_the_key_stays_secret(write, tmp_path):
    write("key", KEY)
    with two_hosts() as (here, there, host):
        estimator, channel = (address.replace("127.0.0.1", host) for address in free_addresses(2))
        path = write(
            "s.toml",
            f'seed = 1\nsteps = 400\nmodel = {{ preset = "motor", dt = 0.02 }}\n'
            'channel.data.netem = "loss 10% delay 50ms 50ms"\n'
            f'transport = {{ estimator = "{estimator}", channel = "{channel}", key_file = "key" }}',
        )
        with (
            started("estimator", path, "--out", tmp_path / "far", "--json", prefix=there) as far,
            started("channel", path, prefix=there),
        ):
            clock = ("--clock-offset", "7h", "--clock-drift", 200)
            near = farstate("sensor", path, "--out", tmp_path / "near", *clock, prefix=here)
            said = far.communicate(timeout=PATIENCE)
    truth, found = columns(tmp_path / "near/true_states.csv"), columns(tmp_path / "far/estimates.csv")
    error = np.mean([np.sum((found[step] - truth[step]) ** 2) for step in found])
    assert error == pytest.approx(
        summary_of("run", path, "--virtual")["estimators"]["buffered"]["mse"], rel=0.1
    )
    assert json.loads(said[0])["sensors"]["sensor"]["clock"]["offset"] > 6.9 * 3600
    written = [
        file.read_text(errors="replace")
        for folder in ("near", "far")
        for file in (tmp_path / folder).iterdir()
    ]
    assert KEY not in "".join([*said, near.stdout, near.stderr, *written])


@pytest.mark.programs
def test_listening_beyond_loopback_without_a_key_is_warned_of(write):
    with two_hosts() as (_, there, host):
        if not there:
            pytest.skip("needs a network namespace of its own")
        path = write("s.toml", f'model.preset = "motor"\ntransport.estimator = "{host}:7400"')
        with started("estimator", path, prefix=there, announces=False) as node:
            assert node.stderr.readline().startswith("warning: listening on 192.0.2.2:7400 without a key")


@pytest.mark.parametrize("key", ["", KEY])
@pytest.mark.programs
def test_a_sender_written_from_the_specification_is_accepted(write, tmp_path, key):
    (address,) = free_addresses(1)
    write("key", key)
    settings = f'transport.estimator = "{address}"\n' + 'transport.key_file = "key"' * bool(key)
    path = write("s.toml", f"model = {{ A = 1, C = 1, Q = 100, R = 0.01, dt = 0.02 }}\n{settings}")
    sender = [
        sys.executable,
        "-I",
        "-S",
        Path(__file__).parents[1] / "rigs/outside_sender.py",
        address[10:],
        "4.5",
        key,
    ]
    with (
        started("estimator", path, "--out", tmp_path, "--json") as node,
        subprocess.Popen(sender) as firmware,
    ):
        try:
            wait_for_status(tmp_path, "ok")
            wait_until(lambda: len(rows_in(tmp_path / "estimates.csv")) > 30)
        finally:
            firmware.kill()
        node.terminate()
        summary = json.loads(node.communicate()[0])
    assert float(rows_in(tmp_path / "estimates.csv")[-1]["x0"]) == pytest.approx(4.5)
    assert summary["probe_replies"] > 0
    assert set(summary["estimators"]["buffered"]["rejected"]) <= {"too_late", "too_early", "after_end"}


@pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux's")
def test_a_node_tells_systemd_that_it_is_ready_and_then_that_it_is_alive(write):
    (nobody,) = free_addresses(1)
    path, name = (
        write("s.toml", f'model.preset = "motor"\ntransport.estimator = "{nobody}"'),
        f"farstate-{nobody}",
    )
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + name)
        systemd.settimeout(PATIENCE)
        with started(
            "sensor", path, env=os.environ | {"NOTIFY_SOCKET": "@" + name, "WATCHDOG_USEC": "90000"}
        ):
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
