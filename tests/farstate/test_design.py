import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from farstate import Model, NackEstimator, examples
from farstate.following.watcher import Watcher
from farstate.prediction.design import design
from farstate.prediction.verdicts import verdicts
from tests.rigs.plants import RAMP, assert_mean, nees, squared_errors
from tests.rigs.processes import farstate, summary_of
from tests.rigs.virtual import Run, scenario

pytestmark = pytest.mark.usefixtures("rough_curves")

MOTOR, PENDULUM, TWO_POLE = (f'model.preset = "{name}"\n' for name in ("motor", "pendulum", "two-pole"))
ON_THE_RAMP = f"channel.data.arrival = {RAMP}\n"
SMART = 'sensor.send = "estimate"\n'
BURSTS = 'channel.data.netem = "loss gemodel 20% 30% delay 15ms 15ms"\n'
THRESHOLD = 'sensor.trigger = { kind = "threshold", level = 9, max_silence = 2 }\n'
TURNING = "model = { A = [[0, -1], [1, 0]], C = [1, 0], Q = 1, R = 1 }\nsensor.trigger.every = 2\n"
STATIC = 'estimator = { kind = "static-gain", max_delay = 3 }\n'


def lost(share):
    return f'channel.data.netem = "loss {share}%"\n'


def only(text):
    (entry,) = design(scenario(text))["estimators"].values()
    return entry


def test_the_pendulum_on_the_ramp_link_gives_the_reference_design(write):
    path = write("s.toml", PENDULUM + ON_THE_RAMP + 'estimator = { kind = "static-gain", max_delay = 15 }')
    report = summary_of("design", path)
    entry = report["estimators"]["static-gain"]
    assert report["ideal_prior_trace"] == pytest.approx(3.523827, abs=1e-6)
    assert [report["critical"][key] for key in ("static_gain", "smart", "markov_recover")] == pytest.approx(
        [11 / 36] * 3
    )
    assert (entry["stable"], entry["min_max_delay"], entry["assumes"]) == (True, 7, [])
    assert (entry["predicted_mse"], entry["predicted_prior_trace"]) == pytest.approx(
        (20.398472, 28.802212), abs=1e-6
    )
    assert_allclose(entry["gains"][1], [[0.925692], [0.106122]], atol=1e-6)
    curve = {point["max_delay"]: point["predicted_prior_trace"] for point in entry["error_by_max_delay"]}
    assert [curve[delay] for delay in (6, 7, 10)] == pytest.approx([None, 66.611238, 31.256188], abs=1e-6)


def test_the_motor_on_the_ramp_link_needs_a_buffer_of_one():
    assert only(MOTOR + ON_THE_RAMP + STATIC)["min_max_delay"] == 1


@pytest.mark.parametrize(("rate", "gap"), [(8, 271.192), (12, 46.829)])
def test_a_poisson_smart_sensor_has_the_reference_error(rate, gap):
    entry = only(TWO_POLE + SMART + f'sensor.trigger = {{ kind = "poisson", rate = {rate} }}')
    assert entry["predicted_mse"] - 31.400681 == pytest.approx(gap, abs=1e-3)


def test_at_the_edge_of_stability_the_error_is_still_the_closed_form():
    text = "model = { A = 1.25, C = 1, Q = 1, R = 0 }\n" + SMART + lost(63.999)
    entry = verdicts(scenario(text), None).estimators["smart"]
    assert entry["predicted_mse"] == pytest.approx(0.63999 / (1 - 0.63999 * 1.25**2), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "stable", "advice"),
    [
        (PENDULUM + ON_THE_RAMP + STATIC, False, "unstable: max_delay must be at least 7"),
        (PENDULUM + ON_THE_RAMP + "estimator.max_delay = 6", False, "unstable: max_delay must be at least 7"),
        (PENDULUM + ON_THE_RAMP + 'estimator.kind = "kalman"', False, '"buffered" with max_delay >= 7'),
        (PENDULUM + ON_THE_RAMP + 'estimator.kind = "stationary"', False, "too many packets are late"),
        (PENDULUM + lost(70), False, "needs more than 30.6% of the packets, and 30.0% arrive"),
        (PENDULUM + 'channel.data.rate = "2kbit"', False, "to a link that carries 2,000; raise the rate"),
        (TURNING + 'estimator.kind = "stationary"', False, "do not survive these gaps"),
        (PENDULUM + STATIC + "sensor.trigger.every = 4", True, "stable"),
        (PENDULUM + 'estimator.kind = "stationary"\nsensor.trigger.every = 4', True, "stable"),
        (MOTOR + "model.Q = 0\n" + STATIC, False, "add noise to Q"),
        (MOTOR + "model.Q = 0", True, "stable"),
        (PENDULUM + SMART + lost(50) + THRESHOLD, None, "set max_silence to at most 1"),
        (MOTOR + lost(100), False, "no packet arrives"),
        (PENDULUM + 'channel.data.netem = "loss gemodel 1% 30%"', False, "must be above 0.3056, not 0.3"),
        (PENDULUM + 'channel.data.netem = "loss gemodel 90% 31%"', True, "stable"),
        (TWO_POLE + lost(60) + STATIC, False, 'over 47.1% of the samples, and get 40.0%; kind = "buffered"'),
        (TWO_POLE + lost(60), True, "stable"),
        (TWO_POLE + SMART + 'sensor.trigger = { kind = "poisson", rate = 4 }', False, "above 4.463 a second"),
        (TWO_POLE + SMART + lost(20) + "sensor.trigger.every = 5", False, "every must be at most 3"),
        (
            TWO_POLE + SMART + lost(20) + 'sensor.trigger = { kind = "threshold", level = 9 }',
            None,
            "ack = true",
        ),
        (
            TWO_POLE
            + SMART
            + lost(20)
            + 'sensor.ack = true\nsensor.trigger = { kind = "threshold", level = 9 }',
            True,
            "stable",
        ),
        (
            PENDULUM + "model.C = [0, 1]",
            False,
            "undetectable, since no output shows the mode 1.2 of A (in x0)",
        ),
        ('model.preset = "constant-velocity"\nsensor.outputs = ["x"]', False, "modes 1, 1 of A (in y, vy)"),
        ("model = { A = [[2, 0], [0, -2]], C = [1, 1], Q = 1, R = 1 }\n" + lost(15), None, "window = 2"),
    ],
)
@pytest.mark.usefixtures("rough_design")
def test_a_verdict_comes_with_its_remedy(text, stable, advice):
    report = design(scenario(text))
    (entry,) = json.loads(json.dumps(report, allow_nan=False))["estimators"].values()
    assert entry["stable"] is stable
    assert advice in entry["advice"]


@pytest.mark.parametrize(
    "text",
    [
        BURSTS + STATIC,
        BURSTS + STATIC + "sensor.window = 3",
        BURSTS + STATIC + "sensor = { window = 2, trigger.every = 3 }",
        BURSTS + STATIC + 'channel.data.per = "step"\nsensor.trigger = { kind = "poisson", rate = 70 }',
        BURSTS + 'estimator.kind = "stationary"\nsensor.trigger.every = 2',
        lost(20) + 'channel.data.rate = "80kbit"\n' + STATIC,
        BURSTS + SMART + 'sensor.trigger = { kind = "poisson", rate = 40 }',
        BURSTS + SMART + 'channel.data.per = "step"\nsensor.trigger.every = 3',
    ],
)
def test_an_exact_prediction_is_met_by_a_run_whose_covariance_is_honest(text):
    run = Run("steps = 5000\n" + MOTOR + text)
    ((name, entry),) = run.estimators.items()
    assert not entry["predicted_is_bound"]
    assert_mean([estimate.P.trace() for estimate in run.estimates[name]], entry["predicted_mse"])
    assert_mean(nees(run.estimates[name], run.states), 1)


@pytest.mark.parametrize("kind", ["buffered", "bounded"])
@pytest.mark.usefixtures("rough_design")
def test_a_bound_lies_a_little_above_the_run_and_the_floor_below_it(kind):
    text = f'steps = 5000\n{MOTOR}{BURSTS}sensor.window = 8\nestimator.kind = "{kind}"'
    report, run = design(scenario(text)), Run(text)
    floor, bound = report["least_mse"], report["estimators"][kind]["bound_mse"]
    measured = np.mean([estimate.P.trace() for estimate in run.estimates[kind]])
    assert 0.97 * floor < measured < 1.03 * bound < 1.25 * floor


def test_nack_lies_between_its_bounds_where_inputs_are_lost_independently():
    text = examples.path("no-ack").read_text().partition("[[estimator]]")[0].replace("500", "4000")
    text = (
        text.replace("fail = 0.1, recover = 0.2", "fail = 0.4, recover = 0.6") + '[estimator]\nkind = "nack"'
    )
    entry, run = only(text), Run(text)
    bounds = entry["nack_bounds"]
    assert bounds["upper_holds"]
    assert_mean(squared_errors(run.estimates["nack"], run.states), run.estimators["nack"]["mean_trace"])
    assert_mean([estimate.P.trace() for estimate in run.estimates["nack"]], entry["predicted_mse"])
    assert bounds["lower"] < bounds["with_ack"] < entry["predicted_mse"] < bounds["upper"]


def test_bursts_of_lost_inputs_break_the_white_bound_and_not_the_one_that_is_reported():
    entry = only("""
        model = { A = 0.5, B = 1, C = 1, Q = 0, R = 1, P0 = 0 }
        control = { constant = [1], ack = false }
        channel = { data.netem = "loss 100%", control.netem = "loss gemodel 10% 10%" }
        estimator.kind = "nack"
    """)
    exact = NackEstimator(Model(A=0.5, B=1, C=1, Q=0, R=1, P0=0), 0.1, 0.1, "exact")
    for step in range(15):
        exact.command(step, 1.0)
    variance = exact.estimate(15).P.item()
    assert (entry["nack_bounds"]["upper"], entry["nack_bounds"]["upper_holds"]) == (
        pytest.approx(1 / 3),
        False,
    )
    assert variance == pytest.approx(7 / 9, abs=1e-3)
    assert entry["predicted_mse"] == pytest.approx(7 / 9, abs=3 * entry["predicted_mse_error"])


@pytest.mark.usefixtures("rough_design")
def test_the_bound_and_probability_questions_are_answered_all_three_ways():
    entry = only(
        "model = { A = 1.3, C = 1, Q = 0.5, R = 1 }\n"
        + lost(25)
        + 'estimator = { kind = "bounded", bound = 6.25, probability = 0.99 }'
    )
    assert entry["bound_trace"] == pytest.approx(2.19)
    assert [entry["probability_for_bound"][end] for end in ("low", "high")] == pytest.approx(
        [0.9375, 0.984375]
    )
    assert entry["bound_for_probability"]["bound_trace"] == pytest.approx(
        ((2.19 * 1.69 + 0.5) * 1.69 + 0.5) * 1.69 + 0.5
    )
    assert entry["link_for_both"]["max_loss"] == pytest.approx(0.1)


def test_gains_that_are_designed_for_another_link_are_named():
    assert "bursts" in only(MOTOR + BURSTS + STATIC)["assumes"][0]


def test_an_unobservable_but_detectable_model_is_named_and_stable(write):
    output = farstate(
        "design", write("s.toml", "model = { A = [[1, 0], [0, 0.5]], C = [1, 0], Q = 1, R = 1 }")
    ).stdout
    assert "unobservable, but detectable: no output shows the mode 0.5" in " ".join(output.split())
    assert "buffered: stable" in output


def test_run_warns_of_an_unstable_estimator_or_controller_and_goes_on():
    loop = 'model.B = [1, 0]\ncontrol.kind = "lqr"\nchannel.control.netem = "loss 75%"\n'
    run = Run("steps = 20\n" + PENDULUM + ON_THE_RAMP + loop + STATIC)
    assert run.warnings[:2] == [
        "static-gain is unstable: max_delay must be at least 7",
        "the controller is unstable: a long outage goes on with a chance of 0.75 a step, and the error's "
        "square grows by 1.44, so the rare long ones make its mean unbounded",
    ]
    assert run.summary["steps"] == 20


def test_feedback_without_acknowledgements_is_not_called_stable():
    text = "steps = 5\nmodel = { A = 1.2, B = 1, C = 1, Q = 1, R = 1 }\ncontrol.gain = 1.2\n" + lost(60)
    text += 'channel.control.netem = "loss 60%"\n'
    assert design(scenario(text))["control"]["stable"] is True
    assert design(scenario(text + "control.ack = false"))["control"]["stable"] is not True
    warnings = []
    Watcher(scenario(text + "control.ack = false"), None, warnings.append, ["estimator"]).predict()
    assert "set ack = true" in warnings[0]


def test_a_limit_that_bites_is_simulated_and_no_floor_is_claimed_with_correlated_noise():
    crowded, free = (only(MOTOR + f'channel.data.netem = "delay 50ms limit {most}"') for most in (1, 99))
    assert (crowded["method"], free["method"]) == ("simulation", "formula")
    assert crowded["predicted_mse"] > 1.2 * free["predicted_mse"]
    assert design(scenario(MOTOR + "model.N = [0.2, 0]"))["least_mse"] is None
