import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

from farstate import BufferedEstimator, InputError, Model, NackEstimator
from tests.rigs.conditioning import condition
from tests.rigs.kernels import assert_numpy_gives
from tests.rigs.plants import assert_mean, nees, preset, random_model, simulate, squared_errors

pytestmark = pytest.mark.usefixtures("both_kernels")

DRIVEN = Model(A=np.diag([1.05, 0.9]), B=[-3, 3], C=[[1, 1], [0, 1]], Q=0.2, R=4)


def enumerated(model, step, readings, inputs, known, fail, recover):
    """The exact posterior, from every history of v that agrees with what is `known`."""
    moves, n = np.array([[1 - recover, recover], [fail, 1 - fail]]), len(model.A)
    start, parts = np.array([fail, recover]) / (fail + recover), []
    for v in itertools.product(*([known[k]] if k in known else [0, 1] for k in range(step))):
        chance = np.prod([start[v[0]], *(moves[pair] for pair in itertools.pairwise(v))]) if v else 1
        drives = {k: v[k] * model.B @ inputs[k] for k in range(step)}
        mean, covariance, likelihood = condition(model, step, readings, drives)
        parts.append((np.log(chance) + likelihood, mean[:n], covariance[:n, :n]))
    weights, means, covariances = (np.array(column) for column in zip(*parts, strict=True))
    weights = softmax(weights)
    offsets = means - weights @ means
    return weights @ means, np.tensordot(weights, covariances, 1) + (offsets.T * weights) @ offsets


def draw_chain(random, steps, fail, recover):
    v = [random.random() < recover / (fail + recover)]
    for luck in random.random(steps - 1):
        v.append(luck >= fail if v[-1] else luck < recover)
    return np.array(v)


def episode(random, steps, memories):
    inputs = 1 + np.exp(-np.arange(steps) / 10)
    drives = (draw_chain(random, steps, 0.1, 0.2) * inputs)[:, None] * DRIVEN.B.T
    states, readings, _ = simulate(DRIVEN, steps, random, drives)
    arrived, estimates = random.random(steps) >= 0.3, {}
    for memory in memories:
        estimator, estimates[memory] = NackEstimator(DRIVEN, 0.1, 0.2, memory, max_delay=0), []
        for step in range(steps):
            if arrived[step]:
                estimator.receive(step, readings[step])
            estimates[memory].append(estimator.estimate(step))
            estimator.command(step, inputs[step])
    return states, estimates


def first_episode(seed, steps, memory):
    return episode(np.random.default_rng(seed), steps, [memory])[1][memory]


@settings(max_examples=40)
@given(seed=st.integers(0, 2**32), memory=st.sampled_from(["exact", "exact", 7]))
def test_unmerged_it_equals_enumeration_with_late_readings_and_late_acknowledgements(seed, memory):
    random, steps = np.random.default_rng(seed), 8
    model, (fail, recover) = random_model(random), random.uniform(0.05, 0.95, 2)
    inputs = random.normal(size=(steps, 2)) * (random.random((steps, 1)) < 0.85)
    v = draw_chain(random, steps, fail, recover)
    readings = simulate(model, steps, random, v[:, None] * inputs @ model.B.T)[1]
    readings[random.random(readings.shape) < 0.15] = np.nan
    arrival, told = np.arange(steps) + random.integers([[0], [1]], [[5], [10]], (2, steps))

    estimator, seen, known = NackEstimator(model, fail, recover, memory, max_delay=steps), {}, {}
    for now in range(steps):
        for k in np.flatnonzero(arrival == now):
            estimator.receive(k, readings[k])
            seen[k, 0] = readings[k]
        for k in np.flatnonzero(told == now):
            estimator.acknowledge(k, v[k])
            known[k] = int(v[k])
        estimate = estimator.estimate(now)
        mean, covariance = enumerated(model, now, seen, inputs, known, fail, recover)
        assert_allclose(estimate.x, mean, rtol=1e-8, atol=1e-8)
        assert_allclose(estimate.P, covariance, rtol=1e-8, atol=1e-8)
        estimator.command(now, inputs[now])


@pytest.mark.parametrize("memory", [0, 1, 4, "exact"])
def test_with_every_acknowledgement_on_time_it_is_the_buffered_estimator(memory):
    random = np.random.default_rng(1)
    pair = NackEstimator(DRIVEN, 0.1, 0.2, memory), BufferedEstimator(DRIVEN)
    for step in range(100):
        late, y, u, v = (
            max(step - random.integers(5), 0),
            random.normal(size=2),
            random.normal(),
            random.random() < 0.6,
        )
        for estimator in pair:
            estimator.receive(late, y)
            estimator.command(step, u)
        ours, theirs = (estimator.estimate(step) for estimator in pair)
        assert_allclose(np.vstack([ours.x, ours.P]), np.vstack([theirs.x, theirs.P]), atol=1e-10)
        for estimator in pair:
            estimator.acknowledge(step, v)
    assert pair[0].nis == pytest.approx(pair[1].nis)


@pytest.mark.one_kernel
def test_error_and_reported_trace_by_memory_are_the_reference_ones():
    expected, random = {0: (10.00, 7.18), 1: (8.90, 9.00), 4: (8.86, 8.92)}, np.random.default_rng(2)
    runs = [episode(random, 40, expected) for _ in range(120)]
    for memory, (error, trace) in expected.items():
        assert_numpy_gives(runs[0][1][memory], functools.partial(first_episode, 2, 40, memory))
        assert_mean([squared_errors(found[memory], x)[15:].mean() for x, found in runs], error)
        assert_mean([np.mean([e.P.trace() for e in found[memory][15:]]) for _, found in runs], trace)


@pytest.mark.one_kernel
def test_exact_memory_is_honest():
    random = np.random.default_rng(3)
    runs = [episode(random, 9, ["exact"]) for _ in range(400)]
    assert_numpy_gives(runs[0][1]["exact"], lambda: first_episode(3, 9, "exact"))
    assert_mean([nees(found["exact"], x).mean() for x, found in runs], 1)


def test_exact_memory_refuses_more_unknown_inputs_than_its_limit():
    episode(np.random.default_rng(4), 17, ["exact"])
    with pytest.raises(InputError, match=r"at step 17: .*the limit is 16"):
        episode(np.random.default_rng(4), 18, ["exact"])


def test_a_wild_reading_an_impossible_acknowledgement_and_a_long_outage_leave_it_finite():
    estimator = NackEstimator(preset("pendulum", B=[0, 1]), fail=0, recover=1, memory=2)
    estimator.acknowledge(0, False)
    estimator.receive(2, 1e90)
    for step in range(400):
        estimator.command(step, 1.0)
        assert np.isfinite(estimator.estimate(step).x).all()
    assert estimator.estimate(400).status == "diverged"
    for step in range(401, 1200):
        estimator.receive(step, 0.0)
    assert estimator.estimate(1199).status == "ok"
