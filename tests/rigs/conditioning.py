"""Estimation with no filter: write down the joint Gaussian of everything, and condition on what arrived."""

import numpy as np


def _block_diagonal(*blocks):
    """SciPy's takes longer than all the rest of `condition`."""
    whole, start = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        whole[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return whole


def condition(model, step, readings, drives):
    """Mean and covariance of x[step] and z[step], stacked, and the log likelihood of the readings.

    `readings` maps (step, number) to y, with NaN for what is missing. `drives` maps a step to v B u.
    """
    n, m, width = len(model.A), len(model.C), len(model.noise)
    extra = [key for key in readings if key[1] > 0]  # further readings of a step have noise of their own
    sources = _block_diagonal(model.P0, *[model.noise] * (step + 1), *[model.R] * len(extra))
    pick = np.eye(len(sources))

    def noise(k):
        return pick[n + k * width : n + (k + 1) * width]

    means, maps = [model.x0], [pick[:n]]
    for k in range(step):
        means.append(model.A @ means[k] + drives.get(k, 0))
        maps.append(model.A @ maps[k] + noise(k)[:n])

    seen, surprise = [], []
    for (k, number), y in readings.items():
        start = n + (step + 1) * width + m * extra.index((k, number)) if number else 0
        e = pick[start : start + m] if number else noise(k)[n : n + m]
        present = ~np.isnan(y)
        seen += list((model.C @ maps[k] + e)[present])
        surprise += list((y - model.C @ means[k])[present])

    wanted = np.vstack([maps[step], model.Cz @ maps[step] + noise(step)[n + m :]])
    mean, covariance = np.concatenate([means[step], model.Cz @ means[step]]), wanted @ sources @ wanted.T
    if not seen:
        return mean, covariance, 0.0
    seen, surprise = np.array(seen), np.array(surprise)
    spread, cross = seen @ sources @ seen.T, wanted @ sources @ seen.T
    weights = np.linalg.solve(spread, surprise)
    likelihood = -(surprise @ weights + np.linalg.slogdet(spread)[1]) / 2
    return mean + cross @ weights, covariance - cross @ np.linalg.solve(spread, cross.T), likelihood
