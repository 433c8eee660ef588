"""A long simulation runs on one kind of kernel. A short stretch of it shows that the other does the same."""

import pytest
from numpy.testing import assert_allclose

from runtime.estimation import kernels
from runtime.estimation.kernels.delay_buffer import DelayBuffer


def assert_numpy_gives(estimates, simulate):
    """`simulate` makes a new estimator, and returns the first of these estimates again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "Buffer", DelayBuffer)
        plain = simulate()
    assert plain
    for part in ("x", "P"):
        found, wanted = ([getattr(e, part) for e in each] for each in (plain, estimates[: len(plain)]))
        assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)
