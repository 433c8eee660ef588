"""Verdicts that an engineer would accept."""

from pathlib import Path

import pytest
from rich.console import Console

import farstate
from farstate import examples
from farstate.reports.run_view import summary_view
from tests.rigs.virtual import Run

pytestmark = pytest.mark.usefixtures("rough_design")
SCENARIOS = Path(__file__).parents[1] / "scenarios"
OVEN = {"A": 0.99, "B": 0.02, "drift": 0.2, "C": 1, "Q": 0.001, "R": 0.01, "x0": 100, "states": ["T"]}


def oven(link=None, **control):
    keys = {"kind": "lqr", "reference": {"T": 100}, "min": 0, "max": 100} | control
    return {"steps": 600, "model": OVEN, "control": keys, "channel": {"control": link or {}}}


def printed(summary):
    console = Console(width=200)
    with console.capture() as capture:
        console.print(summary_view("it", "virtual", summary))
    return capture.get()


@pytest.mark.parametrize("name", ["oven-sign", "oven-gain"])
def test_limits_do_not_make_a_bad_gain_stable(name):
    found = farstate.design(SCENARIOS / f"{name}.toml")
    assert found["stable"] is False and "A - B gain has spectral radius" in found["control"]["advice"]


@pytest.mark.parametrize("A", [0.99, 1.0, 1.001])
def test_a_sound_loop_with_limits_is_stable_about_its_set_point(A):
    found = farstate.design(oven(min=-200) | {"model": OVEN | {"A": A}})["control"]
    assert found["stable"] and "may escape its limits" in found["advice"]


def test_a_set_point_beyond_the_limits_is_not_called_stable():
    found = farstate.design(oven(max=39))["control"]
    assert found["stable"] is None and "needs u0 = 40" in found["advice"]
    assert farstate.design(oven(max=41))["control"]["warnings"] == []


@pytest.mark.parametrize(
    ("limit", "netem", "stable"), [(6, "", True), (3, "", False), (6, "loss 30%", False)]
)
def test_a_load_that_the_inputs_cannot_hold_is_unstable(limit, netem, stable):
    model = {
        "A": [[1, -0.1], [0, 1]],
        "B": [0.1, 0],
        "C": [1, 0],
        "Q": [1e-3, 1e-9],
        "R": 0.01,
        "x0": [0, 5],
        "P0": 1e-4,
    }
    found = farstate.design(
        oven({"netem": netem} if netem else {}, reference={"x0": 1}, min=-limit, max=limit) | {"model": model}
    )
    assert found["control"]["stable"] is stable and ("needs u0 = 5" in found["control"]["advice"]) != stable


def test_errors_that_are_mostly_one_long_outage_give_no_verdict_on_the_covariance():
    for seed in range(4):
        run = Run(
            f"seed = {seed}\nsteps = 500\nmodel = {{ A = 1, C = 1, Q = 1, R = 1 }}\nevent = "
            f"{{ at = 20, cut = true }}"
        )
        assert "too short to tell" in printed(run.summary)


@pytest.mark.parametrize("netem", ["loss 100%", "delay 5s"])
def test_a_loop_that_no_input_reaches_is_not_stable(netem):
    found = farstate.design(oven({"netem": netem}))["control"]
    assert found["stable"] is False and "no input arrives" in found["advice"]


def test_with_no_proof_it_leads_with_what_is_known():
    found = farstate.design(oven({"netem": "loss 20%"}, ack=False))["control"]
    assert found["stable"] is None and found["advice"].startswith("held for 500 simulated steps")


def test_what_a_shared_queue_drops_is_told_and_a_sensor_that_it_starves_is_named():
    shares = farstate.design(SCENARIOS / "shared-queue.toml")["link"]["queue_full"]
    assert [*shares.values()] == pytest.approx([1 / 3] * 3, abs=0.06)
    text = (SCENARIOS / "shared-queue.toml").read_text().replace("2000", "20")
    in_turn = text.replace('rate = "250kbit"', 'netem = "delay 1500ms"')
    for output, phase in zip("abc", (0, 0, 1), strict=True):
        in_turn = in_turn.replace(
            f'["{output}"]', f'["{output}"]\ntrigger = {{ every = 2, phase = {phase} }}'
        )
    assert any("starves sensor3" in warning for warning in Run(in_turn).warnings)
    assert Run(text.replace("limit = 2", "limit = 3")).warnings == []


def test_a_good_share_of_late_inputs_is_warned_of():
    link = {"delay": {"kind": "uniform", "max": 1.0}}
    (warning,) = farstate.run(oven(link) | {"deadline": 0.5}, virtual=True, predict=False).summary["warnings"]
    assert "inputs come too late" in warning
    assert farstate.design(oven(link) | {"deadline": 0.5})["control"]["late"] == pytest.approx(0.5, abs=0.02)


def test_a_state_without_noise_is_named_and_left_out_of_the_nees():
    summary = Run((SCENARIOS / "noiseless-state.toml").read_text(), SCENARIOS).summary
    assert 0.3 < summary["estimators"]["buffered"]["nees"] < 2 and "The NEES leaves out beam" in printed(
        summary
    )


def test_a_short_run_with_set_points_claims_no_more_than_it_shows():
    summary = farstate.run(examples.path("servo-bench"), virtual=True, predict=False).summary
    text, found = printed(summary), summary["estimators"]["buffered"]
    assert "too short to tell" in text and "±" not in text.partition("Control cost")[2]
    assert sum(each["rms"] ** 2 for each in found["by_state"].values()) == pytest.approx(found["mse"])
    assert all(f"{each['rms']:.4g}" in text for each in found["by_state"].values())
