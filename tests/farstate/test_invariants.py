"""Other units, another origin or order, or an unrelated plant beside it, change nothing."""

from pathlib import Path

import numpy as np
import pytest

import farstate
from benchmarks.invariants.judging import violations
from runtime.theory import structure
from tests.rigs.plants import feed
from tests.rigs.virtual import Run, scenario

SCENARIOS = Path(__file__).parents[1] / "scenarios"
LEVELS = 'model = { A = [[1, 0], [0, 1]], C = [[1, 0], [0, 1]], outputs = ["a", "b"], Q = 0.01, R = 0.01 }\n'


@pytest.mark.parametrize("seed", [1, 2, 3, 22, 57, 74, 86])
def test_a_slice_of_the_drawn_scenarios(seed):
    assert violations(seed) == []


@pytest.mark.usefixtures("rough_design")
def test_a_hydraulic_axis_is_the_same_in_pascals_as_in_bar():
    si, handy = (farstate.design(SCENARIOS / f"axis-{name}.toml")["control"] for name in ("si", "mm-bar"))
    assert si["gain"] == [pytest.approx([9302.66, 49.6288, 6.96916e-7], rel=1e-5)] and si["stable"]
    assert si["predicted_cost"] == pytest.approx(handy["predicted_cost"])
    assert farstate.design(SCENARIOS / "stationary-si.toml")["stable"]


@pytest.mark.parametrize("seed", range(20))
def test_a_hidden_mode_is_found_in_any_units(seed):
    random = np.random.default_rng(seed)
    A, C = random.normal(size=(4, 4)), random.normal(size=(2, 4))
    A[:3, 3], C[:, 3], A[3, 3] = 0, 0, 1.5
    mix = np.linalg.qr(random.normal(size=(4, 4)))[0] if seed % 2 else np.eye(4)
    x, y = 10 ** random.uniform(-6, 6, 4), 10 ** random.uniform(-6, 6, (2, 1))
    assert structure.hidden_modes(x[:, None] * (mix @ A @ mix.T) / x, y * (C @ mix.T) / x)[
        0
    ] == pytest.approx([1.5])


def test_an_oscillation_that_is_sampled_every_half_turn_stays_unobservable():
    model = farstate.Model(A=[[0, np.pi], [-np.pi, 0]], C=[1, 0], Q=1, R=1, dt=1, continuous=True)
    assert structure.observability_index(model.A, model.C) is None


def test_a_load_is_cancelled_in_any_units():
    found = []
    for angle, load, volt in ((1, 1, 1), (1e-6, 1e6, 1e3)):
        run = Run(f"""
        steps = 200
        [control]
        kind = "lqr"
        state_weight = [{angle**-2}, 0]
        input_weight = {volt**-2}
        reference.x0 = {2 * angle}
        [model]
        A = [[0.9, {angle / load}], [0, 1]]
        B = [{angle / volt}, 0]
        C = [1, 0]
        Q = [{0.01 * angle**2}, {1e-4 * load**2}]
        R = {0.01 * angle**2}
        P0 = [{angle**2}, {load**2}]
        """)
        found.append(np.array(run.states) / [angle, load])
    assert found[1] == pytest.approx(found[0], abs=1e-6) and found[0][100:, 0].mean() == pytest.approx(
        2, abs=0.1
    )


def test_a_state_in_small_units_diverges_when_one_in_large_units_would():
    def statuses(unit):
        model = farstate.Model(
            A=[[2, 0], [0, 0.5]], C=np.eye(2), Q=[unit**2, 1], R=[unit**2, 1], P0=[unit**2, 1]
        )
        return [
            each.status
            for each in feed(farstate.KalmanEstimator(model), np.zeros((40, 2)), [0] + [None] * 39)
        ]

    assert statuses(1e-9) == statuses(1) == statuses(1e9) and statuses(1)[-1] == "diverged"


def test_a_silent_sensor_is_stale_beside_one_that_speaks_of_something_else():
    model, y = scenario(LEVELS).model, np.zeros((60, 2))
    y[20:50, 0] = np.nan
    estimates = feed(farstate.BufferedEstimator(model), y, [0] * 60)
    assert [(estimates[k].age, estimates[k].status) for k in (19, 29, 30, 50)] == [
        (0, "ok"),
        (10, "ok"),
        (11, "stale"),
        (0, "ok"),
    ]
    assert farstate.filter(model, y).status.tolist() == [each.status for each in estimates]
    assert np.flatnonzero(farstate.smooth(model, y).status == "stale").tolist() == [*range(30, 40)]
    twins = farstate.Model(A=1, C=[[1], [1]], Q=1, R=1)
    assert {*farstate.filter(twins, y).status} == {"ok"}


def test_a_slow_sensor_is_not_stale_for_having_a_quick_neighbour():
    run = Run(LEVELS + 'steps = 200\nsensor = [{ outputs = ["a"], trigger.every = 50 }, { outputs = ["b"] }]')
    assert {each.status for each in run.estimates["buffered"]} == {"ok"}
    assert max(each.age for each in run.estimates["buffered"]) == 49


def test_a_triggers_correction_is_its_own_sensors():
    run = Run((SCENARIOS / "two-sensors-trigger.toml").read_text())
    inside = [each["inside"] for each in run.estimators["buffered"]["by_state"].values()]
    assert inside == pytest.approx([0.95, 0.95], abs=0.025)
