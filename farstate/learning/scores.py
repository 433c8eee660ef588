"""How well a candidate foretells the readings of a series, or follows its truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.buffered import KalmanEstimator, Method
from farstate.learning.candidate import Candidate
from farstate.learning.forecasts import Forecasts, forecasts, usual_gap
from runtime.arrays import Array, nearest_turn
from runtime.estimation.blocks import full_block
from runtime.estimation.hindsight import added_by
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.kernels.odds import WILD_TAIL
from runtime.estimation.series import STATUSES, Block, Series
from runtime.estimation.smoother import explained
from runtime.model.model import state_turns

AHEAD = (1, 3, 10, 30)  # readings
_READINGS_BESIDE_TRUTH = 0.1  # their weight, which settles what the truth leaves open
_HUBER = 3.0  # deviations from the truth, beyond which an error counts by its size and not its square


@dataclass(frozen=True, eq=False)
class Labels:
    """What the far readings of a series were."""

    wild: NDArray[np.bool_]
    jumps: Array
    """For each step, the chance that the state jumped as the model allows."""
    widening: Array | None
    """And the covariance of any other break."""


@dataclass(frozen=True, eq=False)
class Scorer:
    """With no `ahead`, the score is the Gaussian likelihood.

    Otherwise each reading is foretold from each of so many steps before, by the model's own density,
    which has a tail for wild readings. With `labels` the filter follows those, so that the score is
    smooth in the variances.
    """

    series: Series
    method: Method = "extended"
    applied_probability: float = 1.0
    ahead: tuple[int, ...] = ()
    labels: Labels | None = None
    truth: Array | None = None
    """If given, it is the estimates that are scored, against this."""
    end: int | None = None
    """Steps from this one on are held out, and get no score."""

    @cached_property
    def gap(self) -> int:
        return usual_gap(self.series)

    @property
    def near_and_far(self) -> "Scorer":
        """As far ahead as the series has room for."""
        ahead = [self.gap * each for each in AHEAD if each == 1 or 10 * self.gap * each <= len(self.series)]
        return replace(self, ahead=tuple(ahead))

    def labelled_by(self, candidate: Candidate) -> "Scorer":
        if not candidate.has_tails:
            return replace(self, labels=None)
        wild, jumps, others, n = [], np.zeros(len(self.series)), [], len(candidate.model.full.A)
        for first, part in self._streams(self.series):
            found = explained(self._buffer(candidate), part)
            wild.append(found.wild)
            for each in found.breaks:
                if each.is_foreseen:
                    jumps[first + each.first :][: len(each.chances)] += each.chances
                else:
                    others.append(each.shifted(first))
        widening, shown = added_by(others, len(jumps), n), len(candidate.Q)
        return replace(
            self,
            labels=Labels(np.vstack(wild), jumps, None if widening is None else widening[:, :shown, :shown]),
        )

    def filtered(self, candidate: Candidate) -> Block:
        """With any hidden states. Each stream is filtered on its own."""
        blocks = list[Block]()
        for first, part in self._streams(self._sound):
            buffer = self._buffer(candidate)
            if self.labels:
                part = replace(part, added=self._added(self.labels, buffer, slice(first, first + len(part))))
                buffer.system.odds = None
            blocks.append(full_block(buffer, part))
            if first:
                blocks[-1].totals[:] += blocks[-2].totals[-1]
        if len(blocks) == 1:
            return blocks[0]
        x, P, status, age, totals = (
            np.concatenate([getattr(block, name) for block in blocks])
            for name in ("x", "P", "status", "age", "totals")
        )
        return Block(x, P, status, age, totals, None, {})

    def scores(self, candidate: Candidate) -> Array:
        """The log-likelihood that each step adds."""
        block = self.filtered(candidate)
        if self.truth is not None:
            readings = self._foretold(candidate, block, self.gap)
            scores = _closeness(candidate, block, self.truth) + _READINGS_BESIDE_TRUTH * readings
        elif self.ahead:
            scores = np.mean([self._foretold(candidate, block, ahead) for ahead in self.ahead], axis=0)
        else:
            scores = np.diff(block.totals[:, :3] @ [-0.5, -0.5 * math.log(2 * math.pi), -0.5], prepend=0)
        return np.asarray(scores[: self.end])

    def forecasts(self, candidate: Candidate, block: Block, ahead: int) -> Forecasts:
        return forecasts(candidate.model, block, self.series, self._acting, ahead)

    def _foretold(self, candidate: Candidate, block: Block, ahead: int) -> Array:
        found, blur = self.forecasts(candidate, block, ahead), candidate.model.resolution**2 / 6
        # Without the blur, readings that are rounded to the same value could be foretold infinitely well.
        squares, variances = found.errors**2 + blur, found.variances + blur
        density = _gaussian(squares, variances) + WILD_TAIL / np.sqrt(squares + 9 * variances)
        if found.jump_chance:
            density += found.jump_chance * (_gaussian(squares, variances + found.jump_variances) - density)
        each = np.where(np.isnan(found.errors), 0, np.log(density)).sum(axis=1)
        return np.bincount(self.series.steps[found.rows], each, len(block.x)).astype(float)

    def _buffer(self, candidate: Candidate) -> DelayBuffer:
        return KalmanEstimator(
            candidate.model,
            damp_outliers=candidate.damps,
            method=self.method,
            applied_probability=self.applied_probability,
        ).buffer

    def _streams(self, series: Series) -> Iterator[tuple[int, Series]]:
        for first, end in pairwise([0, *series.breaks, len(series)]):
            yield first, series.part(first, end) if series.breaks else series

    @staticmethod
    def _added(labels: Labels, buffer: DelayBuffer, steps: slice) -> Array | None:
        n, odds = len(buffer.model.A), buffer.system.odds
        if labels.widening is None and not labels.jumps.any():
            return None
        jump = np.zeros((n, n))
        for subject in odds.subjects if odds else ():
            jump[np.ix_(subject.states, subject.states)] = subject.jump
        added = labels.jumps[steps, None, None] * jump
        if labels.widening is not None:
            buffer.model.visible(added)[:] += labels.widening[steps]
        return added

    @cached_property
    def _sound(self) -> Series:
        if self.labels is None:
            return self.series
        return replace(self.series, readings=np.where(self.labels.wild, np.nan, self.series.readings))

    @cached_property
    def _acting(self) -> Array:
        applied = np.full(len(self.series), np.nan) if self.series.applied is None else self.series.applied
        return np.asarray(self.series.inputs * np.nan_to_num(applied, nan=self.applied_probability)[:, None])


def _gaussian(squares: Array, variances: Array) -> Array:
    return np.asarray(np.exp(-squares / variances / 2) / np.sqrt(2 * np.pi * variances))


def truth_errors(candidate: Candidate, block: Block, truth: Array) -> tuple[Array, Array]:
    """Each state's error and its variance. The first is NaN without a truth or an estimate."""
    x, model = block.x[:, : truth.shape[1]], candidate.model
    errors = nearest_turn(truth, x, state_turns(model)) - x
    errors[STATUSES[block.status] == "waiting"] = np.nan
    return errors, np.maximum(model.visible(block.P).diagonal(0, 1, 2), 1e-200)


def _closeness(candidate: Candidate, block: Block, truth: Array) -> Array:
    errors, variances = truth_errors(candidate, block, truth)
    z = np.abs(errors) / np.sqrt(variances)
    within = np.minimum(z, _HUBER)
    return np.asarray(-np.nansum(within * (z - within / 2) + np.log(variances) / 2, axis=1))
