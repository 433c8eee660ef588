"""`farstate smooth`: each step's estimate given the whole of a log or a recording."""

from collections.abc import Iterator

import numpy as np

from estimator_node.bank import PublishedBlock
from estimator_node.estimators.buffered import BufferedSettings, KalmanEstimator, KalmanSettings
from estimator_node.prior_check import PriorCheck
from farstate.assembly.conditions import conditions_of
from farstate.offline.readings import Readings, labelled
from farstate.scoring.track import Track, track_of
from runtime import limits
from runtime.arrays import Array, nearest_turn
from runtime.core import Event, Notice
from runtime.errors import InputError
from runtime.estimation.series import Block
from runtime.estimation.smoother import smooth
from runtime.model.model import state_turns

_STEPS_AT_ONCE = 10_000


class Smoothing:
    """There is a result for each `kalman` or `buffered` of the scenario, with its damping and its method."""

    def __init__(self, readings: Readings) -> None:
        self.readings, scenario = readings, readings.scenario
        model, conditions = scenario.model, conditions_of(scenario)
        if model.targets:
            raise InputError(
                f"{scenario.path}: smooth cannot handle a target (Cz); remove it, or make it a state"
            )
        exact = {
            name: each
            for name, each in scenario.estimators.items()
            if isinstance(each, BufferedSettings | KalmanSettings)
        }
        self.blocks: dict[str, Block] = {}
        self.nis: dict[str, float | None] = {}
        check_size(len(readings.series), len(model.full.states))
        for name, settings in (exact or {"smoothed": BufferedSettings()}).items():
            estimator = KalmanEstimator(
                model,
                damp_outliers=settings.damp_outliers,
                method=settings.method,
                **settings.options_for(conditions),
            )
            estimator.start_at(readings.first)
            self.blocks[name], self.nis[name] = smooth(estimator.buffer, readings.series), estimator.nis

    def events(self) -> Iterator[Event]:
        return labelled(self._events(), self.readings.stream, self.readings.shift)

    def _events(self) -> Iterator[Event]:
        readings = self.readings
        yield from map(Notice, readings.doubts)
        yield from map(Notice, PriorCheck(readings.scenario.model).look_at(readings.series, readings.first))
        for row in range(0, len(readings.series), _STEPS_AT_ONCE):
            parts = {name: block.part(row, row + _STEPS_AT_ONCE) for name, block in self.blocks.items()}
            yield PublishedBlock(readings.first + row, parts)

    def track(self, name: str) -> Track:
        return track_of(self.readings.scenario.model, self.blocks[name], self.readings.first)

    def rms(self, name: str) -> float | None:
        """Over the states and steps that the truth has."""
        errors = self._errors(name)
        squares = np.nansum(errors**2, axis=1)[~np.isnan(errors).all(axis=1)]
        return float(np.sqrt(squares.mean())) if len(squares) else None

    def rms_by_state(self, name: str) -> dict[str, float]:
        columns = zip(self.readings.scenario.model.states, self._errors(name).T, strict=True)
        return {
            state: float(np.sqrt(np.nanmean(each**2))) for state, each in columns if not np.isnan(each).all()
        }

    def _errors(self, name: str) -> Array:
        x, truth = self.blocks[name].x, self.readings.truth
        if truth is None:
            return x[:0]
        return nearest_turn(truth, x, state_turns(self.readings.scenario.model)) - x


def check_size(steps: int, states: int) -> None:
    if (size := 8 * steps * (3 * states**2 + 2 * states + 7)) > limits.TRACK_BYTES:
        raise InputError(
            f"{steps:,} steps of {states} states would take {size / 2**30:.1f} GiB, and the limit is "
            f"{limits.TRACK_BYTES // 2**30} GiB; take the steps in parts"
        )
