"""A distribution for measured delays, and how strongly each depends on the one before."""

import math
from collections.abc import Iterator

import numpy as np

from channel_emulator.delay import DELAYS
from channel_emulator.fitting.results import DelayFigures, PartFit, Table
from runtime.arrays import Array

_SHARES = (0.0, 0.01, 0.1, 0.25, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.999, 1.0)
_JUDGED_AT = (0.1, 0.5, 0.9, 0.99)
_TOLERANCE = 0.1  # by which a family may miss a quantile, beyond what chance explains
_GRID = (np.arange(500) + 0.5) / 500
_MOST_CORRELATION = 0.9999
NOTABLE_CORRELATION = 0.2


def fit_delays(delays: Array) -> PartFit[DelayFigures]:
    """`delays` has every packet. Those that are not finite are passed over."""
    timed = delays[np.isfinite(delays)]
    if not timed.size:
        return PartFit({"delay_ms": None, "delay_autocorrelation": None}, None, None)
    shares = {"min": 0, "p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1}
    quantiles = {name: round(float(np.quantile(timed, share)) * 1000, 9) for name, share in shares.items()}
    plain = autocorrelation(timed)
    figures: DelayFigures = {
        "delay_ms": quantiles | {"mean": float(timed.mean()) * 1000},
        "delay_autocorrelation": plain,
    }
    setting, correlation = _distribution(timed), _score_correlation(delays)
    notable = max(NOTABLE_CORRELATION, 3 / math.sqrt(len(timed)))
    if setting["kind"] == "fixed" or max(plain, correlation) < notable:
        return PartFit(figures, setting, None)
    # Where only the long delays come in spells, the scores understate what matters.
    correlation = min(max(correlation, _correlation_giving(plain, timed)), _MOST_CORRELATION)
    misfit = (
        f"delays have autocorrelation {plain:.2f}, so independent draws would scatter what comes in spells; "
        "the model below has a correlation, which imitates spells but not a queue that stalls and then drains"
    )
    return PartFit(
        figures, setting | {"correlation": round(correlation, 4)}, misfit if plain >= notable else None
    )


def autocorrelation(values: Array) -> float:
    """At lag 1."""
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred)) if np.ptp(values) > 1e-12 else 0.0


def _correlation_giving(wanted: float, timed: Array) -> float:
    """The `correlation` with which delays of this distribution have the autocorrelation `wanted`."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    first, other = np.random.default_rng(0).standard_normal((2, 200_000))
    ordered = np.sort(timed)

    def delays(scores: Array) -> Array:
        return np.asarray(np.interp(ndtr(scores) * (len(timed) - 1), np.arange(len(timed)), ordered))

    def excess(c: float) -> float:
        before, after = delays(first), delays(c * first + math.sqrt(1 - c * c) * other)
        return (
            float(np.corrcoef(before, after)[0, 1]) - wanted if before.std() and after.std() else c - wanted
        )

    return float(brentq(excess, 0, 1, xtol=1e-5)) if excess(0) < 0 < excess(1) else 0.0


def _score_correlation(delays: Array) -> float:
    """That of the normal scores of neighbours, which is what the emulator's `correlation` sets."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    timed, scores = np.isfinite(delays), np.zeros(len(delays))
    scores[timed] = ndtri(rankdata(delays[timed]) / (timed.sum() + 1))
    pairs = timed[1:] & timed[:-1]
    before, after = scores[:-1][pairs], scores[1:][pairs]
    size = math.sqrt((before @ before) * (after @ after))
    return float(before @ after) / size if size else 0.0


def _distribution(timed: Array) -> Table:
    """The family that is nearest, unless even that is off; then the measured quantiles themselves."""
    if np.ptp(timed) <= 1e-4 * timed.max():
        return {"kind": "fixed", "value": _time(np.median(timed))}
    wanted, fits = np.quantile(timed, _GRID), []
    for setting in _families(timed):
        quantile = DELAYS.build(setting).quantile
        if all(_is_near(timed, share, quantile(share)) for share in _JUDGED_AT):
            fits.append((np.abs(wanted - [max(quantile(share), 0) for share in _GRID]).mean(), setting))
    if fits:
        return min(fits, key=lambda fit: fit[0])[1]
    shares = [share for share in _SHARES if share in (0, 1) or min(share, 1 - share) * len(timed) >= 1]
    return {"kind": "quantiles", "shares": shares, "values": list(map(_time, np.quantile(timed, shares)))}


def _families(timed: Array) -> Iterator[Table]:
    least, mean = float(timed.min()), float(timed.mean())
    yield {"kind": "uniform", "min": _time(least), "max": _time(timed.max())}
    yield {"kind": "normal", "mean": _time(mean), "std": _time(timed.std())}
    if _time(mean) != _time(least):
        yield {"kind": "exponential", "min": _time(least), "mean": _time(mean)}
    if least >= 1e-9:
        logs = np.log(timed)
        yield {
            "kind": "lognormal",
            "median": _time(np.exp(logs.mean())),
            "sigma": float(f"{min(logs.std(), 10):.4g}"),
        }
        shape = max(1 / (logs.mean() - logs.min()), 0.1)
        yield {"kind": "pareto", "min": _time(least), "shape": float(f"{shape:.4g}")}


def _is_near(timed: Array, share: float, value: float) -> bool:
    chance = 2 * math.sqrt(share * (1 - share) / len(timed))
    low, high = np.quantile(timed, np.clip([share - chance, share + chance], 0, 1))
    return bool(low * (1 - _TOLERANCE) <= max(value, 0) <= high * (1 + _TOLERANCE))


def _time(seconds: float) -> str:
    return np.format_float_positional(seconds * 1000, 4, fractional=False, trim="-") + "ms"
