import asyncio
import json
import subprocess
import sys

import aiomqtt
import pytest

from tests.rigs.brokers import Mosquitto, needs_mosquitto
from tests.rigs.plants import RAMP
from tests.rigs.processes import PATIENCE, farstate, rows_in, started, summary_of, wait_for_status

MOTOR = 'model = { preset = "motor", dt = 0.02 }\n'


@pytest.mark.programs
def test_the_error_over_mqtt_is_that_of_the_link_alone(write):
    path = write("s.toml", f"seed = 1\nsteps = 250\n{MOTOR}channel.data.arrival = {RAMP}")
    live, ideal = summary_of("run", path, "--transport", "mqtt"), summary_of("run", path, "--virtual")
    assert ideal["links"]["data"].items() <= live["links"]["data"].items()
    assert live["estimators"]["buffered"]["mse"] == pytest.approx(
        ideal["estimators"]["buffered"]["mse"], rel=0.1
    )


@pytest.mark.parametrize("qos", [0, *(pytest.param(qos, marks=pytest.mark.programs) for qos in (1, 2))])
def test_all_four_links_run_over_mqtt_with_a_key_and_every_message_accounted_for(write, qos):
    write("key", "sixteen letters or more")
    settings = (
        'model = { preset = "motor", B = [0, 1], dt = 0.04 }\nsensor.ack = true\ncontrol.kind = "lqr"\n'
    )
    path = write(
        "s.toml", f'steps = 25\n{settings}transport = {{ kind = "mqtt", qos = {qos}, key_file = "key" }}'
    )
    summary = summary_of("run", path)
    assert list(summary["links"]) == ["data", "data_ack", "control", "control_ack"]
    for name, link in summary["links"].items():
        receiver = summary["estimators"]["buffered"] if name == "data" else link
        assert receiver["used"] + sum(receiver["rejected"].values()) == link["delivered"] > 0
        assert set(receiver["rejected"]) <= {"after_end", "too_late"}


@needs_mosquitto
@pytest.mark.programs
async def test_nodes_started_before_the_broker_outlive_its_restart_and_publish_estimates_on_a_topic(
    write, tmp_path
):
    async def next_estimate():
        async with asyncio.timeout(PATIENCE), aiomqtt.Client(*broker.address) as client:
            await client.subscribe("plant/state")
            return json.loads((await anext(client.messages)).payload)

    broker = Mosquitto(tmp_path)
    transport = f'transport = {{ kind = "mqtt", broker = "mqtt://{broker.address}", channel = true }}'
    path = write("s.toml", f'{MOTOR}{transport}\noutput.to = "mqtt:plant/state"')
    with started("sensor", path), started("channel", path), started("estimator", path, "--out", tmp_path):
        for _ in range(2):
            with broker:
                wait_for_status(tmp_path, "ok")
                heard = await next_estimate()
            wait_for_status(tmp_path, "stale")
    rows = {int(row["step"]): row for row in rows_in(tmp_path / "estimates.csv")}
    assert list(rows) == list(range(min(rows), max(rows) + 1))
    assert {key: str(value) for key, value in heard.items()} == rows[heard["step"]]


@needs_mosquitto
@pytest.mark.programs
def test_a_run_whose_broker_is_not_there_fails_and_says_so(write, tmp_path):
    path = write("s.toml", f'{MOTOR}transport.broker = "mqtt://{Mosquitto(tmp_path).address}"')
    errors = farstate("run", path, "--transport", "mqtt", status=1).stderr
    assert errors.splitlines()[-1].startswith("error: cannot use the broker") and "refused" in errors


def test_the_local_broker_does_not_outlive_a_run_that_is_killed():
    program = (
        "from farstate.processes.broker import local_broker, mosquitto\n"
        "with local_broker(mosquitto()) as address: print(address, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as run:
        assert run.stdout.readline().startswith(b"127.0.0.1:")
        run.kill()
        run.communicate(timeout=PATIENCE)  # the broker shares this standard error, so its end means theirs
