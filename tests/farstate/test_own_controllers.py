"""`[control] use`, with and without a model."""

import contextlib
import functools
import json
import math
import threading
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
import tomlkit

import farstate
from channel_emulator.link import Link
from farstate import examples
from farstate.examples.ball_beam import BallBeam, Pid
from farstate.scenario.scenario import load_scenario
from runtime.randomness import stream
from tests.rigs import processes
from tests.rigs.fmu.build import build
from tests.rigs.loops import Integrator, Proportional, integrator

BALL_BEAM = examples.path("ball-beam")
MATRICES = {"A": 1, "B": 1, "C": 1, "Q": 1e-2, "R": 1e-2}


def by_hand(seed):
    """The ball's positions, from a loop that shares only the packets' fates with a run."""
    loaded = load_scenario(BALL_BEAM)
    data, control = (
        np.ceil(
            Link(name, loaded.link_settings(name), seed, loaded.timing(name), 0).transits(range(1000)) / 2e7
            - 0.5
        )
        for name in ("data", "control")
    )
    plant, pid = BallBeam(0.02, stream(seed, "plant", "own")), Pid(0.02)
    readings, commands, positions = [], [], []
    for step in range(1000):
        readings.append((step + data[step], plant.measure()[0]))
        positions.append(plant.state["position"])
        y = next((value for due, value in reversed(readings) if due <= step), math.nan)
        if (u := pid.act(SimpleNamespace(y=[y], reference=[0.2 * (step >= 100)]))) is not None:
            commands.append((step + control[len(commands)], u))
        plant.advance([next((u for due, u in reversed(commands) if due <= step), 0.0)])
    return positions


@pytest.mark.parametrize("seed", [0, 1])
def test_the_ball_goes_just_as_in_a_loop_written_by_hand(seed):
    run = farstate.run(BALL_BEAM, virtual=True, seed=seed)
    assert run.truth[:, 0] == pytest.approx(by_hand(seed), abs=1e-12) and not run.estimates
    # With seed 1, twelve commands in a row are lost just after the set point moves, and then twelve readings.
    assert run.passed == (seed != 1)
    assert run.passed or "seed 1: 'stays on the beam' wanted from -0.4 to 0.4, found 0.469" in repr(run)


def test_the_ball_stays_on_the_beam_for_twenty_seeds():
    assert all(farstate.run(BALL_BEAM, virtual=True, seed=seed).passed for seed in range(2, 22))


@pytest.mark.programs
def test_and_over_real_sockets_with_its_classes_handed_over():
    run = farstate.run(BALL_BEAM, controller=Pid, plant=BallBeam, speed=0.5)
    assert run.passed and np.abs(run.readings[:, 0] - run.truth[:, 0]).max() < 0.01


@pytest.mark.parametrize("node", ["sensor", "channel", "estimator"])
def test_a_failure_says_whether_the_machine_was_late(node):
    run = farstate.run(BALL_BEAM, virtual=True, steps=10)
    assert "FAILED" in repr(run) and "late" not in repr(run)
    run.summary["timing"][node] |= {"late": 3, "worst_lateness": 0.25}
    assert "this machine was late by up to 0.25 s" in repr(run)


def test_without_a_model_nothing_speaks_of_estimates_and_the_report_has_the_bands(tmp_path):
    brief, whole = (
        processes.farstate("run", BALL_BEAM, "--virtual", *more)
        for more in ([], ["--details", "--out", tmp_path])
    )
    assert "PASSED" in brief.stdout and "Dropped" not in brief.stdout and "Dropped" in whole.stdout
    assert not any(
        word in (whole.stdout + whole.stderr).lower().replace(str(tmp_path), "")
        for word in ("estimat", "predict")
    )
    assert {"expectations.svg", "course.svg", "inputs.csv"} <= {path.name for path in tmp_path.iterdir()}
    assert "needs a preset" in processes.farstate("design", BALL_BEAM, status=2).stderr


def watching(seen, answer=lambda _: 0.0):
    return lambda dt: SimpleNamespace(act=lambda each: (seen.append(each), answer(each))[1])


@pytest.mark.parametrize("model", [{}, MATRICES])
def test_it_sees_the_newest_readings_their_ages_and_any_estimate(model):
    seen, document = [], integrator(model, data={"netem": "loss 30% delay 2s 2s"})
    run = farstate.run(document, virtual=True, controller=watching(seen, lambda _: 1), plant=Integrator)
    heard = [each for each in seen if each.age[0] < math.inf]
    assert np.isnan(seen[0].y[0]) and len({each.age[0] for each in heard}) > 3
    assert all(each.y[0] == run.readings[each.step - int(each.age[0]), 0] for each in heard)
    assert [each.reference[0] for each in seen[9:11]] == [0, 1] and seen[7].time == 7
    assert seen[-1].x == (run.estimates["buffered"].x[-1] if model else None)


@pytest.mark.parametrize("model", [{}, MATRICES])
def test_the_newest_command_is_played_however_late_and_an_overtaken_one_never(model):
    document = integrator(model, control={"netem": "loss 20% delay 6s 6s"})
    run = farstate.run(
        document, virtual=True, controller=watching([], lambda seen: seen.step), plant=Integrator
    )
    ages = np.arange(len(run.inputs) - 1) - run.inputs[:-1, 0]
    assert (np.diff(run.inputs[:-1, 0]) >= 0).all() and ages.min() >= 0 and 2 < ages.mean() < 8


@pytest.mark.parametrize(
    ("keys", "applied"), [({}, [0, 0, 3, 4, 4, 4]), ({"play": "planned", "horizon": 5}, [0, 0, 3, 4, 4, 0])]
)
def test_a_plan_is_played_by_its_steps(keys, applied):
    document = integrator({}, control={"netem": "delay 2s"})
    document["control"] |= keys
    once = watching([], lambda seen: None if seen.step else [1, 2, 3, 4])
    assert (
        farstate.run(document, virtual=True, controller=once, plant=Integrator).inputs[:6, 0].tolist()
        == applied
    )


@pytest.mark.parametrize(
    "control", [{"use": "python:tests.rigs.loops:Proportional"}, {"gain": 0.1, "play": "newest"}]
)
def test_the_estimate_stays_honest_when_late_commands_are_played(control):
    link = {"netem": "loss 20% delay 2s 2s"}
    document = integrator(MATRICES, data=link, control=link, control_ack=link) | {"steps": 3000}
    document["control"] = control | {"reference": {"x": [[50 * k, k % 2 * 5] for k in range(60)]}}
    summary = farstate.run(document, virtual=True, predict=False).summary
    assert (
        summary["estimators"]["buffered"]["nees"] == pytest.approx(1, abs=0.2)
        and summary["control"]["stable"] is None
    )


@pytest.mark.parametrize("model", [{}, MATRICES])
def test_a_recording_replays_without_its_controller(model, tmp_path, write):
    document = integrator(model, data={"netem": "loss 20%"}, control={"netem": "delay 2s 2s"})
    document["recording"] = {"to": str(path := tmp_path / "r.mcap")}
    run = farstate.run(document, virtual=True, controller=lambda dt: Proportional(dt), plant=Integrator)
    assert ("identical" in processes.farstate("replay", path).stderr) == bool(model)
    other = write("other.toml", tomlkit.dumps({"model": integrator(MATRICES)["model"]}))
    last = processes.rows_of(processes.farstate("replay", path, "--scenario", other).stdout)[-1]
    assert float(last["x"]) == pytest.approx(run.truth[-1, 0], abs=0.05)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda seen: 1 / (3 - seen.step), "failed at step 3 with ZeroDivisionError"),
        (lambda seen: math.nan, "at step 0: act\\(\\): expected finite inputs"),
        (lambda seen: [[1, 2]], "expected a value for each of u"),
        (lambda seen: {"v": 1}, "expected keys among u"),
        (lambda seen: threading.Event().wait(2), "gave no answer for 0.1 s at step 0; see control.timeout"),
    ],
)
def test_a_controller_that_goes_wrong_ends_the_run_and_says_how(answer, words):
    document = integrator({})
    document["control"]["timeout"] = 0.1 if "timeout" in words else 60
    with pytest.raises(farstate.RunError, match=words):
        farstate.run(document, virtual=True, controller=watching([], answer), plant=Integrator)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"controller": Proportional(1)}, "makes a fresh one"),
        ({}, {"controller": lambda dt: 1, "virtual": False}, "set virtual=True"),
        ({}, {"plant": None}, "give \\[plant\\]"),
        ({"estimator": {"kind": "kalman"}}, {}, "an estimator needs a preset"),
        ({"expect": {"signal": "error.x", "max": 1}}, {}, "needs a model with matrices"),
        ({"control": {"on_loss": "zero"}}, {}, 'set play = "planned"'),
        ({"event": {"at": 1, "output": "z", "stuck": True}}, {}, "no output 'z'"),
        ({"event": {"at": 1, "bias": 1}}, {}, "name its output or input"),
    ],
)
def test_what_cannot_be_is_refused_by_name(change, options, words):
    with pytest.raises(farstate.InputError, match=words):
        farstate.run(
            integrator({}) | change,
            **{"virtual": True, "controller": Proportional, "plant": Integrator} | options,
        )


@pytest.mark.parametrize("format", ["json", "doubles"])
def test_a_program_in_lockstep_gives_what_the_same_object_does(format):
    def serve():
        with contextlib.suppress(OSError):
            while True:
                request, sender = program.recvfrom(1000)
                if format == "json":
                    seen = json.loads(request)
                    answer = json.dumps(
                        seen["x"] if seen["x"] is None else {"u": 0.1 * (seen["x_reference"] - seen["x"])}
                    ).encode()
                else:
                    _, y, _, wanted = np.frombuffer(request)
                    answer = b"" if np.isnan(y) else (0.1 * (wanted - y)).tobytes()
                program.sendto(answer, sender)

    document = integrator({}, data={"netem": "loss 20% delay 2s 1s"})
    wanted = farstate.run(document, virtual=True, controller=Proportional, plant=Integrator)
    with processes.udp_socket() as program:
        threading.Thread(target=serve, daemon=True).start()
        document["control"] |= {"use": "udp://{}:{}".format(*program.getsockname()), "format": format}
        assert farstate.run(document, virtual=True, plant=Integrator).truth == pytest.approx(wanted.truth)


@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_is_given_what_it_names(tmp_path, version):
    document = integrator({})
    document["control"] |= {
        "use": str(build(tmp_path, version)),
        "names": {"u": "y"},
        "options": {"gain": 0.5},
    }
    with pytest.raises(farstate.InputError, match="nothing feeds its input 'u'"):
        farstate.run(document, virtual=True, plant=Integrator)
    document["control"]["names"]["x_reference"] = "u"
    inputs = farstate.run(document, virtual=True, plant=Integrator).inputs
    assert inputs[9:14, 0] == pytest.approx(1 - np.exp(-np.arange(5)))


@pytest.mark.parametrize(
    ("fault", "during"),
    [
        ({"stuck": True}, [4, 4, 4]),
        ({"scale": 2, "bias": -1}, [9, 11, 13]),
        ({"missing": True}, [None] * 3),
        ({"noise": 0.01}, [5, 6, 7]),
    ],
)
@pytest.mark.parametrize("part", ["output", "input"])
def test_a_fault_spoils_its_signal_for_just_its_steps(part, fault, during):
    document = integrator({}) | {
        "event": {"at": 5, "duration": 3, part: "x" if part == "output" else "u"} | fault
    }
    ramp = watching([], lambda seen: 1 if part == "output" else seen.step)
    run = farstate.run(document, virtual=True, controller=ramp, plant=Integrator)
    found, nothing = (run.readings, np.nan) if part == "output" else (run.inputs, 0)
    wanted = [4, *(nothing if each is None else each for each in during), 8]
    assert found[4:9, 0] == pytest.approx(wanted, abs=0.05, nan_ok=True) and found[6, 0] != 6
    assert (
        run.truth[1:, 0] == pytest.approx(run.inputs[:-1, 0].cumsum()) and run.summary["events"][0]["fault"]
    )


def test_a_sweep_without_a_model_draws_the_share_that_passes(tmp_path):
    document = tomllib.loads(BALL_BEAM.read_text().replace("python:", "python:farstate.examples."))
    experiment = {
        "scenario": document | {"steps": 600},
        "runs": 2,
        "sweep": {"control.options.kd": [0.01, 0.6]},
    }
    rows = farstate.compare(experiment, out=tmp_path, workers=1)["results"]
    assert [row["passed"] for row in rows] == [0, 1] and (tmp_path / "passing.svg").exists()


@pytest.mark.parametrize("form", [lambda x: {"x": x}, lambda x: [x], lambda x: x])
def test_a_state_that_turns_nan_fails_the_run_and_one_that_is_unknown_does_not(form):
    def run(later):
        class Plant(Integrator):
            def measure(self):
                return 0

            def advance(self, u):
                self.state = form(later)

        scenario = integrator({}) | {"steps": 5, "expect": {"signal": "truth.x", "max": 1}}
        return farstate.run(scenario, virtual=True, plant=Plant, controller=Proportional)

    assert run(None).passed
    with pytest.raises(farstate.RunError, match="at step 1: its state x has become NaN") as caught:
        run(float("nan"))
    assert not caught.value.result.passed and "NaN" in repr(caught.value.result)


def test_what_a_partial_sets_wins_over_the_scenarios_options():
    scenario = integrator({})
    scenario["control"]["options"] = {"g": 0.5}
    idle = functools.partial(Proportional, g=0)
    assert not farstate.run(scenario, virtual=True, plant=Integrator, controller=idle).truth.any()
