"""Filtering many steps in one call, when every reading comes in time."""

from dataclasses import replace

import numpy as np

from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.series import Block, Series
from runtime.model.model import Model


def run_block(buffer: DelayBuffer, series: Series) -> Block:
    """The estimates of the next steps."""
    return full_block(buffer, series).visible(buffer.model.shown)


def full_block(buffer: DelayBuffer, series: Series, *, notes: bool = False) -> Block:
    """The same, with any hidden states."""
    n = len(buffer.model.A)
    block = Block.empty(len(series), n, notes=notes)
    buffer.beliefs.notes = np.zeros((2 * n + 1, n)) if notes else None
    buffer.run(prepared(buffer.model, series), block)
    return block


def prepared(model: Model, series: Series) -> Series:
    """As the buffer takes it: with D u and the offset taken off the readings."""
    readings = series.readings
    if model.shifts_readings:
        readings = readings - (series.inputs[series.steps] @ model.D.T + model.offset)
    return replace(
        series, readings=np.ascontiguousarray(readings), inputs=np.ascontiguousarray(series.inputs)
    )
