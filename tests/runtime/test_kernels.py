"""The compiled kernels beside the numpy ones, on whatever can be done to an estimator."""

import copy
import os
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import farstate
from runtime.estimation import kernels
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from tests.rigs.plants import preset
from tests.rigs.processes import farstate as command
from tests.rigs.virtual import Run

KINDS = {
    "buffered": lambda model: farstate.BufferedEstimator(model, 4, window=2),
    "static-gain": lambda model: farstate.StaticGainEstimator(model, [0.5, 0.8, 0.95]),
    "bounded": lambda model: farstate.BoundedEstimator(model, len(model.A), 3),
    "nack": lambda model: farstate.NackEstimator(model, 0.2, 0.3, 2, 4),
}


def plant(random, n, m, correlated):
    A, G, H = random.normal(size=(n, n)), random.normal(size=(n, n + m)), np.eye(m, n + m, n)
    G[:, n:] *= correlated
    A *= 1.02 / np.abs(np.linalg.eigvals(A)).max()
    return farstate.Model(A=A, B=random.normal(size=n), C=random.normal(size=(m, n)), G=G, H=H)


@pytest.mark.skipif(kernels.IN_USE != "compiled", reason="the compiled kernels are not built")
@settings(max_examples=120)
@given(
    st.integers(0, 2**32),
    st.sampled_from(list(KINDS)),
    st.sampled_from([1, 2, 3, 4, 5, 6, 12]),
    st.integers(1, 12),
)
def test_both_give_the_same_fates_and_estimates(seed, kind, n, m):
    random = np.random.default_rng(seed)
    model = plant(random, n, max(m, n // 3), correlated=kind == "buffered" and seed % 2)
    compiled, m = KINDS[kind](model), len(model.C)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "Buffer", DelayBuffer)
        plain = KINDS[kind](model)

    now = 0
    for _ in range(80):
        step, what = (
            max(now + int(random.integers(-7, 3)) + 30 * (random.random() < 0.02), 0),
            random.random(),
        )
        if what < 0.5:
            y = np.where(
                random.random(m) < 0.9, random.normal(size=m), random.choice([np.nan, np.nan, np.inf])
            )
            y = [y, y.tolist(), np.repeat(y, 2)[::2], y.astype(">f8"), y[None]][random.integers(5)]
            number = random.choice([0, 0, 0, 1, 5])
            assert compiled.receive(step, y, reading=number) == plain.receive(step, y, reading=number)
        elif what < 0.7:
            u = random.normal()
            assert compiled.command(step, u) == plain.command(step, u)
        elif what < 0.8:
            assert compiled.acknowledge(step, what < 0.76) == plain.acknowledge(step, what < 0.76)
        else:
            now += int(random.choice([0, 1, 1, 1, 4]))
            ours, theirs = compiled.estimate(now), plain.estimate(now)
            assert (ours.status, ours.age) == (theirs.status, theirs.age)
            assert_allclose(ours.x, theirs.x, rtol=1e-7, atol=1e-7)
            assert_allclose(ours.P, theirs.P, rtol=1e-7, atol=1e-7)
    assert (compiled.used, compiled.rejected) == (plain.used, plain.rejected)
    assert (compiled.nis, compiled.infinite_values) == pytest.approx((plain.nis, plain.infinite_values))


@pytest.mark.usefixtures("both_kernels")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))])
def test_a_copy_goes_its_own_way(kind, clone):
    original, witness = (KINDS[kind](preset("motor", B=[0, 1])) for _ in range(2))
    for estimator in (original, witness):
        estimator.receive(1, 2.0)
        estimator.estimate(1)
    twin = clone(original)
    original.receive(2, 50.0)
    original.estimate(2)
    assert_array_equal(twin.estimate(3).x, witness.estimate(3).x)


def test_the_version_says_which_are_in_use():
    assert f"with {kernels.IN_USE} kernels" in command("--version").stdout
    assert "with numpy kernels" in command("--version", env=os.environ | {"FARSTATE_KERNELS": "numpy"}).stdout


@pytest.mark.skipif(kernels.IN_USE != "compiled", reason="the compiled kernels are not built")
@pytest.mark.parametrize("control", ["horizon = 5", 'horizon = 3, on_loss = "hold", lag = 1', "horizon = 1"])
def test_both_filter_inputs_in_doubt_alike_through_a_cut(control, monkeypatch):
    link = '{ netem = "loss gemodel 8% 30% delay 10ms 9ms" }'
    text = f"""
    steps = 120
    model = {{ preset = "motor", B = [[0, 1], [1, 0.5]], C = [[1, 0], [1, 1]] }}
    control = {{ kind = "lqr", {control} }}
    channel = {{ data = {link}, control = {link}, control_ack = {link} }}
    event = {{ at = "0.4s", duration = "0.4s", cut = true }}
    estimator = [{{}}, {{ kind = "static-gain" }}, {{ kind = "stationary" }}, {{ kind = "bounded" }}]
    """
    compiled = Run(text).estimates
    monkeypatch.setattr(kernels, "Buffer", DelayBuffer)
    for name, plain in Run(text).estimates.items():
        for one, other in zip(compiled[name], plain, strict=True):
            assert_allclose(one.x, other.x, rtol=1e-9, atol=1e-9)
            assert_allclose(one.P, other.P, rtol=1e-9, atol=1e-9)
