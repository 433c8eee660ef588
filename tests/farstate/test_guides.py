"""Each guide is followed as its reader would: files are written, and commands are run, in order."""

import contextlib
import functools
import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.rigs.brokers import Mosquitto, needs_mosquitto
from tests.rigs.processes import PATIENCE, farstate, free_addresses, started

pytestmark = pytest.mark.programs

GUIDES = Path(__file__).parents[2] / "docs" / "guides"


def follow(guide, folder, run=None):
    """Yields what each command printed. `run` carries out a command that is not plainly farstate's."""
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", (GUIDES / guide).read_text(), re.M | re.S):
        if language == "sh":
            for line in text.splitlines():
                status = int(match[1]) if (match := re.search(r"exits with status (\d)", line)) else 0
                is_plain = line.startswith("farstate") and not line.endswith("&") and ">" not in line
                unread = ["--no-predict"] * line.startswith("farstate compare")  # no test reads its theory
                yield (
                    farstate(*shlex.split(line, comments=True)[1:], *unread, cwd=folder, status=status)
                    if is_plain
                    else run(line)
                )
            continue
        name, _, where = text.partition("\n")[0].lstrip("#/ ").partition(", ")
        before = (folder / name).read_text() if where else ""
        if where.startswith("under "):
            header = where.removeprefix("under ") + "\n"
            (folder / name).write_text(before.replace(header, header + text))
        else:
            (folder / name).write_text(before + text)


def in_a_shell(folder, line):
    line = re.sub("^python", sys.executable, re.sub("^farstate", "python -m farstate", line))
    return subprocess.run(
        ["bash", "-c", line], cwd=folder, capture_output=True, text=True, timeout=PATIENCE, check=True
    )


def test_the_hoist_has_its_margins_and_its_controller_is_the_same_in_c(tmp_path):
    printed = follow("controller-in-ci.md", tmp_path, functools.partial(in_a_shell, tmp_path))
    first, margins, outage, _, required, tested, _, _, in_c = (each.stdout for each in printed)
    assert "PASSED" in first and re.search(r"^outage .* from 2\.?\d* s .*clears the beam", margins, re.M)
    assert "FAILED" in outage and "PASSED" in required and "1 passed" in tested
    assert in_c.splitlines()[1:] == first.splitlines()[1:]
    assert 'name="holds its height"' in (tmp_path / "junit/seed-1.xml").read_text()


def test_the_protocol_that_the_guide_confirms_is_the_one_chosen(tmp_path):
    design, choice, confirmed = follow("choosing-a-protocol.md", tmp_path)
    assert "0.0% of steps get an input" in design.stdout
    assert "Choice: horizon 3." in choice.stdout
    assert "Control cost" in confirmed.stdout


@needs_mosquitto
@pytest.mark.skipif(not shutil.which("mosquitto_pub"), reason="needs Mosquitto's clients")
def test_forty_rooms_are_published_and_resumed(tmp_path):
    with Mosquitto(tmp_path) as broker, contextlib.ExitStack() as stack:

        def run(line):
            if line.endswith("&"):
                (path := tmp_path / "rooms.toml").write_text(
                    path.read_text().replace("127.0.0.1:1883", str(broker.address))
                )
                return stack.enter_context(started(*line.split()[1:-1], cwd=tmp_path, announces=False))
            return in_a_shell(
                tmp_path, re.sub(r"mosquitto_\w+", rf"\g<0> -h 127.0.0.1 -p {broker.address.port}", line)
            )

        _, learnt, fleet, _, heard = follow("forty-rooms.md", tmp_path, run)
        model = tomllib.loads(learnt.stdout)["model"]
        assert (model["preset"], model["Q"], model["R"]) == (
            "level",
            pytest.approx(4e-5, rel=0.15),
            pytest.approx(0.023, rel=0.1),
        )
        assert heard.stdout.count('"status":"ok"') == 40
        fleet.terminate()
        fleet.wait()
        assert "resuming" in farstate("fleet", "rooms.toml", "--steps", 1, cwd=tmp_path).stderr


def test_the_readers_own_schedule_beats_turns_and_bounds_the_age(tmp_path):
    _, printed = follow("who-should-send.md", tmp_path)
    assert "Differences are from turns" in printed.stdout
    rows = json.loads((tmp_path / "results/results.json").read_text())["results"]
    turns, collisions, greatest, own = rows[:4]
    assert max(greatest["mse"], own["mse"]) < turns["mse"] < collisions["mse"] / 2
    assert (own["peak_age"], own["metrics"]["worst"]["mean"] > 1) == (5, True) and greatest["peak_age"] > 10
    assert "bounded age & 0.4 &" in (tmp_path / "results/results.tex").read_text()


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_firmware_sends_and_errs_as_predicted(tmp_path):
    (address,) = free_addresses(1)
    with contextlib.ExitStack() as stack:
        nodes = []

        def run(line):
            if line.endswith("&"):
                (path := tmp_path / "greenhouse.toml").write_text(
                    path.read_text().replace("127.0.0.1:7400", address)
                )
                return nodes.append(
                    stack.enter_context(started(*line.split()[1:-1], cwd=tmp_path, figures=False))
                )
            if line in ("sleep 5", "wait"):  # the node has said that it listens
                return line == "wait" and nodes[0].wait(PATIENCE)
            return in_a_shell(tmp_path, line.replace("127.0.0.1 7400", address.replace(":", " ")))

        _, _, choice, design, _, tested, *_, sent, _, scored = follow("log-to-firmware.md", tmp_path, run)
    assert "level = 0.04" in choice.stdout and tested.stdout == "PASSED\n"
    packets, rms = re.search(r"sends ([\d.]+).* a day.*temperature ([\d.]+)", design.stdout, re.S).groups()
    assert int(re.search(r"(\d+) packets", sent.stderr)[1]) == pytest.approx(float(packets), rel=0.2)
    assert float(rms) == pytest.approx(0.1, rel=0.1)
    # A busy host delays packets by whole steps at this speed, so only a loose bound holds on any machine.
    assert 0.07 < float(scored.stdout.split()[2].rstrip(",")) < 0.5
