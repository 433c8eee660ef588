import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.signal import cont2discrete

from farstate import InputError, Model
from runtime.model.files import read_model_file
from tests.rigs.virtual import scenario

PLANT = {"A": [[0, 1.0], [0, 0]], "B": [[0], [1.0]], "C": [[1.0, 0]], "Q": [0, 2.0], "R": 0.5, "x0": [1.0, 2]}
SAVERS = {
    "plant.mat": savemat,
    "struct.mat": lambda path, variables: savemat(path, {"plant": variables, "notes": "text"}),
    "plant.npz": lambda path, variables: np.savez(path, **variables),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_gives_the_model_and_the_scenario_has_the_last_word(tmp_path, name):
    SAVERS[name](tmp_path / name, PLANT | {"D": 0, "Ts": 0})
    found = scenario(f'model = {{ file = "{name}", dt = 0.1, R = 3 }}', tmp_path).model
    expected = Model(**PLANT | {"R": 3}, dt=0.1, continuous=True)
    assert found.fingerprint == expected.fingerprint
    assert_allclose(found.A, [[1, 0.1], [0, 1]])


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("p.mat", lambda path: savemat(path, {"sys": "an object"}), "ssdata"),
        ("p.mat", lambda path: path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM"), "save it with -v7"),
        ("p.mat", lambda path: path.write_text("A = 1"), "not a .mat file"),
        ("p.npz", lambda path: np.savez(path, A=np.array([print])), "not a .npz file of plain numbers"),
        ("p.npz", lambda path: None, "No such file"),
        ("p.xlsx", lambda path: None, "expected a .mat or .npz file"),
    ],
)
def test_a_file_that_cannot_be_used_is_named_with_the_cause(tmp_path, name, make, message):
    make(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        scenario(f'model.file = "{name}"', tmp_path)


def test_python_control_systems_convert_whether_discrete_or_continuous():
    control = pytest.importorskip("control")
    system = control.ss(PLANT["A"], PLANT["B"], PLANT["C"], 0)
    sampled = system.sample(0.5)
    for model in (Model.from_system(system, dt=0.5, Q=1, R=1), Model.from_system(sampled, Q=1, R=1)):
        assert model.dt == 0.5
        assert_allclose(np.hstack([model.A, model.B]), np.hstack([sampled.A, sampled.B]))


def model_of(folder, **variables):
    savemat(
        folder / "m.mat",
        {"A": [[0, 1], [-4, -2]], "B": [[0], [2]], "C": [[1, 0]], "Q": 1, "R": 1} | variables,
    )
    return Model(**read_model_file(folder / "m.mat"))


def test_a_descriptor_matrix_is_solved_for_and_a_period_of_zero_beside_dt_means_continuous(tmp_path):
    model = model_of(tmp_path, E=[[1, 0], [0, 2]], Ts=0, dt=0.1)
    A, B, *_ = cont2discrete(
        (np.array([[0, 1], [-2, -1]]), np.array([[0], [1]]), np.eye(2), np.zeros((2, 1))), 0.1
    )
    assert np.allclose(model.A, A) and np.allclose(model.B, B)
    assert model_of(tmp_path, E=210e9, Ts=-1, dt=0.1).A.tolist() == [[0, 1], [-4, -2]]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"E": [[1, 0], [0, 0]]}, "E: it is singular"),
        ({"Ts": 0.2, "dt": 0.1}, "two periods"),
        ({"InputDelay": 2}, "absorbDelay"),
    ],
)
def test_what_a_matlab_system_says_and_a_model_cannot_is_refused(tmp_path, variables, message):
    with pytest.raises(InputError, match=message):
        model_of(tmp_path, **variables)
