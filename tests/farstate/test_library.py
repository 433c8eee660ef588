"""The commands as calls."""

import json
import logging
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import farstate
from farstate import examples
from tests.rigs import processes
from tests.rigs.experiments import EXPERIMENT
from tests.rigs.processes import PATIENCE, rows_in, summary_of

MOTOR = {"steps": 40, "model": {"preset": "motor"}}


def test_run_gives_the_commands_summary_and_the_estimates_of_its_file(tmp_path):
    path = examples.path("motor")
    result = farstate.run(path, virtual=True, seed=4, steps=300, out=tmp_path / "call")
    assert result.summary == summary_of(
        "run", path, "--virtual", "--seed", 4, "--steps", 300, "--out", tmp_path / "cli"
    )
    assert {file.name for file in tmp_path.glob("call/*")} == {file.name for file in tmp_path.glob("cli/*")}
    rows = [row for row in rows_in(tmp_path / "cli/estimates.csv") if row["estimator"] == "kalman"]
    track = result.estimates["kalman"]
    assert track.x.tolist() == [[float(row["angle"]), float(row["rate"])] for row in rows]
    assert track.std[:, 1].tolist() == [float(row["rate_std"]) for row in rows]
    assert track.status.tolist() == [row["status"] for row in rows]
    assert track.time == pytest.approx([float(row["time"]) for row in rows])
    error = ((track.x - result.truth) ** 2).sum(axis=1).mean()
    assert error == pytest.approx(result.summary["estimators"]["kalman"]["mse"])


@pytest.mark.programs
async def test_every_call_works_inside_a_running_event_loop_and_leaves_the_process_as_it_was(write):
    def state():
        return os.nice(0), dict(os.environ), sys.modules["__main__"]

    before = state()
    live = farstate.run(MOTOR)
    assert live.estimates["buffered"].P.shape == (40, 2, 2) and len(live.summary["timing"]) == 3
    assert np.array_equal(live.truth, farstate.run(MOTOR, virtual=True).truth)
    experiment = write("e.toml", EXPERIMENT)
    assert farstate.compare(experiment, workers=1) == summary_of("compare", experiment)
    assert state() == before


def test_design_and_fit_give_what_json_does_and_the_fit_goes_into_a_scenario(write):
    path = examples.path("motor")
    assert farstate.design(str(path)) == summary_of("design", path)
    trace = write(
        "t.csv", "seq,delay_ms\n" + "".join(f"{n},{n % 7 + 1}\n" for n in range(400) if n % 10 != 5)
    )
    found = farstate.fit(trace, scale=0.5)
    assert found == summary_of("fit", trace, "--scale", 0.5)
    link = farstate.design(MOTOR | {"channel": {"data": found["channel"]}})["link"]
    assert link["loss"] == pytest.approx(0.1, abs=0.002)


def test_a_script_that_compares_needs_no_main_guard(write, tmp_path):
    experiment = {"runs": 3, "scenario": MOTOR}
    write("study.py", f"import farstate, json\nprint(json.dumps(farstate.compare({experiment})))")
    done = subprocess.run([sys.executable, "study.py"], cwd=tmp_path, capture_output=True, timeout=PATIENCE)
    assert json.loads(done.stdout)["runs"] == 3, done.stderr


def test_a_dict_may_hold_arrays_tuples_and_paths_and_is_left_unchanged(write):
    model = {"A": np.eye(1), "C": 1, "Q": np.float64(1), "R": 1, "outputs": ("y",)}
    scenario = {"model": model, "sensor": {"source": write("log.csv", "y\n2\n2\n")}}
    result = farstate.run(scenario, virtual=True, seed=3)
    assert result.estimates["buffered"].x[:, 0] == pytest.approx([1, 1.6]) and result.truth is None
    assert "seed" not in scenario and isinstance(scenario["sensor"]["source"], Path)


def test_a_run_that_fails_raises_and_keeps_what_it_had():
    with pytest.raises(farstate.RunError, match="unstable") as caught:
        farstate.run({"steps": 1000, "model": {"preset": "pendulum"}}, virtual=True)
    assert 100 < len(caught.value.result.estimates["buffered"].x) < 1000


def test_a_registered_kind_runs_in_this_process_and_is_refused_by_name_in_others():
    farstate.register_estimator("here", farstate.KalmanEstimator)
    scenario = MOTOR | {"estimator": [{"kind": "here"}, {"kind": "kalman"}]}
    ours, theirs = farstate.compare({"runs": 2, "scenario": scenario})["results"]
    assert ours["mse"] == theirs["mse"]
    with pytest.raises(farstate.InputError, match="'here' is registered in this process"):
        farstate.run(scenario)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (3, "expected a path or a dict"),
        ({"model": MOTOR["model"]}, "needs an end"),
        (MOTOR | {"steps": 10**10}, "GiB"),
    ],
)
def test_what_cannot_be_run_or_kept_is_refused_at_once(scenario, message):
    with pytest.raises(farstate.InputError, match=message):
        farstate.run(scenario, virtual=True)


@pytest.mark.parametrize(
    ("link", "more", "reason"),
    [
        ("control", {}, "the model has no inputs (B)"),
        ("control", {"model": {"preset": "pendubot"}}, "there is no [control]"),
        (
            "control_ack",
            {"model": {"preset": "pendubot"}, "control": {"kind": "lqr", "ack": False}},
            "control.ack is false",
        ),
        ("data_ack", {}, "no sensor has ack = true"),
    ],
)
@pytest.mark.usefixtures("rough_design")
def test_an_impaired_link_that_carries_nothing_is_warned_of(link, more, reason, caplog):
    scenario = MOTOR | more | {"channel": {link: {"netem": "loss 5%"}}}
    with caplog.at_level(logging.WARNING, "farstate"):
        farstate.design(scenario)
        farstate.run(scenario, virtual=True)
    assert caplog.messages == [f"channel.{link} carries nothing, since {reason}"] * 2


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        (["--version"], ["numpy", "runtime.settings", "rich"]),
        (["--help"], ["numpy", "runtime.settings", "rich"]),
        (["run", "--help"], ["numpy", "runtime.settings", "rich"]),
        (["init"], ["numpy", "runtime.settings"]),
        (["sensor", "s.toml"], ["farstate.experiments", "farstate.prediction.design", "scipy", "mcap"]),
        (["design", "s.toml"], ["farstate.following", "farstate.experiments.plan", "asyncio", "matplotlib"]),
        (["run", "s.toml", "--virtual"], ["farstate.experiments", "farstate.processes.supervisor", "mcap"]),
    ],
)
def test_a_command_loads_only_what_it_uses(arguments, unused, write, tmp_path):
    write(
        "s.toml",
        f'steps = 2\nmodel.preset = "motor"\ntransport.estimator = "{processes.free_addresses(1)[0]}"',
    )
    said = processes.farstate(*arguments, cwd=tmp_path, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in said.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {*unused}
