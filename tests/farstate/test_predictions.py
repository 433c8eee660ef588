"""Scenarios that no closed form describes: their verdicts, and their errors by simulation."""

import functools
import tomllib
from pathlib import Path

import numpy as np
import pytest

import farstate
from benchmarks.predictions.judging import judge
from channel_emulator.link import Link
from channel_emulator.sampling import never_queues, one_by_one, sample_delays
from farstate import examples
from farstate.assembly.rehearsal import Rehearsal
from farstate.prediction.simulation import Effort
from farstate.prediction.stability import Setting
from farstate.prediction.verdicts import verdicts
from farstate.scenario.scenario import load_scenario
from runtime.clocks.steps import StepGrid
from tests.rigs.processes import summary_of
from tests.rigs.virtual import Run, scenario

pytestmark = pytest.mark.usefixtures("rough_curves")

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
    result = farstate.run(loaded, virtual=True, predict=False)
    assert result.summary["control"]["stable"]
    assert abs(result.truth[-1, 0]) < 1e-4 < 0.01 < abs(result.truth[-1, 2])


def test_a_run_whose_state_runs_away_fails_however_honest_its_estimator():
    with pytest.raises(farstate.RunError, match="ran away") as caught:
        farstate.run(case("control-correlated"), virtual=True, steps=4000, predict=False)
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
    for entry in (
        farstate.run(case(name), virtual=True, steps=8000, predict=False).summary["estimators"].values()
    ):
        assert entry["claimed_mse"] == pytest.approx(
            entry["mse"], abs=0.03 * entry["mse"] + 3 * entry["mse_error"]
        )
        assert entry["nees"] == pytest.approx(1, abs=0.1)


def test_a_logs_own_gaps_count_as_missing_samples(write):
    log = write("log.csv", "step,y0\n" + "".join(f"{10 * row},0\n" for row in range(300)))
    sparse = {"model": {"A": 1, "C": 1, "Q": 0.01, "R": 0.1}, "sensor": {"source": log}}
    found, run = farstate.design(sparse), farstate.run(sparse, virtual=True, predict=False)
    entry = found["estimators"]["buffered"]
    assert entry["predicted_mse"] == pytest.approx(run.estimates["buffered"].P.mean())
    assert entry["predicted_mse"] > 3 * found["ideal_mse"] and (entry["stable"], found["least_mse"]) == (
        True,
        None,
    )


@pytest.mark.usefixtures("rough_design")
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
def test_a_slice_of_the_drawn_scenarios(seed, monkeypatch):
    # The predictions that are judged are those of `design`.
    monkeypatch.setattr(farstate, "run", functools.partial(farstate.run, predict=False))
    for row in judge(seed, 4000):
        assert False not in (row.prediction_holds, row.claim_holds, row.bound_holds), row.label
        assert not row.stable or (row.predicted and not row.diverged), row.label


LINKS = [
    'netem = "loss gemodel 5% 40% delay 20ms 15ms corrupt 5%"',
    'arrival = [0.1, 0.5, 0.8], per = "step", loss = { kind = "markov", fail = 0.1, recover = 0.3 }',
    'delay = { kind = "lognormal", median = "9ms", sigma = 0.5, correlation = 0.7 }',
    'trace = { path = "t.csv", start = "random" }',
]
TRACE = "n,delay_ms\n0,5\n0,\n0,35\n0,12\n0,0\n"


@pytest.mark.parametrize("link", LINKS)
def test_a_link_sampled_at_once_meets_the_fates_of_single_packets(link, write):
    given = scenario(f'model.preset = "motor"\nchannel.data = {{ {link} }}', write("t.csv", TRACE).parent)
    settings, timing = given.link_settings("data"), given.timing("data")
    quick, slow = (Link("a", settings, 3, timing, 0) for _ in range(2))
    assert never_queues(settings, timing)
    found = [*quick.transits(range(700)), *quick.transits(range(700, 2000))]
    assert found == one_by_one(slow, StepGrid(timing.dt), 50, 2000).tolist()


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "rest",
    [
        'estimator = [{}, { kind = "kalman" }, { kind = "static-gain" }]',
        'estimator = [{ kind = "kalman" }, { max_delay = 1 }]',
        'sensor = { window = 3, trigger.every = 2 }\nestimator = [{}, { kind = "bounded" }]',
        'sensor = { send = "estimate", trigger = { kind = "poisson", rate = 40 } }',
        'model.C = [[1, 0], [0, 1]]\nmodel.P0 = "unknown"\n'
        'sensor = [{ outputs = ["y0"] }, { outputs = ["y1"] }]',
    ],
)
def test_a_rehearsal_without_nodes_gives_the_covariances_that_the_nodes_do(link, rest, write):
    text = f'model.preset = "motor"\nchannel.data = {{ {link} }}\n{rest}'
    given = scenario(text, write("t.csv", TRACE).parent)
    quick, slow = (Rehearsal(given, "quiet", 200, 20) for _ in range(2))
    assert quick.skips_nodes
    slow.skips_nodes = False
    one, other = next(quick.blocks()), next(slow.blocks())
    for name in given.estimators:
        assert one.claims[name] == pytest.approx(other.claims[name], rel=1e-12)


LOSSY = {"steps": 300, "model": {"preset": "motor"}, "channel": {"data": {"netem": "loss 80%"}}}


def test_a_finer_precision_is_reached_and_agrees_with_the_default():
    usual, fine = (farstate.design(LOSSY, precision=p)["estimators"]["buffered"] for p in (None, 0.003))
    assert fine["predicted_mse_error"] / fine["predicted_mse"] <= 0.003
    assert 0.003 < usual["predicted_mse_error"] / usual["predicted_mse"] <= 0.015
    assert fine["predicted_mse"] == pytest.approx(
        usual["predicted_mse"], abs=4 * usual["predicted_mse_error"]
    )
    for wrong in (0.0, 5.0, float("nan"), "1%"):
        with pytest.raises(farstate.InputError, match="precision: expected a share"):
            farstate.design(LOSSY, precision=wrong)


def test_the_command_takes_a_precision(write):
    path = write("s.toml", 'steps = 300\nmodel.preset = "motor"\nchannel.data.netem = "loss 80%"')
    found = summary_of("design", path, "--precision", 0.003)["estimators"]["buffered"]
    assert 0 < found["predicted_mse_error"] / found["predicted_mse"] <= 0.003


def test_without_predicting_a_run_is_the_same_and_keeps_what_a_formula_gives():
    given = LOSSY | {"estimator": [{}, {"kind": "static-gain"}]}
    usual, quick = (farstate.run(given, True, predict=p).summary["estimators"] for p in (True, False))
    assert (
        quick["static-gain"] == usual["static-gain"] and quick["buffered"]["mse"] == usual["buffered"]["mse"]
    )
    assert (usual["buffered"]["method"], quick["buffered"]["method"]) == ("simulation", "formula")
    assert quick["buffered"]["predicted_is_bound"]
    experiment = {"runs": 2, "scenario": given, "variant": [{"name": "only"}]}
    rows = farstate.compare(experiment, workers=1, predict=False)["results"]
    assert [row["method"] for row in rows] == ["formula"] * 2


def test_a_prediction_that_is_too_rough_is_left_out():
    summary = farstate.run(examples.path("servo-bench"), virtual=True).summary
    entry = summary["estimators"]["buffered"]
    assert entry["predicted_mse"] is summary["control"]["predicted_cost"] is None
    assert "to within 25%" in " ".join(entry["assumes"])
    assert not any("undecided" in warning for warning in summary["warnings"])


STALLS = {"kind": "quantiles", "shares": [0, 0.9999, 0.99991, 1], "values": [0, 0.001, 2, 3]}


@pytest.mark.parametrize(
    ("model", "link", "words"),
    [
        (
            {},
            {"loss": {"kind": "markov", "fail": 1e-5, "recover": 0.002}, "duplicate": 0.01},
            "too few outages",
        ),
        ({"Q": 0.01, "jumps": {"rate": 0.01, "variance": 1e4}}, {"netem": "loss 30%"}, "too few jumps"),
        ({}, {"rate": "1mbit", "delay": STALLS}, "too few long stalls"),
        ({}, {"delay": {"kind": "lognormal", "median": 0.01, "sigma": 1, "correlation": 0.9999}}, "spells"),
        (
            {"A": 1.02},
            {"loss": {"kind": "markov", "fail": 0.001, "recover": 0.05}, "duplicate": 0.01},
            "too few long outages",
        ),
        ({"Q": 1e-10}, {"netem": "loss 90%"}, "to settle"),
        ({}, {"rate": 60750, "limit": 50}, "to settle"),
    ],
)
def test_a_simulation_that_is_too_short_for_the_scenario_gives_no_figure(model, link, words):
    plant = {"dt": 0.01, "A": 1, "C": 1, "Q": 1, "R": 1} | model
    loaded = load_scenario({"model": plant, "channel": {"data": link}, "estimator": {"max_delay": 100}})
    verdict = verdicts(loaded, Effort(10, 10_000)).estimators["buffered"]
    assert verdict["method"] != "simulation" and words in " ".join(verdict["assumes"])


@pytest.mark.usefixtures("rough_curves")
@pytest.mark.parametrize(("A", "every", "netem"), [(1.3, 1, "loss 55%"), (0.99, 5000, "loss 20%")])
def test_no_prediction_is_far_outside_what_theory_allows(A, every, netem):
    model, sensor = {"dt": 0.01, "A": A, "C": 1, "Q": 1, "R": 1}, {"trigger": {"every": every}}
    found = farstate.design({"model": model, "sensor": sensor, "channel": {"data": {"netem": netem}}})
    verdict = found["estimators"]["buffered"]
    margin = 3 * (verdict["predicted_mse_error"] or 0) + 0.002 * verdict["predicted_mse"]
    assert found["least_mse"] - margin <= verdict["predicted_mse"] <= verdict["bound_mse"] + margin


def test_a_cheap_estimator_beside_another_leaves_its_prediction_as_precise():
    sensor = {"ack": True, "retries": 2}
    both = {"model": {"preset": "motor"}, "sensor": sensor, "channel": {"data": {"netem": "loss 30%"}}}
    errors = [
        verdicts(load_scenario(both | {"estimator": estimators}), Effort(0.5)).estimators["buffered"][
            "predicted_mse_error"
        ]
        for estimators in ([{"kind": "buffered"}], [{"kind": "buffered"}, {"kind": "stationary"}])
    ]
    assert 0 < errors[1] < 1.3 * errors[0]


def test_a_slow_state_that_is_still_growing_is_not_hidden_by_a_quick_one(rough_curves):
    model = {"A": [[0.5, 0], [0, 1]], "C": [[1, 0], [0, 1]], "Q": [1, 1e-6], "R": 1}
    sensors = [{"outputs": ["y0"], "channel": {"data": {"netem": "loss 20%"}}}]
    sensors.append({"outputs": ["y1"], "trigger": {"every": 600}})
    found = farstate.design({"model": model, "sensor": sensors})["estimators"]["buffered"]
    # Half way between two readings of a random walk, whose variance grows by q from one to the next.
    q = 600 * 1e-6
    assert found["predicted_by_state"]["x1"] == pytest.approx((q * q / 4 + q) ** 0.5, rel=0.15)


def test_rare_outages_of_the_control_link_leave_the_cost_out(rough_curves):
    model, loss = {"A": 1, "B": 1, "C": 1, "Q": 1, "R": 1}, {"kind": "markov", "fail": 2e-5, "recover": 0.005}
    document = {"model": model, "control": {"kind": "lqr"}, "channel": {"control": {"loss": loss}}}
    found = farstate.design(document)["control"]
    assert found["predicted_cost"] is None and "too few outages" in found["assumes"][0]
