"""The course of a run, in bounded memory: whenever it is full, every other point goes."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from estimator_node.bank import Published
from estimator_node.tracing import PROBE_REPLY, Heard
from farstate.scoring.control import ControlBlock
from runtime.arrays import Array, nearest_turn
from runtime.core import Event
from sensor_node.core import Read, Sent

FATES = ("on time", "late, and used", "rejected", "lost")
_POINTS = 3000
_BINS = 120
_REPEATS = ("duplicate", "replayed", PROBE_REPLY)


def fate_of(heard: Heard) -> str | None:
    """One of FATES; None for a copy of a packet, or one that holds no data."""
    if heard.fate in _REPEATS:
        return None
    on_time, late, rejected, _ = FATES
    if heard.fate != "used":
        return rejected
    return late if heard.steps_late else on_time


def side_by_side(published: Published, truth: Array | None, turns: Array | None) -> Array:
    """Each estimator's mean and deviation, with its angles in the turn of the truth, or else of the first."""
    rows = np.array([(estimate.x, estimate.std) for estimate in published.estimates.values()])
    if turns is not None and turns.any():
        near = (
            rows[0, 0]
            if truth is None
            else np.where(np.isnan(truth[: len(turns)]), rows[0, 0], truth[: len(turns)])
        )
        rows[:, 0] = nearest_turn(rows[:, 0], near, turns)
    return rows


class History:
    def __init__(self, turns: Array | None = None) -> None:
        self._turns = turns
        self.steps: list[int] = []
        self.estimates: list[Array] = []
        """For each step kept: by estimator, the mean and the deviation of each state."""
        self.truths: list[Array | None] = []
        self.packets: list[tuple[int, float, str]] = []
        """The step, delay and fate of some that arrived."""
        self.inputs: list[tuple[int, Array, Array, Array]] = []
        """For some steps: the step, the inputs commanded and applied, and the set points."""
        self.readings: list[tuple[int, Array]] = []
        """For some steps, where there is no estimate to draw."""
        self._input_stride = self._reading_stride = 1
        self.bin_steps = 1
        self._counts: Counter[tuple[int, str]] = Counter()
        self._stride = self._packet_stride = 1
        self._heard = 0

    def follow(self, block: Sequence[Published], truths: Array | None) -> None:
        for index, published in enumerate(block):
            if published.step % self._stride == 0:
                self.steps.append(published.step)
                self.estimates.append(
                    side_by_side(published, None if truths is None else truths[index], self._turns)
                )
                self.truths.append(None if truths is None else truths[index].copy())
            if len(self.steps) > _POINTS:
                self._stride *= 2
                self.steps, self.estimates, self.truths = (
                    self.steps[::2],
                    self.estimates[::2],
                    self.truths[::2],
                )

    def follow_control(self, block: ControlBlock) -> None:
        for row in zip(block.steps.tolist(), block.commanded, block.applied, block.reference, strict=True):
            if row[0] % self._input_stride == 0:
                self.inputs.append(row)
            if len(self.inputs) > _POINTS:
                self._input_stride *= 2
                self.inputs = [kept for kept in self.inputs if kept[0] % self._input_stride == 0]

    def note_reading(self, event: Event) -> None:
        if type(event) is Read and not event.is_input and event.step % self._reading_stride == 0:
            self.readings.append((event.step, event.values))
            if len(self.readings) > _POINTS:
                self._reading_stride *= 2
                self.readings = [kept for kept in self.readings if kept[0] % self._reading_stride == 0]

    def note(self, event: Event) -> None:
        if isinstance(event, Sent):
            self._count(event.step, "sent")
        elif isinstance(event, Heard) and (fate := fate_of(event)):
            self._count(event.step, fate)
            if event.delay is None:
                return
            if self._heard % self._packet_stride == 0:
                self.packets.append((event.step, event.delay, fate))
            self._heard += 1
            if len(self.packets) > _POINTS:
                self.packets, self._packet_stride = self.packets[::2], 2 * self._packet_stride

    def fates(self) -> Array:
        """A row for each of FATES, and a column for each `bin_steps` steps of sending."""
        bins = range(max((place for place, _ in self._counts), default=0) + 1)
        counts = np.array(
            [[self._counts[place, fate] for place in bins] for fate in (*FATES[:-1], "sent")], float
        )
        counts[-1] = np.maximum(counts[-1] - counts[:-1].sum(axis=0), 0)
        return counts

    def _count(self, step: int, fate: str) -> None:
        while step // self.bin_steps >= _BINS:
            wider: Counter[tuple[int, str]] = Counter()
            for (place, kind), count in self._counts.items():
                wider[place // 2, kind] += count
            self._counts, self.bin_steps = wider, 2 * self.bin_steps
        self._counts[step // self.bin_steps, fate] += 1
