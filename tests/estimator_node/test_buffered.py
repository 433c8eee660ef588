import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from farstate import BufferedEstimator, KalmanEstimator, Model
from tests.rigs.conditioning import condition
from tests.rigs.kernels import assert_numpy_gives
from tests.rigs.plants import RAMP, assert_mean, draw_delays, feed, nees, preset, random_model, simulate

pytestmark = pytest.mark.usefixtures("both_kernels")


def read_columns(path, names):
    with path.open() as file:
        return np.array([[float(row[name]) for name in names] for row in csv.DictReader(file)])


@given(seed=st.integers(0, 2**32), max_delay=st.integers(0, 8), correlated=st.booleans())
def test_equals_direct_conditioning_under_loss_delay_duplication_and_reordering(seed, max_delay, correlated):
    random, steps = np.random.default_rng(seed), 16
    model = random_model(random, correlated=correlated, targets=True)
    inputs, applied = random.normal(size=(steps, 2)), random.random(steps) < 0.7
    packets = []
    for step in range(steps):
        for number in range(random.choice([0, 1, 1, 1, 2, 3])):
            y = np.where(random.random(len(model.C)) < 0.2, np.nan, 3 * random.normal(size=len(model.C)))
            copies = random.choice([0, 1, 1, 1, 2])
            packets += [(step + random.integers(0, 10), step, number, y) for _ in range(copies)]
    packets = [packets[index] for index in random.permutation(len(packets))]

    estimator, known = BufferedEstimator(model, max_delay), {}
    drives = {k: applied[k] * model.B @ inputs[k] for k in range(steps)}
    for now in range(steps):
        for arrival, step, number, y in packets:
            if arrival == now:
                estimator.receive(step, y, reading=number)
                if now - step <= max_delay:
                    known[step, number] = y
        estimate, n = estimator.estimate(now), len(model.A)
        mean, covariance, _ = condition(model, now, known, drives)
        assert_allclose(np.append(estimate.x, estimate.z), mean, rtol=1e-8, atol=1e-8)
        assert_allclose(estimate.P, covariance[:n, :n], rtol=1e-8, atol=1e-8)
        assert_allclose(estimate.Pz, covariance[n:, n:], rtol=1e-8, atol=1e-8)
        estimator.command(now, inputs[now])
        estimator.acknowledge(now, bool(applied[now]))
    assert estimator.used + estimator.rejected.total() == sum(packet[0] < steps for packet in packets)


def test_reproduces_kfas_on_partly_missing_rows(real_data):
    y = np.diff(read_columns(real_data / "known/macrodata.csv", ("realgdp", "realcons", "realinv")), axis=0)
    y[0:50, 0] = y[119:130, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, 2] = np.nan
    expected = read_columns(real_data / "known/results_smoothing_R.csv", ("a1", "a2", "a3"))
    model = Model(A=np.eye(3), C=np.eye(3), Q=1, R=1, P0=1e6)
    estimates = feed(BufferedEstimator(model), y, [0] * len(y))
    assert_allclose([estimate.x for estimate in estimates], expected, rtol=0, atol=1e-8)


def test_reproduces_the_nile_with_gaps(real_data):
    flow = read_columns(real_data / "known/nile.csv", ("volume",))
    delays = [None if 20 <= k < 40 or 60 <= k < 80 else 0 for k in range(100)]
    estimates = feed(BufferedEstimator(Model(A=1, C=1, Q=1469.1, R=15099, P0=1e7)), flow, delays)
    found = [(estimates[row - 1].x[0], estimates[row - 1].P[0, 0]) for row in (40, 41, 100)]
    expected = [(1026.139434, 33414.196124), (889.949079, 10537.788958), (798.315115, 4032.186797)]
    assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("make", [lambda model: BufferedEstimator(model, 15), KalmanEstimator])
def test_covariance_is_honest(make):
    random, model = np.random.default_rng(1), preset("motor")
    states, readings, _ = simulate(model, 6000, random)
    estimates = feed(make(model), readings, draw_delays([0.4, 0.5, 0.6, 0.8], 6000, random))
    assert_mean(nees(estimates, states), 1)


@pytest.mark.parametrize(("plant", "expected"), [("motor", 5.31), ("pendulum", 19.7)])
@pytest.mark.one_kernel
def test_mean_covariance_on_the_ramp_link_is_the_reference_error(plant, expected):
    delays = draw_delays(RAMP, 8000, np.random.default_rng(2))
    estimates = feed(BufferedEstimator(preset(plant), 15), np.zeros(8000), delays)
    assert_numpy_gives(estimates, lambda: feed(BufferedEstimator(preset(plant), 15), np.zeros(300), delays))
    assert_mean([estimate.P.trace() for estimate in estimates[40:]], expected)


def test_an_input_of_unknown_fate_enters_by_its_mean_and_variance():
    estimator = KalmanEstimator(Model(A=1, B=2, C=1, Q=0.5, R=1), applied_probability=0.25)
    estimator.command(0, 3)
    estimate = estimator.estimate(1)
    assert (estimate.x[0], estimate.P[0, 0]) == pytest.approx((0.25 * 6, 1 + 0.5 + 0.25 * 0.75 * 36))


def test_a_vague_prior_and_a_sharp_sensor_leave_a_sound_covariance():
    model = Model(A=[[1, 0.1], [0, 1]], C=[1, 0], Q=1e-12, R=1e-9, P0=1e12)
    estimates = feed(BufferedEstimator(model), 5 + 0.2 * np.arange(30), [0] * 30)
    for estimate in estimates:
        assert (estimate.P == estimate.P.T).all()
        assert np.linalg.eigvalsh(estimate.P)[0] >= -1e-15 * estimate.P.max()
    assert_allclose(estimates[-1].x, [10.8, 2], atol=1e-6)
    assert estimates[-1].std[0] < 1e-9**0.5


def test_centimetres_survive_beside_an_offset_of_millions():
    readings = np.random.default_rng(3).normal(0, 0.01, 200)
    near, far = (
        feed(KalmanEstimator(preset("motor", Q=1e-6, R=1e-4, x0=[at, 0])), readings + at, [0] * 200)[-1]
        for at in (0, 3e6)
    )
    assert_allclose(far.x - [3e6, 0], near.x, atol=1e-8)


def test_an_unstable_plant_diverges_in_a_long_outage_and_recovers_after_it():
    estimator = BufferedEstimator(preset("pendulum", x0=[1, 1]))
    estimator.receive(0, 1.0)
    lost = estimator.estimate(5000)
    assert lost.status == "diverged"
    assert np.isfinite(lost.x).all() and np.isfinite(lost.P).all()
    for step in range(5001, 5060):
        estimator.receive(step, 0.0)
        back = estimator.estimate(step)
    assert back.status == "ok"
    assert np.abs(back.x).max() < 1e-3 and back.P.trace() < 4
