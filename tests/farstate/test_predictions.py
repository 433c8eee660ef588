"""Scenarios that no closed form describes: their verdicts, and their errors by simulation."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import farstate
from benchmarks.predictions.judging import judge
from channel_emulator.sampling import sample_delays
from farstate.prediction.stability import Setting
from tests.rigs.virtual import Run, scenario

SCENARIOS = Path(__file__).parents[1] / "scenarios"


def case(name, **changes):
    found = tomllib.loads((SCENARIOS / f"{name}.toml").read_text())
    found.get("control", {}).update(changes)
    return found


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("control-late", "no input arrives in time for its step; horizon = 4"),
        ("control-rate", "no input arrives in time"),
        ("lqr-loss", '"lossy-lqr" gives the gain [1.317, 0.226], which holds it'),
        ("late-ack", "in a simulation the plant fell"),
        ("control-correlated", "a long outage goes on with a chance of 0.96"),
        ("retries-bursts", "buffered, which feeds it, is unstable"),
        ("two-sensors-bursts", "buffered, which feeds it, is unstable"),
    ],
)
def test_a_loop_that_falls_is_called_unstable_with_its_evidence(name, words):
    found = farstate.design(case(name))
    assert found["stable"] is found["control"]["stable"] is False and words in found["control"]["advice"]
    if name.endswith("bursts"):
        entry = found["estimators"]["buffered"]
        assert (
            "chance of 0.9 a step" in entry["advice"] and entry["predicted_mse"] is entry["bound_mse"] is None
        )


@pytest.mark.parametrize(
    ("name", "remedy"),
    [("control-late", {"horizon": 4}), ("lqr-loss", {"kind": "lossy-lqr"}), ("lqr-loss", {"horizon": 3})],
)
def test_the_remedy_holds_the_plant(name, remedy):
    summary = farstate.run(case(name, **remedy), virtual=True, steps=2000).summary
    assert summary["control"]["stable"] and summary["runaway"] is None


@pytest.mark.parametrize(("delay", "cost"), [("0ms", 4.12), ("6ms", 5.45), ("26ms", 10.32)])
def test_the_cost_of_late_inputs_is_the_known_one(delay, cost):
    late = case("control-late", horizon="auto")
    late["channel"]["control"]["delay"]["value"] = delay
    assert farstate.design(late)["control"]["predicted_cost"] == pytest.approx(cost, abs=0.005)


def test_a_constant_load_is_cancelled():
    loaded = case("load-state")
    loaded["model"] |= {"Q": [0, 0, 0], "R": 1e-12}
    result = farstate.run(loaded, virtual=True)
    assert result.summary["control"]["stable"]
    assert abs(result.truth[-1, 0]) < 1e-4 < 0.01 < abs(result.truth[-1, 2])


def test_a_run_whose_state_runs_away_fails_however_honest_its_estimator():
    with pytest.raises(farstate.RunError, match="ran away") as caught:
        farstate.run(case("control-correlated"), virtual=True, steps=4000)
    summary = caught.value.result.summary
    assert summary["runaway"] and summary["estimators"]["buffered"]["nees"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("name", "errors", "spread"),
    [
        ("smart-retries-verdict", {"smart": 5.61}, 0.07),
        ("rate-jitter", {"buffered": 8.74, "static-gain": 8.74}, 0.25),
        ("threshold-ack", {"smart": 6.84}, 0.07),
        ("bounded-threshold", {"bounded": 62.9}, 1.0),
    ],
)
def test_simulation_predicts_what_long_runs_have_shown(name, errors, spread):
    found = farstate.design(case(name))["estimators"]
    assert next(found[name]["stable"] for name in errors)
    for estimator, error in errors.items():
        entry = found[estimator]
        assert (entry["method"], entry["predicted_is_bound"]) == ("simulation", False)
        assert entry["predicted_mse"] == pytest.approx(
            error, abs=3 * np.hypot(spread, entry["predicted_mse_error"])
        )


def test_a_real_trace_is_predicted_from_its_own_course(real_data):
    traced = case("data-5g")
    traced["channel"]["data"]["trace"] = real_data / traced["channel"]["data"]["trace"]
    found = farstate.design(traced)
    assert found["estimators"]["buffered"]["predicted_mse"] == pytest.approx(8.398, abs=0.005)
    assert found["least_mse"] is found["estimators"]["buffered"]["bound_mse"] is None


@pytest.mark.parametrize("name", ["threshold-ack", "bounded-threshold"])
def test_claims_are_true_under_a_threshold(name):
    for entry in farstate.run(case(name), virtual=True, steps=8000).summary["estimators"].values():
        assert entry["claimed_mse"] == pytest.approx(
            entry["mse"], abs=0.03 * entry["mse"] + 3 * entry["mse_error"]
        )
        assert entry["nees"] == pytest.approx(1, abs=0.1)


def test_a_logs_own_gaps_count_as_missing_samples(write):
    log = write("log.csv", "step,y0\n" + "".join(f"{10 * row},0\n" for row in range(300)))
    sparse = {"model": {"A": 1, "C": 1, "Q": 0.01, "R": 0.1}, "sensor": {"source": log}}
    found, run = farstate.design(sparse), farstate.run(sparse, virtual=True)
    entry = found["estimators"]["buffered"]
    assert entry["predicted_mse"] == pytest.approx(run.estimates["buffered"].P.mean())
    assert entry["predicted_mse"] > 3 * found["ideal_mse"] and (entry["stable"], found["least_mse"]) == (
        True,
        None,
    )


def test_an_unstable_plant_on_a_trace_is_undecided_and_its_longest_outage_is_given(write):
    trace = write("t.csv", "n,delay_ms\n" + "0,1\n" * 200 + "0,\n" * 20 + "0,1\n" * 200)
    entry = farstate.design({"model": {"preset": "pendulum"}, "channel": {"data": {"trace": trace}}})[
        "estimators"
    ]["buffered"]
    assert (
        entry["stable"] is None and f"of 20 steps, lets the error grow {1.2**20:.3g} times" in entry["advice"]
    )


def test_the_persistence_of_correlated_delays_is_that_of_the_emulators_own_outages():
    link = 'channel.data.delay = { kind = "lognormal", median = "5ms", sigma = 0.5, correlation = 0.7 }'
    (route,) = Setting(scenario(f'model.preset = "motor"\n{link}')).routes
    late = sample_delays(route.settings, route.timing, 50) > 0
    runs = np.lib.stride_tricks.sliding_window_view(late, 6).cumprod(axis=1).sum(axis=0)
    assert route.outages(0).low == pytest.approx(runs[-1] / runs[-2], abs=0.02)


def test_a_prediction_does_not_depend_on_the_runs_seed_and_is_no_copy_of_it():
    text = 'steps = 600\nmodel.preset = "motor"\nchannel.data.netem = "loss 30% duplicate 5%"'
    one, other = (Run(f"seed = {seed}\n{text}", simulate=True).estimators["buffered"] for seed in (1, 2))
    assert one["predicted_mse"] == other["predicted_mse"] != one["claimed_mse"] != other["claimed_mse"]


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_a_slice_of_the_drawn_scenarios(seed):
    for row in judge(seed, 4000):
        assert False not in (row.prediction_holds, row.claim_holds, row.bound_holds), row.label
        assert not row.stable or (row.predicted and not row.diverged), row.label
