import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import farstate as package
from farstate import examples
from farstate.prediction.design import design
from tests.rigs.processes import farstate, free_addresses, started, summary_of
from tests.rigs.virtual import Run, scenario

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "docs/guides/rig.md"]


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [
        pytest.param(block, id=page.stem) for page in PAGES for block in pattern.findall(page.read_text())
    ]


def test_init_writes_a_scenario_that_runs_and_never_overwrites(tmp_path):
    farstate("init", "mine", cwd=tmp_path)
    summary = summary_of("run", tmp_path / "mine.toml", "--virtual", "--steps", 50)
    assert summary["steps"] == 50
    assert {"sent", "dropped", "delivered", "bytes"} <= set(summary["links"]["data"])
    fields = {"mse", "mean_trace", "predicted_mse", "nees", "nis", "used", "rejected"}
    assert fields <= set(summary["estimators"]["buffered"])

    (tmp_path / "mine.toml").write_text("precious")
    assert "already exists" in farstate("init", "mine", cwd=tmp_path, status=2).stderr
    assert (tmp_path / "mine.toml").read_text() == "precious"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run absent.toml", "absent.toml: cannot read it"),
        ("run wrong.toml", "wrong.toml: model: unknown key 'q'; did you mean 'Q'?"),
        ("run right.toml --speed 0", "--speed: expected"),
        ("run right.toml --out right.toml", "--out: cannot use the folder"),
        ("filter right.toml absent.csv", "absent.csv: cannot read it"),
        ("channel right.toml", "right.toml: transport.channel: missing"),
        (
            "channel --listen 7001 --forward 7002 --netem 'delay 5'",
            "netem: delay: expected a time with a unit",
        ),
    ],
)
def test_a_mistake_exits_2_with_one_line(write, tmp_path, command, message):
    write("right.toml", 'steps = 5\n[model]\npreset = "motor"')
    write("wrong.toml", "[model]\nq = 1")
    result = farstate(*shlex.split(command), cwd=tmp_path, status=2)
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert result.stderr.startswith(f"error: {message}")


def test_names_that_look_like_markup_stay_text(write):
    path = write("s.toml", 'steps = 5\nmodel.preset = "motor"\nestimator.name = "[red]a[/b] :smile:"')
    assert "[red]a[/b] :smile:" in farstate("run", path, "--virtual").stdout


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs/python.md").read_text()
    assert [name for name in package.__all__ if not getattr(package, name).__doc__ or name not in page] == []


@pytest.mark.parametrize("code", blocks("python"))
def test_python_in_the_docs_runs(code, tmp_path):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("text", [block for block in blocks("toml") if "[model]" in block.values[0]])
@pytest.mark.usefixtures("rough_design")
def test_scenarios_in_the_docs_run(text):
    assert design(scenario(text))["estimators"]
    text = re.sub(r"^(source|actuator|steps) = .*", "", text, flags=re.MULTILINE)
    assert Run("steps = 20\n" + text).summary["steps"] == 20


@pytest.mark.programs
def test_the_readmes_commands_run_and_print_what_it_shows(tmp_path):
    readme = (ROOT / "README.md").read_text()
    lines = [
        line for block in re.findall(r"```sh\n(.*?)```", readme, re.DOTALL) for line in block.splitlines()
    ]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("farstate ")]
    assert len(commands) == 7
    random = np.random.default_rng(0)
    levels, delays = np.cumsum(random.normal(size=200)) + random.normal(size=200), random.uniform(20, 90, 200)
    (tmp_path / "sensor.csv").write_text(
        "time,level\n" + "".join(f"{k / 20},{y}\n" for k, y in enumerate(levels))
    )
    (tmp_path / "ping.txt").write_text(
        "".join(f"64 bytes from a: icmp_seq={k} ttl=9 time={delays[k]:.1f} ms\n" for k in range(200) if k % 9)
    )
    printed = []
    for command in commands[:-1]:
        printed.append(farstate(*(word for word in command if word[0] != ">"), cwd=tmp_path).stdout)
        for name in (word.lstrip(">") for word in command if word[0] == ">"):
            with (tmp_path / name).open("a") as file:
                file.write(printed[-1])
    assert "Mean squared error" in printed[2] and "The link loses" in printed[2]
    shown = re.findall(r"^\S+ .* (?:honest|too short to tell)$", readme, re.MULTILINE)
    assert [row in printed[-1] for row in shown] == [True] * 3
    ports = dict(zip(("127.0.0.1:9001", "127.0.0.1:9000"), free_addresses(2), strict=True))
    with started(*(ports.get(word, word) for word in commands[-1])) as proxy:
        assert proxy.poll() is None


@pytest.mark.parametrize("name", examples.names())
def test_no_bundled_example_warns_about_itself(name, rough_claims):
    assert package.run(examples.path(name), virtual=True, predict=False).summary["warnings"] == []
