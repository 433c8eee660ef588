import numpy as np
import pytest
from scipy.signal import lfilter

from farstate.scoring.running_mean import Mean


def test_the_standard_error_allows_for_correlation_between_steps():
    errors = []
    for seed in range(20):
        series, mean = 50 + lfilter([1], [1, -0.9], np.random.default_rng(seed).normal(size=5000)), Mean()
        for part in np.array_split(series, 37):
            mean.extend(part)
        assert mean.value == pytest.approx(series.mean())
        errors.append(mean.error)
    assert np.mean(errors) == pytest.approx(1 / (1 - 0.9) / 5000**0.5, rel=0.15)


def test_a_spike_at_the_very_end_counts_in_the_error():
    mean = Mean()
    mean.extend(np.array([1.0] * 1003 + [1e6]))
    assert mean.error == pytest.approx(mean.value, rel=0.1)
