"""Hosts whose addresses change, who have several, or who are known by name."""

import json
import subprocess
import sys

import pytest

from tests.rigs.hosts import on, two_hosts, with_hosts_file
from tests.rigs.processes import PATIENCE, address_of, free_addresses, started, udp_socket, wait_for_status

MOTOR = 'model = { preset = "motor", dt = "20ms" }\n'


@pytest.fixture
def hosts():
    with two_hosts() as (near, far, _):
        if not near:
            pytest.skip("needs network namespaces of its own")
        yield near, far


def says(process, words):
    while words not in (line := process.stderr.readline()):
        assert line, f"it never said {words!r}"


@pytest.mark.programs
def test_a_sensor_warns_while_it_has_no_address_and_goes_on_from_a_new_one(hosts, write, tmp_path):
    near, far = hosts
    path = write("s.toml", f'{MOTOR}transport.estimator = "192.0.2.2:7400"\nsensor.ack = true')
    with (
        started("estimator", path, "--out", tmp_path, prefix=far),
        started("sensor", path, "--json", prefix=near) as sensor,
    ):
        wait_for_status(tmp_path, "ok")
        on(near, "ip addr flush dev wire")
        says(sensor, "warning: cannot send to 192.0.2.2:7400: Network is unreachable")
        wait_for_status(tmp_path, "stale")
        on(near, "ip addr add 192.0.2.9/24 dev wire")
        says(sensor, "works again")
        wait_for_status(tmp_path, "ok")


@pytest.mark.programs
def test_one_scenario_with_a_name_serves_both_hosts_though_it_resolves_late_and_then_moves(
    hosts, write, tmp_path
):
    near, far = hosts
    path = write("s.toml", f'{MOTOR}transport.estimator = "labpc:7400"')
    theirs, own = write("near.hosts", "\n"), write("far.hosts", "127.0.1.1 labpc\n")
    with (
        started("estimator", path, "--out", tmp_path, prefix=with_hosts_file(far, own)),
        started("sensor", path, prefix=with_hosts_file(near, theirs)) as sensor,
    ):
        says(sensor, "cannot find the host 'labpc'")
        theirs.write_text("192.0.2.2 labpc\n")
        wait_for_status(tmp_path, "ok")
        on(far, "ip addr flush dev wire && ip addr add 192.0.2.7/24 dev wire")
        wait_for_status(tmp_path, "stale")
        theirs.write_text("192.0.2.7 labpc\n")
        wait_for_status(tmp_path, "ok")


@pytest.mark.programs
def test_a_signed_sensor_is_heard_at_the_second_address_of_a_host(hosts, write, tmp_path):
    near, far = hosts
    on(far, "ip addr add 192.0.2.3/24 dev wire")
    write("key", "a secret of some length")
    there, here = (
        write(f"{host}.toml", f'{MOTOR}transport = {{ estimator = "{host}:7400", key_file = "key" }}')
        for host in ("0.0.0.0", "192.0.2.3")
    )
    with (
        started("estimator", there, "--out", tmp_path, "--json", prefix=far) as node,
        started("sensor", here, "--clock-offset", "1h", prefix=near),
    ):
        wait_for_status(tmp_path, "ok")
        node.terminate()
        assert "unproven" not in json.loads(node.communicate()[0])["estimators"]["buffered"]["rejected"]


ECHO = """
import socket
sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
sock.bind(("127.0.0.1", 9000))
print(flush=True)
sock.sendto(*sock.recvfrom(99))
"""
ASK = """
import socket, sys
sock = socket.socket(socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET, socket.SOCK_DGRAM)
sock.connect((sys.argv[1], 9001))  # so it hears that address and no other
sock.send(b"back")
print(sock.recv(99).decode())
"""


@pytest.mark.parametrize(
    ("wildcard", "addresses"), [("0.0.0.0", "192.0.2.{}"), ("[::]", "192.0.2.{}"), ("[::]", "2001:db8::{}")]
)
@pytest.mark.parametrize("asked", [2, 3])
@pytest.mark.programs
def test_the_proxy_answers_from_the_address_that_was_asked(hosts, wildcard, addresses, asked):
    near, far = hosts
    on(far, "ip addr add 192.0.2.3/24 dev wire")
    if (
        ":" in wildcard
        and subprocess.run([*near, "ip", "addr", "add", "2001:db8::1/64", "dev", "wire", "nodad"]).returncode
    ):
        pytest.skip("needs IPv6")
    for number in (2, 3) if ":" in wildcard else ():
        on(far, f"ip addr add 2001:db8::{number}/64 dev wire nodad")
    with (
        subprocess.Popen([*far, sys.executable, "-c", ECHO], stdout=subprocess.PIPE) as echo,
        started("channel", "--listen", f"{wildcard}:9001", "--forward", "127.0.0.1:9000", prefix=far),
    ):
        try:
            echo.stdout.readline()
            ask = [*near, sys.executable, "-c", ASK, addresses.format(asked)]
            assert subprocess.run(ask, capture_output=True, timeout=PATIENCE).stdout == b"back\n"
        finally:
            echo.kill()


def test_the_proxy_passes_on_a_reply_that_comes_from_another_port():
    (front,) = free_addresses(1)
    with (
        udp_socket() as client,
        udp_socket() as server,
        udp_socket() as other,
        started("channel", "--listen", front, "--forward", address_of(server)),
    ):
        client.sendto(b"ask", ("127.0.0.1", int(front.partition(":")[2])))
        other.sendto(b"answer", server.recvfrom(99)[1])
        assert client.recv(99) == b"answer"
