"""The test plays a program that knows nothing of farstate, on the other end of a real device."""

import contextlib
import json
import os
import select
import struct
import subprocess
import sys

import pytest

from tests.rigs.processes import (
    COMMAND,
    address_of,
    farstate,
    free_addresses,
    rows_in,
    rows_of,
    started,
    summary_of,
    udp_socket,
    wait_until,
)

LEVEL = (
    'model = { A = 1, B = 1, C = 1, Q = 100, R = 0.01, dt = 0.02, states = ["level"], outputs = ["gauge"] }\n'
)
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")


def feed_until_followed(send, screen, level):
    """Send a reading for each estimate that comes back, until the estimates agree with it."""

    def followed():
        send(level)
        screen.settimeout(0.02)
        with contextlib.suppress(TimeoutError):
            while abs(json.loads(screen.recv(999))["level"] - level) > 0.01:
                send(level)
            return True

    wait_until(followed)


@pytest.mark.parametrize(
    ("setting", "pack"),
    [
        ("", lambda level: b"%f\n" % level),
        ("", lambda level: json.dumps({"gauge": level}).encode()),
        ('sensor.format = "doubles-be"', lambda level: struct.pack(">d", level)),
    ],
    ids=["text", "json", "doubles"],
)
@pytest.mark.programs
def test_readings_go_in_over_udp_and_estimates_come_back(write, setting, pack):
    (source,) = free_addresses(1)
    with udp_socket() as screen:
        path = write(
            "s.toml",
            f'{LEVEL}sensor.source = "udp://{source}"\noutput.to = "udp://{address_of(screen)}"\n{setting}',
        )
        with started("run", path):
            for level in (3.25, -40.5):
                feed_until_followed(
                    lambda y: screen.sendto(pack(y), ("127.0.0.1", int(source[10:]))), screen, level
                )


@on_posix
@pytest.mark.programs
def test_a_serial_device_may_come_late_start_mid_line_be_unplugged_and_take_the_input_too(write, tmp_path):
    import tty

    device = tmp_path / "ttyRIG"
    with udp_socket() as screen:
        place = f'"serial:{device}?baud=9600"'
        settings = f"sensor.source = {place}\ncontrol = {{ constant = 0.001, actuator = {place} }}\n"
        path = write("s.toml", f'{LEVEL}{settings}output.to = "udp://{address_of(screen)}"')
        with started("run", path, "--json", "--out", tmp_path, figures=False) as run:
            assert "trying again" in run.stderr.readline()
            for level in (5.0, 7.0):
                ours, theirs = os.openpty()
                tty.setraw(theirs)
                device.symlink_to(os.ttyname(theirs))
                wait_until(
                    lambda ours=ours: select.select([ours], [], [], 0)[0] and b"0.001\n" in os.read(ours, 999)
                )
                os.write(ours, b"999\r\n")  # the tail of a line
                feed_until_followed(lambda y, ours=ours: os.write(ours, b"%f\r\n" % y), screen, level)
                os.write(ours, b"88")  # and the head of one
                device.unlink()
                os.close(ours)
                os.close(theirs)
            run.terminate()
            summary = json.loads(run.communicate()[0])
    assert summary["sensors"]["sensor"]["source"]["partial_lines"] == 2
    assert max(float(row["level"]) for row in rows_in(tmp_path / "estimates.csv")) < 8


@pytest.mark.programs
def test_a_pipe_in_gives_json_lines_out_and_its_end_ends_the_run(write):
    path = write("s.toml", LEVEL + 'sensor.source = "-"\noutput = { to = "-", format = "jsonl" }')
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*COMMAND, "run", path], **pipes) as run:
        run.stdin.write(b"time,gauge\n")
        while (estimate := json.loads(run.stdout.readline()))["status"] != "ok":
            run.stdin.write(b"12:00,6.5\n")
        _, summary = run.communicate()
    assert estimate["level"] == pytest.approx(6.5, abs=0.1)
    assert run.returncode == 0 and b"Source of sensor" in summary


@pytest.mark.parametrize("kind", ["", "async "])
@pytest.mark.programs
def test_python_functions_that_are_slow_or_fail_cost_samples_and_not_the_node(write, tmp_path, kind):
    write(
        "board.py",
        "import itertools, pathlib, time\nimport numpy\ncalls = itertools.count()\n"
        f"{kind}def read():\n"
        "    call = next(calls)\n"
        "    if call == 1: raise OSError(121, 'Remote I/O error')\n"
        "    if call == 2: time.sleep(0.2)\n"
        "    return numpy.float32(2.5)\n"
        f"{kind}def drive(u):\n"
        "    with pathlib.Path(__file__).with_name('driven').open('a') as file: print(u[0], file=file)\n",
    )
    settings = 'sensor.source = "python:board:read"\n'
    settings += 'control = { constant = 0.01, actuator = "python:board:drive" }\n'
    result = farstate("run", write("s.toml", f'steps = 100\n{LEVEL}{settings}output.to = "e.csv"'), "--json")
    polls, driven = json.loads(result.stdout)["links"]["poll"], (tmp_path / "driven").read_text().split()
    assert polls["calls_failed"] == 1 and polls["calls_skipped"] > 0
    assert "Remote I/O error" in result.stderr
    assert float(rows_in(tmp_path / "e.csv")[-1]["level"]) == pytest.approx(2.5, abs=0.5)
    assert "0.01" in driven and driven[-1] == "0.0"


@pytest.mark.programs
def test_a_function_that_cannot_be_loaded_is_a_mistake(write):
    result = farstate("run", write("s.toml", LEVEL + 'sensor.source = "python:no_such_board:read"'), status=2)
    assert result.stderr.splitlines()[-1].endswith("No module named 'no_such_board'")


@pytest.mark.programs
def test_an_outside_controller_drives_an_outside_actuator(write):
    (inbox,) = free_addresses(1)
    with udp_socket() as controller, udp_socket() as actuator:
        control = f'control = {{ source = "udp://{inbox}", actuator = "udp://{address_of(actuator)}" }}\n'
        with started("run", write("s.toml", f'{LEVEL}{control}output.to = "udp://{address_of(controller)}"')):

            def echoed():
                step = json.loads(controller.recv(999))["step"]
                controller.sendto(b"%d" % (step + 1000), ("127.0.0.1", int(inbox[10:])))
                return float(actuator.recv(99)) >= 1000

            wait_until(echoed)


def test_an_output_file_is_added_to_and_never_mixed_up_with_another(write, tmp_path):
    path = write("s.toml", f'steps = 3\n{LEVEL}output = [{{ to = "e.csv" }}, {{ to = "e.jsonl" }}]')
    for _ in range(2):
        summary_of("run", path, "--virtual")
    lines = [json.loads(line) for line in (tmp_path / "e.jsonl").read_text().splitlines()]
    assert [{key: str(value) for key, value in line.items()} for line in lines] == rows_in(tmp_path / "e.csv")
    assert [line["step"] for line in lines] == [0, 1, 2] * 2
    write("e.csv", "my,own,log\n")
    assert "holds something other" in farstate("run", path, "--virtual", status=2).stderr
    assert rows_of((tmp_path / "e.csv").read_text()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("transport", ["udp", "mqtt"])
def test_the_sensor_node_is_small_and_loads_no_plotting_or_web_library(write, tmp_path, transport):
    write(
        "board.py",
        "import pathlib, sys\n"
        "def read():\n"
        "    status = pathlib.Path('/proc/self/status').read_text().split('VmHWM:')[1].split()[0]\n"
        "    pathlib.Path(__file__).with_name('seen').write_text(' '.join([status, *sys.modules]))\n"
        "    return 1, 2\n",
    )
    (nobody,) = free_addresses(1)
    settings = f'transport = {{ kind = "{transport}", estimator = "{nobody}", broker = "mqtt://{nobody}" }}\n'
    sensor = 'sensor = { source = "python:board:read", send = "estimate" }\n'
    path = write("s.toml", f'steps = 10\nmodel.preset = "constant-velocity"\n{sensor}{settings}')
    farstate("sensor", path, env=os.environ)
    kibibytes, *modules = (tmp_path / "seen").read_text().split()
    assert int(kibibytes) * 1024 < 80e6
    assert not {"matplotlib", "aiohttp", "websockets", "amqtt", "http.server"} & set(modules)


@on_posix
@pytest.mark.programs
def test_a_serial_actuator_that_takes_nothing_costs_inputs_and_not_the_node(write):
    import tty

    ours, theirs = os.openpty()
    tty.setraw(theirs)
    os.set_blocking(theirs, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(theirs, b"0")
    control = f'control = {{ constant = 1, actuator = "serial:{os.ttyname(theirs)}" }}'
    summary = summary_of("run", write("s.toml", f"steps = 30\n{LEVEL}{control}"))
    os.close(ours)
    os.close(theirs)
    assert summary["steps"] == 30 and summary["links"]["actuation"]["send_failed"] > 0
