"""Brokers that forbid things, and the ways in which managed ones are reached."""

import contextlib
import json
import re
import ssl
import subprocess
from pathlib import Path

import pytest

from farstate.scenario.transport import TransportSettings
from runtime.settings.section import validate
from runtime.transports.address import Address
from runtime.transports.broker import Broker
from runtime.transports.mqtt_trouble import cannot_connect
from tests.rigs.brokers import Mosquitto, needs_mosquitto
from tests.rigs.processes import farstate, started, wait_for_status

pytestmark = needs_mosquitto
OPEN = "listener 1883 127.0.0.1\nallow_anonymous true\n"


def scenario(write, broker, more="", scheme="mqtt"):
    transport = f'[transport]\nkind = "mqtt"\nbroker = "{scheme}://{broker.address}"\n{more}'
    return write("s.toml", f'model = {{ preset = "motor", dt = "20ms" }}\n{transport}')


def warnings_of_nodes_that_work(path, out):
    with started("estimator", path, "--out", out), started("sensor", path) as sensor:
        wait_for_status(out, "ok")
        sensor.terminate()
        return [line for line in sensor.communicate()[1].splitlines() if line.startswith("warning")]


@pytest.mark.parametrize(
    ("rule", "qos", "said"),
    [
        ("retain_available false", 0, ["takes no retained messages"]),
        ("max_qos 0", 0, []),
        ("max_qos 1", 2, ["no QoS above 1"]),
        ("max_qos 0\nretain_available false", 1, ["no QoS above 0", "takes no retained messages"]),
    ],
)
@pytest.mark.programs
def test_nodes_ask_for_no_more_than_the_broker_allows_and_say_so(write, tmp_path, rule, qos, said):
    with Mosquitto(tmp_path, OPEN + rule) as broker:
        warnings = warnings_of_nodes_that_work(scenario(write, broker, f"qos = {qos}"), tmp_path)
    assert len(warnings) == len(said) and all(
        words in line for words, line in zip(said, warnings, strict=True)
    )


@pytest.mark.parametrize("allowed", ["other/#", "farstate/status/#\ntopic readwrite farstate/+/status/#"])
@pytest.mark.programs
def test_an_access_list_that_denies_our_topics_fails_a_run_and_is_named_by_a_lone_node(
    write, tmp_path, allowed
):
    acl = write("acl", f"topic readwrite {allowed}\n")
    with Mosquitto(tmp_path, f"{OPEN}acl_file {acl}") as broker:
        path = scenario(write, broker)
        assert re.search(
            "error: .*data/0.*access list", farstate("run", path, "--steps", 10, status=1).stderr
        )
        assert re.search("warning: .*data/0.*access list", farstate("sensor", path, "--steps", 150).stderr)


@pytest.mark.programs
def test_an_access_list_that_denies_only_the_status_topics_costs_a_warning(write, tmp_path):
    acl = write("acl", "topic readwrite farstate/+/data/#\ntopic readwrite farstate/+/channel/#\n")
    with Mosquitto(tmp_path, f"{OPEN}acl_file {acl}") as broker:
        done = farstate("run", scenario(write, broker), "--steps", 10, "--json")
    entry = json.loads(done.stdout)["estimators"]["buffered"]
    assert entry["used"] + sum(entry["rejected"].values()) == 10 and "access list" in done.stderr


@pytest.mark.programs
def test_the_client_id_is_the_one_that_is_set(write, tmp_path):
    with Mosquitto(tmp_path, f"clientid_prefixes rig7-\n{OPEN}") as broker:
        assert "client_id" in farstate("run", scenario(write, broker), status=1).stderr
        assert "{node}" in farstate("run", scenario(write, broker, 'client_id = "rig7-a"'), status=2).stderr
        assert not warnings_of_nodes_that_work(scenario(write, broker, 'client_id = "rig7-{node}"'), tmp_path)


@pytest.mark.programs
def test_a_refused_login_leaves_no_traceback_whenever_the_run_is_cut_short(write, tmp_path):
    with Mosquitto(tmp_path, "listener 1883 127.0.0.1\nallow_anonymous false") as broker:
        for _ in range(3):
            lines = farstate("run", scenario(write, broker), "--steps", 5, status=1).stderr.splitlines()
            assert all("refuses the login" in line for line in lines)


@pytest.fixture
def certificates(tmp_path):
    """Made by the recipe in the manual."""
    page = (Path(__file__).parents[2] / "docs/network.md").read_text()
    recipe = next(
        block for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL) if "openssl req" in block
    )
    subprocess.run(
        ["sh", "-ec", recipe.replace("192.168.1.10", "127.0.0.1")],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    return f"cafile {tmp_path}/ca.crt\ncertfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"


@pytest.mark.parametrize("scheme", ["ws", "wss"])
@pytest.mark.programs
def test_nodes_talk_over_websockets(write, tmp_path, certificates, scheme):
    plain = f"listener 0 {tmp_path}/unused.socket\n"  # Mosquitto will not start with WebSockets alone
    settings = f"{plain}{OPEN}socket_domain ipv4\nprotocol websockets\n" + certificates * (scheme == "wss")
    with Mosquitto(tmp_path, settings) as broker:
        path = scenario(write, broker, 'ca_file = "ca.crt"' * (scheme == "wss"), scheme)
        assert not warnings_of_nodes_that_work(path, tmp_path)


def shake_hands(folder, **table):
    """In memory, and as strictly as Python 3.13 does. Returns the server's end."""
    client = (
        validate(TransportSettings, {"broker": "mqtts://127.0.0.1", "ca_file": "ca.crt"} | table, folder)
        .login()
        .tls
    )
    client.verify_flags |= ssl.VERIFY_X509_STRICT
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(folder / "server.crt", folder / "server.key")
    server.set_alpn_protocols(["x-amzn-mqtt-ca"])
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = (
        client.wrap_bio(back, there, server_hostname="127.0.0.1"),
        server.wrap_bio(there, back, server_side=True),
    )
    for end in ends * 3:
        with contextlib.suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return ends[1]


@pytest.mark.usefixtures("certificates")
def test_the_manuals_certificates_pass_strict_checks_and_alpn_is_offered(tmp_path):
    assert shake_hands(tmp_path, alpn="x-amzn-mqtt-ca").selected_alpn_protocol() == "x-amzn-mqtt-ca"
    assert shake_hands(tmp_path).selected_alpn_protocol() is None


def test_a_ca_without_key_usage_is_refused_with_the_remedy(tmp_path):
    recipe = """
    openssl req -new -x509 -nodes -extensions v3_ca -subj /CN=ca -keyout ca.key -out ca.crt
    openssl req -new -nodes -subj /CN=b -addext subjectAltName=IP:127.0.0.1 -keyout server.key -out csr
    openssl x509 -req -in csr -CA ca.crt -CAkey ca.key -copy_extensions copy -out server.crt
    """
    subprocess.run(["sh", "-ec", recipe], cwd=tmp_path, check=True, capture_output=True)
    with pytest.raises(ssl.SSLCertVerificationError) as caught:
        shake_hands(tmp_path)
    assert "again as docs/network.md shows" in cannot_connect(
        Broker(Address("127.0.0.1", 8883)), caught.value
    )
