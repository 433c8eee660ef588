"""A link as a loss chain and independent delays. Gains are designed for that, whether or not it is exact."""

from typing import NamedTuple

import numpy as np

from channel_emulator.delay import Delay
from channel_emulator.link import HEADER_BYTES
from channel_emulator.settings import LinkSettings
from channel_emulator.timing import LinkTiming
from runtime import limits
from runtime.arrays import Array
from runtime.theory.link import LinkProfile, LossChain

_ROUNDING = 1e-9 / 2  # the emulator counts whole nanoseconds, and a tie is in time


class Crowding(NamedTuple):
    wait: float
    """Seconds added to each packet's delay."""
    kept: float
    overload: str | None


def profile(settings: LinkSettings, timing: LinkTiming, sent_late: float = 0.0) -> LinkProfile:
    """For packets that are sent `sent_late` seconds after their step's sampling, as a retry is."""
    hurried = LinkTiming(timing.dt, timing.slack - sent_late)
    per_step = settings.per == "step"
    chain = settings.loss.chain(per_step) if settings.loss else LossChain.independent(0.0)
    on_time, kept = _table(np.zeros(1), hurried), 1 - settings.corrupt

    if settings.delay is not None:
        on_time = _distribution_table(settings.delay, hurried)
    elif settings.arrival is not None:
        table = LinkProfile.from_arrival(settings.arrival)
        delays = np.array([timing.typical(steps) for steps in range(len(table.on_time))])
        on_time = _table(delays, hurried, np.diff(table.on_time, prepend=0))
        kept *= 1 - table.chain.mean_loss
    elif settings.trace is not None:
        lost = np.isinf(settings.trace.delays)
        delays = settings.trace.delays[~lost]
        on_time = _table(delays, hurried)
        if settings.loss is None and 0 < lost.mean() < 1:
            chain = _fit_chain(lost)
        else:
            kept *= 1 - float(lost.mean())
    return LinkProfile(chain.thinned(kept), on_time, per_step)


def crowding(settings: LinkSettings, size: int, per_second: float) -> Crowding:
    """What `rate` and `limit` do to a steady stream of packets of `size` bytes, which have escaped loss."""
    per_second *= 1 + settings.duplicate
    bits = 8 * (size + HEADER_BYTES)
    each = bits / settings.rate if settings.rate else 0.0
    if each * per_second > 1:
        offered = f"{bits * per_second:,.0f} bits a second"
        problem = f"the sensor offers {offered} to a link that carries {settings.rate:,.0f}"
        return Crowding(each * settings.limit, 1 / (each * per_second), problem)
    return Crowding(each, 1.0, None)


def usual_delay(settings: LinkSettings, timing: LinkTiming) -> float:
    """The seconds within which 99% of the packets that arrive do so."""
    if settings.delay is not None:
        return max(settings.delay.quantile(0.99), 0.0)
    if settings.arrival is not None:
        return timing.typical(LinkProfile.from_arrival(settings.arrival).delay_quantile(0.99))
    delays = settings.trace.delays if settings.trace else np.zeros(1)
    return float(np.quantile(delays[delays < np.inf], 0.99)) if (delays < np.inf).any() else 0.0


def _distribution_table(delay: Delay, timing: LinkTiming) -> Array:
    table: list[float] = []
    while len(table) <= limits.MAX_DELAY and (not table or table[-1] < 1 - 1e-9):
        time = timing.latest(len(table)) + _ROUNDING
        table.append(delay.cdf(time) if time > 0 else 0.0)
    return np.array(table)


def _table(delays: Array, timing: LinkTiming, weights: Array | None = None) -> Array:
    if not delays.size:
        return np.ones(1)
    steps = np.clip(np.ceil((delays - timing.slack - _ROUNDING) / timing.dt), 0, limits.MAX_DELAY + 1)
    totals = np.cumsum(np.bincount(steps.astype(int), weights))
    return np.asarray(totals / totals[-1])[: limits.MAX_DELAY + 1]


def _fit_chain(lost: np.ndarray) -> LossChain:
    following = np.roll(lost, -1)  # replay goes round
    return LossChain.two_state(float(following[~lost].mean()), float(1 - following[lost].mean()))
