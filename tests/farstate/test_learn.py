import json
import tomllib

import numpy as np
import pytest

import farstate as package
from farstate import InputError, Model
from farstate.following import keeping
from farstate.learning.shape import Shape
from tests.rigs.plants import preset, simulate
from tests.rigs.processes import farstate, rows_in, rows_of
from tests.rigs.virtual import Run, scenario

LEVEL = {"model": {"A": 1, "C": 1, "Q": 1, "R": 1, "P0": "unknown", "outputs": ["y"]}}


@pytest.fixture
def log(write):
    def log(**columns):
        rows = np.column_stack([*columns.values()]).tolist()
        return write(
            "log.csv", ",".join(columns) + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
        )

    return log


def walk(seed, steps, Q=0.1, R=2.0):
    random = np.random.default_rng(seed)
    return np.cumsum(random.normal(0, Q**0.5, steps)) + random.normal(0, R**0.5, steps)


@pytest.mark.parametrize(
    ("blank", "Q", "R"), [([], 1469.18, 15098.5), ([*range(20, 40), *range(60, 80)], 685.82, 17899.8)]
)
def test_the_nile(real_data, log, blank, Q, R):
    y = np.loadtxt(real_data / "known/nile.csv", delimiter=",", skiprows=1)[:, 1]
    y[blank] = np.nan
    found = package.learn(log(y=y), LEVEL, noise="white")
    assert (found["Q"], found["R"]) == ([[pytest.approx(Q, rel=1e-3)]], [[pytest.approx(R, rel=1e-3)]])


def test_the_intervals_hold_the_truth_about_as_often_as_they_claim(log):
    found = [package.learn(log(y=walk(seed, 400)), LEVEL, noise="white")["intervals"] for seed in range(30)]
    held = [
        each["low"] <= true <= each["high"]
        for pair in found
        for each, true in zip(pair, (0.1, 2), strict=True)
    ]
    assert sum(held) >= 53 and np.median([Q["high"] / Q["low"] for Q, _ in found]) < 4


def test_the_scenario_keeps_its_comments_its_zeros_and_its_continuous_time(log, write):
    random = np.random.default_rng(0)
    _, y, _ = simulate(preset("constant-velocity", Q=[0, 0, 3, 0.2], R=[0.01, 1]), 4000, random)
    y[random.random(y.shape) < 0.2] = np.nan
    text = '# the trolley\n[model]\npreset = "constant-velocity"\nR = 5  # from the data sheet\n'
    found = package.learn(log(x=y[:, 0], y=y[:, 1]), write("s.toml", text))
    assert found["noise"] == "white" and found["judgement"]["better_than_before"]
    assert "# the trolley" in found["toml"] and "# from the data sheet" in found["toml"]
    model = tomllib.loads(found["toml"])["model"]
    assert model["Q"] == pytest.approx([0, 0, 3, 0.2], rel=0.3) and model["R"] == pytest.approx(
        [0.01, 1], rel=0.15
    )


def test_a_shape_keeps_zeros_and_rank():
    Q = np.diag([0.0, 1, 1, 0, 0])
    Q[1, 2] = Q[2, 1] = 0.5
    Q[3:, 3:] = np.outer([1, -2], [1, -2])
    shape = Shape(Q, np.eye(1))
    assert shape.matrices(np.zeros(len(shape.entries)))[0] == pytest.approx(Q)
    moved = shape.matrices(np.random.default_rng(0).normal(size=len(shape.entries)))[0]
    assert ((moved == 0) == (Q == 0)).all() and np.linalg.matrix_rank(moved) == 3


def test_outliers_do_not_inflate_the_noise(log):
    y = walk(1, 3000)
    y[50::40] += 40
    robust, white = (package.learn(log(y=y), LEVEL, noise=noise) for noise in ("robust", "white"))
    assert robust["noise"] == "outliers" and "damp_outliers = true" in robust["toml"]
    assert robust["R"][0][0] == pytest.approx(2, rel=0.25) and white["R"][0][0] > 20


def test_a_nonlinear_model(log, write):
    random = np.random.default_rng(2)
    x = 3 + np.cumsum(random.normal(0, 0.02, 300))
    write("squaring.py", "def square(x):\n    return x**2")
    text = 'model = { A = 1, measurement = "python:squaring:square", outputs = ["y"], x0 = 3, Q = 1, R = 1 }'
    Q, R = package.learn(log(y=x**2 + random.normal(0, 0.2, 300)), write("s.toml", text), noise="white")[
        "intervals"
    ]
    assert Q["low"] < 4e-4 < Q["high"] < 1e-3 and R["low"] < 0.04 < R["high"] < 0.1


def test_what_the_log_cannot_show_is_said(log):
    y = np.random.default_rng(3).normal(size=40)
    notes = " ".join(package.learn(log(y=y, u0=np.ones(40)), {"model": LEVEL["model"] | {"B": 0}})["notes"])
    assert all(each in notes for each in ("u0 never changes", "too few", "Q of x0 cannot be told from zero"))
    with pytest.raises(InputError, match="too few"):
        package.learn(log(y=y[:4]))


def test_it_says_when_it_is_no_better(log):
    right = {"model": LEVEL["model"] | {"Q": 1, "R": 1e-4}}
    notes = " ".join(package.learn(log(y=walk(4, 500, 1, 1e-4)), right)["notes"])
    assert "no better than the scenario's own" in notes and "no better than repeating" in notes


@pytest.mark.parametrize(("order", "name"), [(1, "level"), (2, "trend"), (3, "acceleration")])
def test_a_log_alone_gives_its_step_its_outputs_and_its_kind_of_motion(log, order, name):
    random = np.random.default_rng(order)
    y = random.normal(size=600)
    for _ in range(order):
        y = np.cumsum(y)
    path = log(
        seq=range(600),
        time_ms=np.arange(600) * 20 + random.uniform(-1, 1, 600),
        level=y + random.normal(0, 2, 600),
        gain=np.ones(600),
    )
    model = tomllib.loads(package.learn(path)["toml"])["model"]
    assert (model["preset"], model["dt"], model["outputs"]) == (name, 0.02, ["level"])


@pytest.mark.parametrize("driven", [True, False])
def test_a_state_space_model_has_the_poles_of_the_plant(log, driven):
    random = np.random.default_rng(5)
    plant = Model(A=[[0.9, 0.3], [-0.3, 0.9]], B=[0, 1], C=[1, 0], Q=0 if driven else 1, R=0.01)
    u = np.repeat(random.normal(size=150), 10) * driven
    _, y, _ = simulate(plant, 1500, random, u[:, None] @ plant.B.T)
    found = package.learn(
        log(y=y[:, 0] + 50, u=u + 7), outputs=["y"], **{"inputs": ["u"]} if driven else {"order": 2}
    )
    assert sorted(np.linalg.eigvals(scenario(found["toml"]).model.A), key=np.imag) == pytest.approx(
        [0.9 - 0.3j, 0.9 + 0.3j], abs=0.03
    )
    assert not driven or found["simulation_rms"] == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    ("Q", "R", "blamed"),
    [
        (0.01, 1, "Q is too small"),
        (1, 0.01, "R is too small"),
        (1, 100, "R is too large"),
        (100, 1, "Q is too large"),
    ],
)
def test_the_health_check_names_the_noise_that_is_wrong(log, tmp_path, Q, R, blamed):
    log(y0=walk(6, 900, 1, 1))
    (warning,) = Run(
        f'model = {{ A = 1, C = 1, Q = {Q}, R = {R}, P0 = 9 }}\nsensor.source = "log.csv"', tmp_path
    ).warnings
    assert f"model.{blamed}" in warning


def test_a_warning_names_the_command_that_mends_it_and_a_kept_log_outlasts_a_cut(write, tmp_path):
    text = (
        "steps = 900\nmodel = { A = 0.9, B = 1, C = 1, Q = 1, R "
        '= 1 }\ncontrol.kind = "lqr"\nsensor.keep = "kept.csv"\n'
    )
    path = write("s.toml", text + "event = { at = 300, duration = 100, cut = true }")
    farstate("run", path, "--virtual", "--out", tmp_path)
    truth = np.array([float(row["x0"]) for row in rows_in(tmp_path / "true_states.csv")])
    rows = rows_of(farstate("smooth", path, tmp_path / "kept.csv").stdout)
    assert np.mean(
        [(float(row["x0"]) - x) ** 2 / float(row["x0_std"]) ** 2 for row, x in zip(rows, truth, strict=True)]
    ) == pytest.approx(1, abs=0.2)
    assert max(float(row["x0_std"]) for row in rows) < 0.8

    write("s.toml", 'model = { A = 0.9, C = 1, Q = 1, R = 0.01 }\nsensor.source = "kept.csv"')
    warning = farstate("run", path, "--virtual", "--out", tmp_path / "again").stderr
    assert f"`farstate learn {tmp_path}/again/recording.mcap`" in warning
    found = json.loads(
        farstate("learn", tmp_path / "again/recording.mcap", "--json", "--out", tmp_path / "learnt").stdout
    )
    assert found["R"][0][0] > 0.3 and (tmp_path / "learnt/innovations.png").exists()


def test_a_kept_log_is_rotated_and_replaces_nothing_else(tmp_path, monkeypatch, write):
    monkeypatch.setattr(keeping, "_PART_BYTES", 2000)
    text = 'steps = 100\nmodel.preset = "motor"\nsensor.keep = "kept.csv"'
    Run(text, tmp_path), Run(text, tmp_path)
    parts = sorted(tmp_path.glob("kept*.csv"))
    assert len(parts) > 3 and sum(len(rows_in(part)) for part in parts) == 200
    write("kept.csv", "precious")
    with pytest.raises(InputError, match="holds something else"):
        Run(text, tmp_path)


def test_small_numbers_with_exponents_are_not_taken_for_dates(write):
    path = write("log.csv", "y\n" + "".join(f"{value:.6e}\n" for value in 0.5 + walk(0, 60) / 100))
    assert tomllib.loads(package.learn(path, noise="white")["toml"])["model"]["outputs"] == ["y"]
