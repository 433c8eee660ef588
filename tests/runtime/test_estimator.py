"""The calling convention and the delay buffer that all estimators share."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from farstate import BufferedEstimator, InputError, Model
from tests.rigs.plants import preset

pytestmark = pytest.mark.usefixtures("both_kernels")

PLANE = Model(A=np.eye(2), B=[1, 0], C=np.eye(2), Q=0.1, R=1)


def after(packets, step, model=PLANE, **options):
    estimator = BufferedEstimator(model, **options)
    for packet in packets:
        estimator.receive(*packet)
    return estimator, estimator.estimate(step)


def test_order_and_duplicates_make_no_difference():
    y = {5: [1, 2], 6: [3, 1], 7: [0, 4]}
    shuffled, estimate = after([(k, y[k]) for k in (5, 7, 6, 6)], 7)
    assert_array_equal(estimate.x, after(y.items(), 7)[1].x)
    assert (shuffled.used, shuffled.rejected) == (3, {"duplicate": 1})


def test_max_delay_is_the_longest_delay_that_is_used():
    estimator = BufferedEstimator(PLANE, max_delay=3)
    estimator.estimate(9)
    assert [estimator.receive(k, [1, 1]) for k in (6, 7)] == ["too_late", "used"]


def test_a_sample_from_the_far_future_is_refused_and_changes_nothing():
    estimator, estimate = after([(0, [1, 1]), (10**12, [9, 9])], 3)
    assert estimator.rejected == {"too_early": 1}
    assert_array_equal(estimate.x, after([(0, [1, 1])], 3)[1].x)


def test_samples_may_be_given_long_before_their_step():
    readings = list(enumerate(np.random.default_rng(0).normal(size=(100, 2))))
    estimator, early = after(readings, 40, max_delay=2)
    assert_array_equal(early.x, after(readings[:41], 40)[1].x)
    assert_array_equal(estimator.estimate(99).x, after(readings, 99, max_delay=200)[1].x)


def test_status_goes_from_waiting_to_ok_to_stale():
    estimator = BufferedEstimator(PLANE, stale_after=2)
    seen = []
    for step in range(6):
        if step == 2:
            estimator.receive(1, [0, 0])
        estimate = estimator.estimate(step)
        seen.append((estimate.status, estimate.age))
    assert seen == [("waiting", None), ("waiting", None), ("ok", 1), ("ok", 2), ("stale", 3), ("stale", 4)]


@pytest.mark.parametrize("bad", [np.nan, np.inf, None, -1e200])
def test_the_sound_components_of_a_reading_are_used(bad):
    estimator, estimate = after([(0, [2, bad])], 0)
    assert_allclose(estimate.x, [1, 0])
    assert estimator.infinite_values == (bad in (np.inf, -1e200))


def test_a_wholly_infinite_reading_is_rejected_and_counted():
    estimator, estimate = after([(0, [np.inf, -np.inf])], 0)
    assert (estimator.rejected, estimate.status) == ({"not_finite": 1}, "waiting")


@pytest.mark.parametrize("y", [[[2, 4]], [[2], [4]], (2, 4), np.array([2, 4], dtype=np.int16)])
def test_a_row_a_column_and_a_flat_list_are_alike(y):
    assert_allclose(after([(0, y)], 0)[1].x, [1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.receive(0, 1.0), r"y: expected shape \(2,\), found \(\)"),
        (lambda e: e.receive(0, [1, 2, 3]), r"y: expected shape \(2,\), found \(3,\)"),
        (lambda e: e.receive(0, ["1", "2"]), "y: expected real numbers"),
        (lambda e: e.receive(1.5, [1, 2]), "step: expected a whole number"),
        (lambda e: e.receive(-1, [1, 2]), "step: expected a whole number"),
        (lambda e: e.command(0, np.nan), "u: expected finite"),
        (lambda e: e.acknowledge(0, "no"), "applied: expected True or False"),
        (lambda e: (e.estimate(5), e.estimate(4)), "step: expected a whole number from 5"),
        (lambda e: e.estimate(10**9), "step: expected a whole number from 0 to 1,000,000"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(BufferedEstimator(PLANE))


def test_estimates_and_readings_stay_the_callers_own():
    y = np.array([2.0, 4.0])
    estimator = BufferedEstimator(PLANE)
    estimator.receive(0, y)
    y[:] = 0
    first = estimator.estimate(0)
    first.x[:] = first.P[:] = 99
    assert_allclose(estimator.estimate(1).x, [1, 2])


def test_asking_again_for_a_step_includes_what_came_since():
    estimator, _ = after([], 3)
    estimator.receive(3, [1, 1])
    assert_allclose(estimator.estimate(3).x, after([(3, [1, 1])], 3)[1].x)


def test_a_burst_of_late_packets_costs_one_pass():
    estimator, _ = after([], 99, max_delay=50)
    passes = []
    estimator._buffer.refilter = lambda *span: passes.append(span)
    for step in range(50, 100):
        estimator.receive(step, [0, 0])
    estimator.estimate(100)
    assert passes == [(50, 100)]


def test_joining_late_equals_waiting_from_the_start():
    model = preset("motor", x0=[1, 2])
    late = BufferedEstimator(model)
    late.start_at(37)
    late.receive(37, 3.0)
    joined, waited = late.estimate(38), after([(37, 3.0)], 38, model)[1]
    assert_allclose(joined.x, waited.x)
    assert_allclose(joined.P, waited.P)


def test_a_masked_component_is_missing():
    assert_allclose(after([(0, np.ma.array([2.0, 4.0], mask=[0, 1]))], 0)[1].x, [1, 0])
