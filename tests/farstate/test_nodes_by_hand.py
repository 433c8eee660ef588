"""`farstate sensor`, `channel` and `estimator`, each in a process of its own."""

import json
import threading
import time
from itertools import groupby

import numpy as np
import pytest
from scipy import stats

from runtime.transports.address import Address
from tests.rigs.processes import address_of, free_addresses, rows_in, started, udp_socket, wait_for_status


@pytest.fixture
def rig(write):
    estimator, actuator, channel, control = free_addresses(4)
    return write(
        "rig.toml",
        f"""
        model = {{ preset = "motor", B = [0, 1] }}
        control.constant = [1.0]
        channel.data.netem = "loss 20% delay 15ms 5ms"
        [transport]
        estimator = "{estimator}"
        actuator = "{actuator}"
        channel = "{channel}"
        control_channel = "{control}"
        """,
    )


def stop(process):
    process.terminate()
    output, _ = process.communicate()
    assert process.returncode == 143
    return json.loads(output)


@pytest.mark.programs
def test_a_sensor_started_first_outlives_restarts_of_the_other_nodes(rig, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    with started("sensor", rig, "--json") as sensor:
        with started("estimator", rig, "--out", first):
            for _ in range(2):
                with started("channel", rig):
                    wait_for_status(first, "ok")
                wait_for_status(first, "stale")
        with started("channel", rig), started("estimator", rig, "--out", second):
            wait_for_status(second, "ok")
        control = stop(sensor)["links"]["control"]
    assert int(rows_in(second / "estimates.csv")[-1]["step"]) > int(
        rows_in(first / "estimates.csv")[-1]["step"]
    )
    assert control["used"] + control["rejected"].get("too_late", 0) > 0


@pytest.mark.programs
def test_an_estimator_started_first_outlives_a_restart_of_the_sensor(rig, tmp_path):
    with started("estimator", rig, "--out", tmp_path, "--json") as estimator, started("channel", rig):
        for _ in range(2):
            with started("sensor", rig):
                wait_for_status(tmp_path, "ok")
            wait_for_status(tmp_path, "stale")
        summary = stop(estimator)
    steps = [int(row["step"]) for row in rows_in(tmp_path / "estimates.csv")]
    assert steps == list(range(steps[0], steps[0] + summary["steps"]))


def test_the_proxy_gives_each_client_its_own_replies():
    (listen,) = free_addresses(1)
    with udp_socket() as server, udp_socket() as one, udp_socket() as two:
        options = ("--listen", listen, "--forward", address_of(server), "--netem", "delay 30ms", "--json")
        with started("channel", *options) as proxy:
            began = time.monotonic()
            one.sendto(b"one", Address.parse(listen))
            two.sendto(b"two", Address.parse(listen))
            for _ in range(2):
                payload, origin = server.recvfrom(99)
                server.sendto(payload.upper(), origin)
            assert (one.recv(99), two.recv(99)) == (b"ONE", b"TWO")
            assert time.monotonic() - began >= 0.06
            assert [link["delivered"] for link in stop(proxy)["links"].values()] == [2, 2]


@pytest.mark.programs
def test_loss_bursts_and_delays_over_real_sockets_are_as_configured():
    (listen,), count, sent, arrived = free_addresses(1), 3000, {}, {}

    def collect():
        while payload := server.recv(99):
            arrived[int(payload)] = time.monotonic()

    with udp_socket() as server, udp_socket() as client:
        collector = threading.Thread(target=collect, daemon=True)
        collector.start()
        netem = "loss gemodel 10% 25% delay 1s 800ms limit 10000"
        with started("channel", "--listen", listen, "--forward", address_of(server), "--netem", netem):
            for index in range(count):
                sent[index] = time.monotonic()
                client.sendto(b"%d" % index, Address.parse(listen))
                time.sleep(0.0007)
            time.sleep(2.5)
        client.sendto(b"", server.getsockname())
        collector.join()

    lost = [index not in arrived for index in range(count)]
    bursts = [len(list(run)) for is_lost, run in groupby(lost) if is_lost]
    delays = [arrived[index] - sent[index] for index in arrived]
    assert np.mean(lost) == pytest.approx(0.1 / 0.35, abs=0.06)
    assert np.mean(bursts) == pytest.approx(1 / 0.25, abs=0.8)
    assert min(delays) >= 0.2
    assert stats.kstest(delays, stats.uniform(0.2, 1.6).cdf).statistic < 0.08
