"""Signals with a known truth, and the noise of real sensors. Each gives the truth and the readings."""

import numpy as np
from scipy.signal import lfilter


def lasting(random, steps, pole):
    """Of unit variance."""
    return lfilter([(1 - pole**2) ** 0.5], [1, -pole], random.normal(size=steps + 200))[200:]


def jumping(random, steps, chance, deviation):
    return np.cumsum((random.random(steps) < chance) * random.normal(0, deviation, steps))


def wild(random, steps, chance=0.025, deviation=70):
    return (random.random(steps) < chance) * random.normal(0, deviation, steps)


def drifting(random, steps):
    x = np.cumsum(random.normal(0, 0.2, steps))
    return x, x + random.normal(size=steps)


def wandering(random, steps):
    x = np.cumsum(np.cumsum(random.normal(0, 0.003, steps)))
    return x, x + lasting(random, steps, 0.8) + random.normal(0, 0.4, steps)


def scale(random, steps):
    x = jumping(random, steps, 0.015, 80)
    return x, x + random.normal(size=steps)


def spiky(random, steps):
    x, y = drifting(random, steps)
    return x, y + wild(random, steps)


def spiky_scale(random, steps):
    x, y = scale(random, steps)
    return x, y + wild(random, steps)


def turning(random, steps):
    x = np.cumsum(jumping(random, steps, 0.008, 3))
    return x, x + random.normal(size=steps)


def rounded(random, steps):
    x = np.cumsum(random.normal(0, 0.025, steps))
    return x, np.round((x + random.normal(0, 0.01, steps)) * 2) / 2


def stormy(random, steps):
    """The error lasts, has heavy tails, and is far larger in some spells than in others."""
    x = np.cumsum(np.cumsum(random.normal(0, 0.01, steps)))
    shocks = np.exp(0.7 * lasting(random, steps, 0.99)) * random.standard_t(3, steps)
    return x, x + lfilter([0.15], [1, -0.8], shocks)


def quality(track, x, y):
    """Of the first state: its error over the readings', the share inside the band, and that far outside."""
    error, std = np.abs(track.x[10:, 0] - x[10:]), track.std[10:, 0]
    ratio = np.sqrt(np.mean(error**2) / np.nanmean((y - x) ** 2))
    return ratio, np.mean(error < 1.96 * std), np.mean(error > 6 * std)
