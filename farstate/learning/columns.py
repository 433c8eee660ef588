"""What one column's values show of its sensor, before any model: rounding, wrapping, and its scatter."""

import math

import numpy as np

from runtime.arrays import Array

TURNS = {"deg": 360.0, "rad": 2 * np.pi}
_MEDIAN_SQUARE = 0.4549  # of a unit Gaussian
_LONG_RUN = 10
_COARSE = 2.0  # rounding matters while the noise is within this many of its steps
_ENOUGH_LEVELS = 5  # for their spacing to be no accident
_OFF_GRID = 0.12  # of a step, as when sixteenths are written with two decimals


def angle_unit(values: Array) -> str | None:
    """If the values stay within one turn, and all that leap by most of it are small steps the short way."""
    changes = np.diff(values)
    for unit, turn in TURNS.items():
        low = 0 if values.min() > -turn / 100 else -turn / 2
        if values.min() < low - turn / 100 or values.max() > low + turn * 1.01:
            continue
        short, leaps = np.abs(changes - turn * np.rint(changes / turn)), np.abs(changes) > turn / 2
        if not leaps.any() or leaps.all():
            continue
        near = min(turn / 8, 6 * np.median(short[~leaps]) or 6 * short[~leaps].mean())
        # A wild value leaps too, but lands anywhere.
        small, by_chance = (short[leaps] < near).sum(), leaps.sum() * 2 * near / turn
        if np.median(short[leaps]) < min(turn / 8, 6 * short[~leaps].mean()) or small > 2 + 3 * by_chance:
            return unit
    return None


def unwrapped(values: Array, turn: float) -> Array:
    return np.unwrap(values, period=turn) if turn else values


def scatter(values: Array) -> float:
    """The variance of its white noise, at most. Neither smooth motion nor a few wild values affect it."""
    orders = range(1, min(4, len(values)))
    squares = (np.median(np.diff(values, k) ** 2) / math.comb(2 * k, k) for k in orders)
    return float(min(squares, default=0.0)) / _MEDIAN_SQUARE


def resolution(values: Array, turn: float = 0.0) -> float:
    """The step of which they are all multiples, if that is coarse beside their noise. Otherwise 0."""
    levels = np.unique(values)
    step = _spacing(levels) if len(levels) > 1 else 0.0
    written = _last_digit(levels)
    # Two or three levels far apart are a switch, and say nothing of the sensor.
    if len(levels) < _ENOUGH_LEVELS and step > max(written, 0.05 * np.abs(levels).min()):
        step = 0.0
    step = step or written
    if step < 1e-5 * np.ptp(levels):  # readings that were held or interpolated have no scatter either
        return 0.0
    return float(f"{step:.6g}") if scatter(unwrapped(values, turn)) < (_COARSE * step) ** 2 else 0.0


def _spacing(levels: Array) -> float:
    gaps = np.diff(levels)
    gaps = gaps[gaps > 1e-9 * np.abs(levels).max()]  # the rest are the rounding of floats
    if not len(gaps):
        return 0.0
    step = float(gaps[gaps < 1.5 * gaps.min()].mean())
    near = gaps[gaps < 8 * step]
    counts = np.rint(near / step)
    is_grid = np.mean(np.abs(near / step - counts) < 2 * _OFF_GRID) > 0.98 and len(near) >= min(
        len(gaps), _ENOUGH_LEVELS - 1
    )
    return float(near.sum() / counts.sum()) if is_grid and len(near) > len(gaps) / 4 else 0.0


def _last_digit(levels: Array) -> float:
    """The largest power of ten up to 1 that divides them all. 0 if they have as many digits as floats do."""
    size = float(np.abs(levels).max()) or 1.0
    for power in range(0, math.floor(math.log10(size)) - 12, -1):
        counts = levels / 10.0**power
        if np.abs(counts - np.rint(counts)).max() < 1e-3 and (np.abs(counts).max() > 0.5 or not levels.any()):
            return float(10.0**power)
    return 0.0


def repeats(values: Array, step: float) -> float:
    """The share of values that only repeat the one before, if rounding to this step cannot explain that."""
    changes = np.abs(np.diff(values))
    moved = changes[changes > 0]
    return 1 - len(moved) / len(changes) if len(moved) and np.median(moved) > 4 * step else 0.0


def autocorrelation(values: Array, lags: int) -> Array:
    """At lags of 1 and up."""
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * len(values))) ** 2
    sums = np.fft.irfft(power)
    return np.asarray(sums[1 : lags + 1] / (sums[0] or 1))


def frozen(values: Array) -> tuple[float, int] | None:
    """The value and the length of its longest run of equal values, if chance cannot explain that."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan))
    lengths = np.diff(starts)
    value, longest = float(values[starts[lengths.argmax()]]), int(lengths.max())
    others = lengths[values[starts[:-1]] != value]
    chance = (others.sum() - len(others) + 1) / (others.sum() + 2)  # that a value repeats the one before
    is_odd = longest >= _LONG_RUN and len(others) >= _ENOUGH_LEVELS and len(values) * chance**longest < 1e-9
    return (value, longest) if is_odd and chance < 0.5 else None
