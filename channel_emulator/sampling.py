"""What a link does to a packet in every step, found by sending them."""

import math

import numpy as np

from channel_emulator.link import Link
from channel_emulator.settings import LinkSettings
from channel_emulator.timing import LinkTiming
from runtime.arrays import Array
from runtime.clocks.steps import SECOND, StepGrid, nanoseconds
from runtime.core import Datagram

_PACKETS, _MOST_PACKETS = 30_000, 200_000
_SAMPLES_KEPT = 16
_SAMPLES: dict[object, Array] = {}  # a program that runs a scenario for many seeds asks for the same again


def sample_delays(settings: LinkSettings, timing: LinkTiming, size: int) -> Array:
    """Each packet's delay in steps, which is infinite if it was lost. The luck is no run's own.

    Estimators are designed on this very sample, so other luck would change what released recordings replay.
    """
    trace = settings.trace and hash(settings.trace.delays.tobytes())  # its file may have changed
    key = repr(settings), trace, bool(settings.model_fields_set), timing, size if settings.rate else 0
    if (sample := _SAMPLES.get(key)) is None:
        if len(_SAMPLES) >= _SAMPLES_KEPT:
            _SAMPLES.clear()
        sample = _SAMPLES[key] = _sample(settings, timing, size)
    return sample.copy()


def _sample(settings: LinkSettings, timing: LinkTiming, size: int) -> Array:
    count = min(max(_PACKETS, len(settings.trace.delays) if settings.trace else 0), _MOST_PACKETS)
    count = count if settings.model_fields_set else 1000
    link = Link("sample", settings, 0, timing, 0)
    if never_queues(settings, timing):
        return steps_late(link.transits(range(count)), timing)
    return steps_late(one_by_one(link, StepGrid(timing.dt), size, count), timing)


def one_by_one(link: Link, grid: StepGrid, size: int, count: int) -> Array:
    """What `Link.transits` gives, for any link."""
    transits, payload = [math.inf] * count, bytes(size)
    for step in range(count + 1):
        for due, datagram in link.release(grid.time_of(step) if step < count else math.inf):
            if datagram.payload == payload and isinstance(sent := datagram.peer, int):
                transits[sent] = min(transits[sent], due - grid.time_of(sent))
        link.accept(Datagram("sample", payload, step), grid.time_of(step))
    return np.array(transits, dtype=np.float64)


def steps_late(transits: Array, timing: LinkTiming) -> Array:
    return np.maximum(np.ceil((transits - nanoseconds(timing.slack) - 1) / (timing.dt * SECOND)), 0.0)


def never_queues(settings: LinkSettings, timing: LinkTiming) -> bool:
    """With a packet a step at most, whether none is duplicated, or meets the link's rate or its limit."""
    if settings.rate is not None or settings.duplicate:
        return False
    if settings.delay:
        longest = settings.delay.quantile(1 - 1e-12)
    elif settings.trace:
        longest = float(settings.trace.delays.max(initial=0, where=np.isfinite(settings.trace.delays)))
    else:
        longest = timing.latest(len(settings.arrival or ()))
    return longest / timing.dt + 1 < settings.limit
