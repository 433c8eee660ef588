import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.rigs.plants import assert_mean, nees, squared_errors
from tests.rigs.virtual import Run

MOTOR = '[model]\npreset = "motor"\n'
ROUGH = '[channel.data]\nnetem = "loss gemodel 5% 40% delay 60ms 60ms duplicate 5% corrupt 5%"\n'
UWB = """
[model]
preset = "constant-velocity"
[sensor]
source = "sensors/uwb.csv"
time = "timestamp"
truth = "sensors/uwb_truth.csv"
[[estimator]]
max_delay = 20
[[estimator]]
kind = "kalman"
"""


def test_every_datagram_is_accounted_for():
    run = Run(f"steps = 1000\n{MOTOR}{ROUGH}[estimator]\nmax_delay = 8")
    link, estimator = run.links["data"], run.estimators["buffered"]
    assert link["sent"] == 1000
    assert link["sent"] + link["duplicated"] == link["dropped"] + link["delivered"]
    assert link["delivered"] == estimator["used"] + sum(estimator["rejected"].values())
    assert set(estimator["rejected"]) == {"too_late", "duplicate", "corrupt", "after_end"}


def test_the_summary_scores_what_was_published():
    run = Run(f"steps = 4000\n{MOTOR}{ROUGH}")
    estimates, scores = run.estimates["buffered"], run.estimators["buffered"]
    assert scores["mse"] == pytest.approx(squared_errors(estimates, run.states).mean())
    assert scores["nees"] == pytest.approx(nees(estimates, run.states).mean())
    assert scores["mean_trace"] == pytest.approx(np.mean([estimate.P.trace() for estimate in estimates]))
    assert scores["nis"] == pytest.approx(1, abs=0.1)
    assert_mean(nees(estimates, run.states), 1)


def test_a_seed_repeats_and_the_link_does_not_disturb_the_plant():
    first, again, clean, other = (
        Run(f"seed = {seed}\nsteps = 100\n{MOTOR}{link}")
        for seed, link in ((1, ROUGH), (1, ROUGH), (1, ""), (2, ROUGH))
    )
    assert first.summary == again.summary
    assert_array_equal(first.states, clean.states)
    assert first.estimators != other.estimators


def test_inputs_in_a_log_are_known_to_the_estimator(write, tmp_path):
    write("log.csv", "y0,u0\n,2\n,-1\n,0\n")
    run = Run('[model]\nA = 1\nB = 3\nC = 1\nQ = 1\nR = 1\n[sensor]\nsource = "log.csv"', tmp_path)
    assert [estimate.x[0] for estimate in run.estimates["buffered"]] == [0, 6, 3]


def test_feedback_over_lossy_links_holds_an_unstable_plant():
    run = Run("""
        steps = 4000
        model = { preset = "pendulum", B = [1, 0] }
        control = { gain = [[1.2, 0.1]] }
        channel = { data.netem = "loss 10%", control.netem = "loss 20%" }
    """)
    assert run.failures == []
    assert run.links["control"]["dropped"] == pytest.approx(800, abs=100)
    assert_mean(nees(run.estimates["buffered"], run.states), 1)


def test_the_real_uwb_log_on_a_perfect_link_gives_the_known_answer(real_data):
    run = Run(UWB, real_data)
    assert run.summary["steps"] == 1819
    assert run.estimators["kalman"]["rms"] == pytest.approx(0.82865, abs=1e-5)
    assert_allclose(run.estimates["kalman"][-1].x, [0.119170, -4.245819, 0.032901, 0.002898], atol=1e-6)


def test_the_real_uwb_log_through_real_5g_delays_gives_the_known_answer(real_data):
    run = Run(UWB + '[channel.data]\ntrace = "links/5g_vehicle.txt"', real_data)
    assert [entry["rms"] for entry in run.estimators.values()] == pytest.approx([1.503, 3.215], abs=1e-3)
