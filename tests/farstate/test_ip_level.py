import json
import socket
import subprocess
from pathlib import Path

import pytest

from runtime.errors import InputError
from tests.rigs.processes import farstate, summary_of
from tests.rigs.virtual import Run, scenario

LOSSY = """
steps = 100
model = { preset = "motor", dt = "20ms" }
estimator.max_delay = 500
channel = { level = "ip", data.netem = "loss 10% delay 2ms" }
"""


def works(*prefix):
    try:
        return subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    except OSError:
        return False


@pytest.mark.usefixtures("namespaces")
@pytest.mark.programs
def test_udp_loses_the_packets_that_the_virtual_link_does_and_the_host_is_untouched(write):
    before = socket.if_nameindex(), Path("/proc/net/route").read_text()
    links = summary_of("run", write("s.toml", LOSSY))["links"]
    virtual = Run(LOSSY.replace('"ip"', '"message"')).links["data"]
    assert (links["ip_out"]["sent"], links["ip_out"]["dropped"]) == (100, virtual["dropped"])
    assert links["ip_out"]["bytes"] == virtual["bytes"] + 28 * 100
    assert (socket.if_nameindex(), Path("/proc/net/route").read_text()) == before


@pytest.mark.usefixtures("namespaces")
@pytest.mark.programs
def test_tcp_delivers_every_message_over_a_link_that_loses_packets(write):
    summary = summary_of("run", write("s.toml", LOSSY), "--transport", "mqtt")
    entry = summary["estimators"]["buffered"]
    assert summary["links"]["ip_out"]["dropped"] > 0 < summary["links"]["ip_back"]["sent"]
    assert entry["used"] + sum(entry["rejected"].values()) == 100
    assert entry["predicted_mse"] is None


@pytest.mark.usefixtures("namespaces")
@pytest.mark.programs
def test_a_user_without_privilege_gets_a_user_namespace(write):
    powerless = ("setpriv", "--bounding-set=-sys_admin,-net_admin", "--inh-caps=-all")
    if not works(*powerless, "unshare", "--user", "--map-root-user", "--net"):
        pytest.skip("needs user namespaces, and a privilege to give up")
    result = farstate(
        "run", write("s.toml", LOSSY), "--steps", 10, "--transport", "mqtt", "--json", prefix=powerless
    )
    assert json.loads(result.stdout)["links"]["ip_out"]["sent"] > 0


@pytest.mark.programs
def test_where_it_cannot_run_it_says_what_is_missing(write):
    hide = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev/net && exec "$@"', "sh")
    if not works(*hide):
        pytest.skip("needs a mount namespace")
    assert (
        "/dev/net/tun cannot be opened"
        in farstate("run", write("s.toml", LOSSY), prefix=hide, status=1).stderr
    )


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('transport.broker = "mqtt://127.0.0.1:1"', "can reach no broker"),
        ('output.to = "udp://127.0.0.1:1"', "can reach no broker or udp"),
        ('sensor.channel.data.netem = "loss 1%"', "share one link"),
    ],
)
def test_what_the_ip_level_cannot_do_is_refused(extra, message):
    with pytest.raises(InputError, match=message):
        scenario(LOSSY + extra)


@pytest.mark.usefixtures("namespaces")
@pytest.mark.parametrize(("qos", "each_way"), [(0, 300), (1, 100)])
@pytest.mark.programs
def test_a_long_round_trip_does_not_limit_the_messages_that_mqtt_carries(write, qos, each_way):
    """A limit on messages in flight would overflow the queue. Late ones count, so speed plays no part."""
    delay = f'netem = "delay {each_way}ms"'
    links = f'channel = {{ level = "ip", data.{delay}, data_ack.{delay} }}'
    transport = f'transport = {{ kind = "mqtt", qos = {qos} }}'
    summary = summary_of("run", write("s.toml", f'steps = 400\nmodel.preset = "motor"\n{links}\n{transport}'))
    entry = summary["estimators"]["buffered"]
    assert entry["used"] + sum(entry["rejected"].values()) == 400
    assert entry["max_delay"] > 3 * each_way / 10
