"""What the sensor says, and when: the local filter, the window, the trigger and the mirror."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from runtime import limits
from runtime.arrays import Array
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import USED, Estimator
from runtime.model.model import Model
from runtime.randomness import stream, uniforms
from runtime.theory.riccati import ideal_visible
from runtime.theory.views import View
from runtime.wire.messages import Data, LocalEstimate, Sample, Samples
from sensor_node.permission import Permission
from sensor_node.settings import SensorSettings
from sensor_node.triggers import Periodic, Sensing


class Sender:
    """`local` is the sensor's own Kalman filter, and `mirror` its copy of the remote estimator.

    Each is None if neither the trigger nor the packets need it. With a `view`, they are of that part alone.
    """

    def __init__(
        self,
        model: Model,
        settings: SensorSettings,
        seed: int,
        local: Estimator | None,
        mirror: Estimator | None,
        view: View | None = None,
        place: int = 0,
        permission: Permission | None = None,
    ) -> None:
        self.name, self.permission = settings.name, permission
        self.as_received: Callable[[Data], Data] | None = None
        """What a message is after its packet has rounded it."""
        self._step, self._readings, self._luck = -1, 0, 0.0
        self._local, self._mirror, self._view, self._place = local, mirror, view, place
        self._rule, self._sends_first = settings.trigger.rule(model), settings.trigger.sends_first
        self._seen = Sensing(-1, settings.name)
        self._random = uniforms(stream(seed, "trigger", settings.name))
        self._max_silence = settings.trigger.max_silence or math.inf
        self._sends_estimates, self._hears_back = settings.send == "estimate", settings.ack
        # With no prior, the mirror has nothing to go by until an estimate is known to have arrived.
        self._must_be_heard = bool(mirror and model.no_prior and self._sends_estimates and settings.ack)
        self._window: deque[Sample] = deque(maxlen=settings.window)
        self._steady = ideal_visible(view.model if view else model) if settings.send == "estimate" else None
        self._settled = b""  # the last covariance, if it was the steady one
        self._counts: dict[int, int] | None = {} if settings.is_backdated else None  # readings, by step
        self.is_plain = (
            not (local or settings.std or permission)
            and settings.window == 1
            and settings.trigger == Periodic()
        )
        """Whether it sends each reading by itself, whatever it has sent before."""
        self._has_news = False
        self._has_std = bool(settings.std)
        self._last_sent: int | None = None
        self._no_error = np.zeros(len(model.states))

    def step(self, step: int, readings: Sequence[Array]) -> list[Data]:
        """The packets of this step. There are none without a reading; the first reading is always sent.

        Call it for every step, and again for readings of that step which come later. With `std`, the
        deviations follow the values in each reading.
        """
        if step < self._step:
            return self._of_earlier(step, readings)
        if step != self._step:  # luck is drawn every step, so that one decision does not shift the later ones
            if self._counts is not None:
                self._counts[self._step] = self._readings
                self._counts.pop(self._step - limits.MAX_DELAY, None)
            self._step, self._readings, self._luck = step, 0, self._random()
        if self.is_plain and len(readings) == 1 and (y := readings[0]).item(0) == y.item(0):  # a short cut
            self._readings, self._last_sent = self._readings + 1, step
            return [Samples((Sample(step, self._readings - 1, y),))]
        samples: list[Sample] = []
        messages: list[Data] = []
        for reading in readings:
            y, std = np.split(reading, 2) if self._has_std else (reading, None)
            if not all(map(math.isnan, y.tolist())):
                samples.append(Sample(step, self._readings, y, std))
                self._window.append(samples[-1])
                messages.append(Samples(tuple(self._window)))
            self._readings += 1

        d = self._no_error
        if self._local:
            if samples:
                self._local.deliver(self._in_view(samples))
            estimate = self._local.estimate(step)
            if self._sends_estimates:
                messages = [self._describe(estimate)]
                if estimate.status == "waiting":  # with no prior, it may not be determined yet
                    return []
            if self._mirror:
                remote, seen = self._mirror.estimate(step), self._seen
                seen.x, seen.P, seen.remote_x, seen.remote_P = (
                    estimate.x.copy(),
                    estimate.P.copy(),
                    remote.x,
                    remote.P,
                )
                d = estimate.x - remote.x
                if self._view:
                    d, own = self._no_error.copy(), d
                    d[self._view.states] = own

        has_news, self._has_news = samples or (self._has_news and self._last_sent != step), False
        if not has_news or not self._wants_to_send(step, d):
            return []
        self._last_sent = step
        if self._mirror and not self._hears_back:
            for message in messages:
                self.delivered(message)
        return messages

    def _of_earlier(self, step: int, readings: Sequence[Array]) -> list[Data]:
        """Readings that give an earlier time go at once, or else into the next estimate."""
        assert self._counts is not None
        messages: list[Samples] = []
        for reading in readings:
            number = self._counts[step] = self._counts.get(step, 0)
            y, std = np.split(reading, 2) if self._has_std else (reading, None)
            if number < limits.LIVE_READINGS_PER_STEP:
                messages.append(Samples((Sample(step, number, y, std),)))
                self._counts[step] += 1
        if step < self._step - limits.MAX_DELAY:
            del self._counts[step]
        if self._local:
            for message in messages:
                fate = self._local.deliver(self._in_view(message.samples))
                if fate == USED and self._sends_estimates:
                    self._has_news = True
                if not (self._sends_estimates or self._hears_back):
                    self.delivered(message)
        return [] if self._sends_estimates else [*messages]

    def applied(self, step: int, u: Array) -> None:
        """The input that really acted from `step` to the next."""
        for estimator in (self._local, self._mirror):
            if estimator:
                estimator.command(step, u)

    def acknowledged(self, message: Data) -> None:
        self._seen.acknowledged = max(self._seen.acknowledged or 0, message.step)
        self.delivered(message)

    def delivered(self, message: Data) -> None:
        if self._mirror:
            self._mirror.deliver(self.as_received(message) if self.as_received else message)

    def _in_view(self, samples: Sequence[Sample]) -> Samples:
        view = self._view
        return Samples(
            tuple(each._replace(y=each.y[view.outputs]) for each in samples) if view else tuple(samples)
        )

    def _wants_to_send(self, step: int, d: Array) -> bool:
        if self.permission and not self.permission.allows(step):
            return False
        if self._last_sent is None and self._sends_first:
            return True
        if self._must_be_heard and self._seen.acknowledged is None and self._last_sent != step:
            return True
        if self._last_sent == step:  # a step has any number of readings, but one estimate
            return not self._sends_estimates
        silence, self._seen.step = step - (self._last_sent or 0), step
        return silence >= self._max_silence or self._luck < self._rule(silence, d, self._seen)

    def _describe(self, estimate: Estimate) -> LocalEstimate:
        if self._steady is not None and estimate.P.tobytes() != self._settled:
            deviations = estimate.std
            is_near = (np.abs(estimate.P - self._steady) <= 1e-10 * deviations[:, None] * deviations).all()
            self._settled = estimate.P.tobytes() if is_near else b""
        return LocalEstimate(estimate.step, estimate.x, None if self._settled else estimate.P, self._place)
