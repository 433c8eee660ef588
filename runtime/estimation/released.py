"""Names that an earlier release left public on every estimator. They keep working, and farstate uses none."""

from abc import ABC, abstractmethod
from typing import ClassVar

from runtime.arrays import Array
from runtime.estimation import blocks, starting
from runtime.estimation.doubting import Doubting
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.ledger import Ledger
from runtime.estimation.series import Block, Series
from runtime.features import Feature


class _Handles:
    def __init__(self, feature: Feature) -> None:
        self._feature = feature

    def __get__(self, instance: object, owner: "type[ReleasedNames]") -> bool:
        return self._feature in owner.handles


class ReleasedNames(ABC):
    handles: ClassVar[frozenset[Feature]]
    _buffer: DelayBuffer

    handles_correlated_noise = _Handles(Feature.CORRELATED_NOISE)
    handles_angles = _Handles(Feature.ANGLES)
    handles_drift = _Handles(Feature.DRIFT)
    is_exact = _Handles(Feature.STD)

    @abstractmethod
    def doubting(self, ledger: Ledger) -> Doubting: ...

    @property
    def totals(self) -> Array:
        return self._buffer.totals()

    @property
    def innovations(self) -> Array:
        return self.totals[:2]

    def keep_ledger(self, ledger: Ledger) -> None:
        self._doubting = self.doubting(ledger)

    def mark_doubtful(self, step: int) -> None:
        self._doubting.mark(step)

    def lose_touch(self, step: int, chance: float) -> None:
        self._doubting.lose_touch(step, chance)

    def run(self, series: Series, *, notes: bool = False) -> Block:
        return blocks.full_block(self._buffer, series, notes=notes).visible(self._buffer.model.shown)

    def prepared(self, series: Series) -> Series:
        return blocks.prepared(self._buffer.model, series)

    def resume(self, step: int, x: Array, P: Array, gap: int) -> None:
        starting.resume(self._buffer, step, x, P, gap)
