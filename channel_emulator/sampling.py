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


def sample_delays(settings: LinkSettings, timing: LinkTiming, size: int) -> Array:
    """Each packet's delay in steps, which is infinite if it was lost. The luck is no run's own."""
    count = min(max(_PACKETS, len(settings.trace.delays) if settings.trace else 0), _MOST_PACKETS)
    count = count if settings.model_fields_set else 1000
    link, grid, payload = Link("sample", settings, 0, timing, 0), StepGrid(timing.dt), bytes(size)
    delays, slack = [math.inf] * count, nanoseconds(timing.slack)
    for step in range(count + 1):
        for due, datagram in link.release(grid.time_of(step) if step < count else math.inf):
            if datagram.payload == payload and isinstance(sent := datagram.peer, int):
                late = math.ceil((due - grid.time_of(sent) - slack - 1) / (timing.dt * SECOND))
                delays[sent] = min(delays[sent], max(late, 0))
        link.accept(Datagram("sample", payload, step), grid.time_of(step))
    return np.array(delays, dtype=np.float64)
