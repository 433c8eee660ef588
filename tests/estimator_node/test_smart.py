import numpy as np
import pytest
from numpy.testing import assert_allclose

from farstate import InputError, KalmanEstimator, SmartEstimator
from tests.rigs.conditioning import condition
from tests.rigs.plants import feed, preset

pytestmark = pytest.mark.usefixtures("both_kernels")


def test_the_newest_estimate_stands_for_every_reading_up_to_its_step():
    model, readings = preset("motor", B=[0, 1]), np.random.default_rng(1).normal(size=(10, 1))
    local, remote = KalmanEstimator(model), SmartEstimator(model)
    for step in range(10):
        local.command(step, step)
        remote.command(step, step)
    sent = feed(local, readings, [0] * 10)
    remote.estimate(8)
    fates = [remote.receive_estimate(k, sent[k].x, sent[k].P) for k in (3, 6, 5, 6)]
    assert fates == ["used", "used", "superseded", "duplicate"]

    remote.acknowledge(7, False)
    drives = {k: model.B[:, 0] * k for k in range(9) if k != 7}
    mean, covariance, _ = condition(model, 9, {(k, 0): readings[k] for k in range(7)}, drives)
    estimate = remote.estimate(9)
    assert_allclose(estimate.x, mean)
    assert_allclose(estimate.P, covariance)
    assert (estimate.status, estimate.age) == ("ok", 3)


def test_without_a_covariance_the_steady_one_is_meant():
    remote = SmartEstimator(preset("two-pole"))
    remote.receive_estimate(0, [1, 2])
    assert remote.estimate(0).P.trace() == pytest.approx(31.400681, abs=1e-6)


def test_measurements_and_correlated_noise_are_refused_by_name():
    with pytest.raises(InputError, match="call receive_estimate"):
        SmartEstimator(preset("motor")).receive(0, 1.0)
    with pytest.raises(InputError, match="smart cannot handle correlated noise"):
        SmartEstimator(preset("motor", N=[0.1, 0]))
