"""The estimates of several smart sensors, and the readings of plain ones, taken together."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.buffered import BufferedEstimator
from estimator_node.estimators.settings import Options, Speaker
from runtime.errors import InputError, located
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import USED, Estimator
from runtime.features import taken_by
from runtime.model.model import Model
from runtime.model.parts import unrelated_parts
from runtime.theory.joint import Steady, joint_model
from runtime.theory.views import View, view_of, view_through
from runtime.wire.messages import Data, LocalEstimate, Sample, Samples


class Part:
    """Some states that no others have to do with, and an estimator whose first states are those."""

    def __init__(self, view: View, estimator: Estimator) -> None:
        self.view, self.estimator = view, estimator
        self.block = np.ix_(view.states, view.states)
        self.rows: dict[int, NDArray[np.intp]] = {}
        """By sensor: those of the estimator's outputs that its packets give."""
        self.filters: dict[int, Steady] = {}
        """By sensor, for those whose estimates are taken as readings."""
        self.told_by = np.arange(len(view.outputs))
        """For each of the view's outputs, one of the estimator's that is as old."""

    def deliver(self, message: Data) -> str:
        size = len(self.estimator.model.outputs)
        if isinstance(message, Samples):
            blank = np.full(size - len(self.view.outputs), np.nan)
            samples = (
                each._replace(y=np.append(each.y[self.view.outputs], blank)) for each in message.samples
            )
            return self.estimator.deliver(Samples(tuple(samples)))
        if not self.filters:
            return self.estimator.deliver(message)
        y, std, rows = np.full(size, np.nan), None, self.rows[message.sensor]
        y[rows] = message.x
        if message.P is not None:
            std = np.full(size, np.nan)
            std[rows] = self.filters[message.sensor].deviations(message.P)
        return self.estimator.deliver(Samples((Sample(message.step, 0, y, std),)))


class FusedEstimator(Estimator):
    """The exact conditional mean, given all that has arrived from filters that had settled.

    Each unrelated part is estimated apart. One that a single smart sensor sees whole just takes the newest
    estimate. Any other has a delay buffer on the joint model of the plant and its sensors' errors.
    """

    kind = "smart"
    handles = taken_by(kind)
    _takes_plain_samples = False

    def __init__(
        self,
        model: Model,
        speakers: Sequence[Speaker],
        max_delay: int,
        window: int,
        lone: type[Estimator],
        **options: Unpack[Options],
    ) -> None:
        """`lone` is the estimator for one smart sensor. Our own buffer only keeps the ages."""
        super().__init__(model, 0, **options)
        self.max_delay, self.window, self._shifts = max_delay, window, False
        self._speakers = speakers
        self.parts: list[Part] = []
        for states, outputs in unrelated_parts(
            model, inputs_tie=False, together=[s.outputs for s in speakers]
        ):
            heard = {place: each for place, each in enumerate(speakers) if each.outputs[0] in outputs}
            if len(states):
                # With no sensor, any output will do, since it shows none of these states and is never read.
                view = view_of(
                    model, np.eye(len(model.A))[states], states, outputs if heard else np.array([0])
                )
                self.parts.append(self._part(view, heard, lone))
        self._part_of = {place: part for part in self.parts for place in part.rows}
        self._part_by_output = {
            output: part for place, part in self._part_of.items() for output in speakers[place].outputs
        }

    def estimate(self, step: int) -> Estimate:
        n, newest, has_diverged = len(self.model.A), self._buffer.newest, False
        x, P = np.empty(n), np.zeros((n, n))
        for part in self.parts:
            found, size = part.estimator.estimate(step), len(part.view.states)
            x[part.view.states], P[part.block] = found.x[:size], found.P[:size, :size]
            has_diverged |= found.status == "diverged"
            if part.rows:
                newest[part.view.outputs] = part.estimator.buffer.newest[part.told_by]
        age, is_stale = self._buffer.freshness.judge(step, newest.tolist())
        if has_diverged or age is None:
            return Estimate(step, x, P, "diverged" if has_diverged else "waiting", age)
        return Estimate(step, x, P, "stale" if is_stale else "ok", age)

    def start_at(self, step: int) -> None:
        for part in self.parts:
            part.estimator.start_at(step)

    def _take(self, message: Data) -> str:
        if isinstance(message, LocalEstimate):
            is_expected = message.sensor in self._part_of and self._speakers[message.sensor].is_smart
            return self._part_of[message.sensor].deliver(message) if is_expected else "wrong_kind"
        given = {int(output) for each in message.samples for output in np.flatnonzero(~np.isnan(each.y))}
        if any(each.is_smart and not given.isdisjoint(each.outputs) for each in self._speakers):
            return "wrong_kind"
        parts = dict.fromkeys(self._part_by_output[each] for each in given if each in self._part_by_output)
        fates = [part.deliver(message) for part in parts] or ["empty"]
        return USED if USED in fates else fates[-1]

    def _part(self, view: View, heard: dict[int, Speaker], lone: type[Estimator]) -> Part:
        model, filters, seen = self.model, {}, {}
        for place, speaker in ((place, each) for place, each in heard.items() if each.is_smart):
            with located(f"sensor {speaker.name!r}"):
                seen[place] = own = view_through(model, speaker.outputs)
                if len(heard) == 1 and len(own.states) == len(view.states):
                    part = Part(own, lone(own.model, self.max_delay))
                    part.rows[place] = np.arange(len(own.outputs))
                    return part
                others = [output for each in heard.values() if each is not speaker for output in each.outputs]
                if model.R[speaker.outputs][:, others].any():
                    raise InputError('R ties its noise to another sensor\'s; set send = "measurement"')
                filters[place] = Steady.of(own.model)
        joint = joint_model(
            view.model, [(seen[place].T[:, view.states], each) for place, each in filters.items()]
        )
        part, first = (
            Part(view, BufferedEstimator(joint, self.max_delay, window=self.window)),
            len(view.outputs),
        )
        part.filters = filters
        for place, speaker in heard.items():
            part.rows[place] = np.searchsorted(view.outputs, speaker.outputs)
            if place in filters:
                part.told_by[part.rows[place]] = first
                part.rows[place] = first + np.arange(len(seen[place].states))
                first += len(seen[place].states)
        return part
