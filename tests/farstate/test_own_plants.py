import contextlib
import json
import math
import re
import threading
from unittest import mock

import numpy as np
import pytest

from runtime.devices.fmu import Fmu
from runtime.errors import InputError
from tests.rigs.experiments import compare
from tests.rigs.fmu.build import build, description
from tests.rigs.processes import (
    address_of,
    farstate,
    free_addresses,
    rows_in,
    summary_of,
    udp_socket,
)
from tests.rigs.virtual import Run

LAG = """
steps = 30
control.constant = 2
[model]
continuous = true
dt = "20ms"
A = -1
B = 1
C = 2
Q = 1
R = 0.01
states = ["x"]
outputs = ["y"]
inputs = ["u"]
[plant]
"""
PLANT = """
import math, time

class Lag:
    def __init__(self, dt, rng, gain=1, fault=None):
        self.dt, self.gain, self.fault, self.state, self.steps = dt, gain, fault, [0.0], 0

    def measure(self):
        self.steps += 1
        return eval(self.fault) if self.fault and self.steps == 11 else {"y": 2 * self.state[0]}

    def advance(self, u):
        self.state[0] += (1 - math.exp(-self.dt)) * (self.gain * u[0] - self.state[0])
"""
EXACT = 6 * (1 - np.exp(-0.02 * np.arange(30)))  # the step response with a gain of 3
FMU = 'use = "lag.fmu"\nnames.x = "lag.x"\n'
virtual_and_live = pytest.mark.parametrize(
    "how", [["--virtual"], pytest.param([], marks=pytest.mark.programs)], ids=["virtual", "live"]
)


@pytest.fixture(params=["python", 2, 3])
def plant(request, write, tmp_path):
    if request.param == "python":
        write("lag_plant.py", PLANT)
        return LAG + 'use = "python:lag_plant:Lag"\n'
    build(tmp_path, request.param)
    return LAG + FMU


@pytest.mark.programs
def test_the_truth_is_the_plants_own_response_live_virtual_and_compared(plant, write, tmp_path):
    path = write("s.toml", plant + "options.gain = 3")
    virtual = Run(path.read_text(), tmp_path)
    assert np.ravel(virtual.states) == pytest.approx(EXACT, abs=1e-12)

    farstate("run", path, "--out", tmp_path / "out", figures=False)
    applied, x = [float(row["u_applied"]) for row in rows_in(tmp_path / "out/inputs.csv")], 0
    for row, u in zip(rows_in(tmp_path / "out/true_states.csv"), applied, strict=False):
        assert float(row["x"]) == pytest.approx(x, abs=1e-9)
        x += (1 - math.exp(-0.02)) * (3 * u - x)
    assert x > 0

    sweep = 'scenario = "s.toml"\nruns = 2\nsweep."plant.options.gain" = [1, 3]'
    like_the_model, unlike = compare(write("e.toml", sweep), predict=False)
    assert like_the_model["mse"] < 1e-20 and unlike["mse"] == pytest.approx(
        virtual.estimators["buffered"]["mse"]
    )


@virtual_and_live
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("1 / 0", "failed at step 10 with ZeroDivisionError"),
        ("time.sleep(600)", "gave no answer for 2 s at step 10"),
        ("[1, 2]", r"at step 10: measure\(\): expected shape \(1,\), found \(2,\)"),
    ],
)
def test_a_plant_that_goes_wrong_ends_the_run_with_its_files(write, tmp_path, how, fault, message):
    write("lag_plant.py", PLANT)
    path = write("s.toml", f'{LAG}use = "python:lag_plant:Lag"\ntimeout = 2\noptions.fault = "{fault}"')
    result = farstate(
        "run", path, *how, "--out", tmp_path, "--junit", tmp_path / "j.xml", status=1, figures=False
    )
    assert re.search(message, result.stderr)
    assert len(rows_in(tmp_path / "true_states.csv")) == 10
    assert json.loads((tmp_path / "summary.json").read_text())["steps"] >= 9
    assert 'errors="1"' in (tmp_path / "j.xml").read_text()


@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_that_fails_or_lacks_a_variable_is_named(write, tmp_path, version):
    build(tmp_path, version)
    result = farstate("run", write("s.toml", LAG + FMU + "options.gain = -1"), "--virtual", status=1)
    assert "lag.fmu, at step 3" in result.stderr
    with pytest.raises(InputError, match=r"no variable 'lagx'; did you mean 'lag.x'"):
        Run(LAG + FMU.replace("lag.x", "lagx"), tmp_path)
    write("lag.fmu", "no archive")
    with pytest.raises(InputError, match="cannot read it as an FMU"):
        Run(LAG + FMU, tmp_path)


def test_an_fmu_whose_own_step_does_not_divide_ours_is_refused(tmp_path, monkeypatch):
    plain = description(3)
    for step, fits in (("1e-4", True), ("0.37", False)):
        own = plain.replace("<CoSimulation ", f'<CoSimulation fixedInternalStepSize="{step}" ')
        monkeypatch.setattr("tests.rigs.fmu.build.description", lambda _, own=own: own)
        build(tmp_path, 3)
        with (
            contextlib.nullcontext() if fits else pytest.raises(InputError, match=r"only in steps of 0\.37 s")
        ):
            assert Run(LAG + FMU, tmp_path).states


@pytest.mark.parametrize(
    ("kind", "given", "taken"), [("UInt8", -3, 0), ("UInt8", 300.2, 255), ("Int16", -2.6, -3)]
)
def test_a_whole_input_of_an_fmu_saturates(kind, given, taken):
    plant = Fmu.__new__(Fmu)
    plant._unit = mock.Mock()
    plant.set(mock.Mock(type=kind, valueReference=7), given)
    getattr(plant._unit, f"set{kind}").assert_called_once_with([7], [taken])


@virtual_and_live
def test_a_program_over_udp_takes_one_step_for_each_request(write, tmp_path, how):
    states = []

    def serve(sock):
        for step in range(30):
            data, sender = sock.recvfrom(999)
            request = json.loads(data)
            assert request["step"] == step
            states.append(states[-1] + (1 - math.exp(-0.02)) * (3 * request["u"] - states[-1]) if step else 0)
            sock.sendto(json.dumps({"y": 2 * states[-1], "x": states[-1]}).encode(), sender)

    with udp_socket() as sock:
        threading.Thread(target=serve, args=[sock], daemon=True).start()
        path = write("s.toml", f'{LAG}use = "udp://{address_of(sock)}"')
        farstate("run", path, *how, "--out", tmp_path, figures=False)
    assert [float(row["x"]) for row in rows_in(tmp_path / "true_states.csv")] == states
    assert not how or states == pytest.approx(EXACT)
    with pytest.raises(InputError, match="cannot repeat a run"):
        compare(write("e.toml", 'scenario = "s.toml"'))


def test_a_program_that_is_absent_is_named(write):
    path = write("s.toml", f'{LAG}use = "udp://{free_addresses(1)[0]}"\ntimeout = 0.5')
    assert "gave no answer" in farstate("run", path, "--virtual", status=1).stderr


@pytest.mark.programs
def test_truth_comes_as_a_field_of_a_log_or_of_live_readings(write):
    model = 'model = { A = 1, C = 1, Q = 1, R = 1e-12, dt = 0.05, states = ["x"], outputs = ["y"] }\n'
    sensor = '[sensor]\ntruth = { x = "laser" }\nsource = '
    check = '[[expect]]\nsignal = "error.x"\nmax = 0'
    write("log.csv", "y,laser\n" + "5,5.5\n" * 10)
    write("board.py", "def read():\n    return {'y': 5, 'laser': 5.5}")
    for source in ("log.csv", "python:board:read"):
        path = write("s.toml", f'steps = 10\n{model}{sensor}"{source}"\n{check}')
        (result,) = summary_of("run", path)["expectations"]
        assert result["found"] == pytest.approx(-0.5)
