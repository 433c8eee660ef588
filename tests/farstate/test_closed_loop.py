import numpy as np
import pytest
from numpy.testing import assert_allclose

from farstate import examples
from runtime.errors import InputError
from runtime.theory.lqr import lqr
from tests.rigs.plants import assert_mean, nees, preset
from tests.rigs.virtual import Run

INTEGRATOR = "steps = 5\nmodel = { A = 1, B = 1, C = 1, Q = 0, R = 1, P0 = 0, dt = 0.01 }\n"
SIDE_BY_SIDE = """
steps = 600
model = { A = [[0.98, 0], [0, 0.9]], B = [-3, 3], C = [[1, 1], [0, 1]], Q = 0.2, R = 4, dt = 0.01 }
estimator = [{ kind = "nack" }, { kind = "buffered" }]
control.constant = [1]
channel.data.netem = "loss 30% delay 10ms 10ms"
channel.control.netem = "loss gemodel 10% 20%"
"""


def test_lqr_is_the_limit_of_dynamic_programming():
    model, W, U = preset("pendubot"), np.diag([5.0, 1, 1, 1]), np.array([[2.0]])
    cost = W
    for _ in range(20_000):
        gain = np.linalg.solve(U + model.B.T @ cost @ model.B, model.B.T @ cost @ model.A)
        closed = model.A - model.B @ gain
        cost = W + gain.T @ U @ gain + closed.T @ cost @ closed
    assert_allclose(lqr(model.A, model.B, W, U), gain, rtol=1e-7)


def test_lqr_names_a_plant_that_no_gain_can_hold():
    with pytest.raises(InputError, match="B does not reach"):
        lqr(np.diag([1.2, 0.8]), np.array([[0.0], [1]]), np.eye(2), np.eye(1))


def test_the_pendubot_balances_over_lossy_links_and_falls_without_control():
    text = examples.path("pendubot").read_text()
    held = Run(text.replace("steps = 1000", "steps = 3000"))
    assert (held.failures, held.warnings) == ([], [])
    assert np.abs(held.states).max() < 100
    for name in held.estimates:
        assert_mean(nees(held.estimates[name], held.states), 1)
    assert "unstable" in Run(text.replace("p = 0.1", "p = 1.0")).failures[0]


@pytest.mark.parametrize(("delay", "states"), [("5ms", [0, 2, 4, 6, 8]), ("5.1ms", [0] * 5)])
def test_an_input_is_applied_only_if_it_arrives_before_the_next_step(delay, states):
    run = Run(INTEGRATOR + f'control.constant = [2]\nchannel.control.netem = "delay {delay}"')
    assert np.ravel(run.states).tolist() == [e.x[0] for e in run.estimates["buffered"]] == states


def test_a_table_gives_the_input_of_each_step(write, tmp_path):
    write("inputs.csv", "u0\n1\n-3\n10\n")
    assert np.ravel(Run(INTEGRATOR + 'control.source = "inputs.csv"', tmp_path).states).tolist() == [
        0,
        1,
        -2,
        8,
        18,
    ]


def test_with_prompt_acknowledgements_nack_is_the_buffered_estimator():
    estimates = Run(SIDE_BY_SIDE).estimates
    assert_allclose([e.x for e in estimates["nack"]], [e.x for e in estimates["buffered"]], atol=1e-9)


def test_one_acknowledgement_repairs_all_that_were_lost_before_it(write, tmp_path):
    write("acks.csv", "n,delay_ms\n" + "0,\n" * 7 + "0,0\n")
    seldom = Run(SIDE_BY_SIDE + 'channel.control_ack.trace = "acks.csv"', tmp_path).estimates["nack"]
    always = Run(SIDE_BY_SIDE).estimates["nack"]
    assert_allclose([e.x for e in seldom[::8]], [e.x for e in always[::8]], atol=1e-9)
    assert np.mean([e.P.trace() for e in seldom[7::8]]) > 2 * np.mean([e.P.trace() for e in always[7::8]])


def test_nack_stays_honest_when_acknowledgements_are_late_and_lost():
    run = Run(SIDE_BY_SIDE.replace("600", "3000") + 'channel.control_ack.netem = "loss 40% delay 20ms 15ms"')
    assert_mean(nees(run.estimates["nack"], run.states), 1)
    assert run.estimators["nack"]["mse"] < run.estimators["buffered"]["mse"]


def test_inputs_that_are_always_late_are_warned_of_once():
    run = Run(INTEGRATOR.replace("5", "60") + 'control.constant = 1\nchannel.control.netem = "delay 7ms"')
    assert ["too late to be applied" in warning for warning in run.warnings] == [True]
