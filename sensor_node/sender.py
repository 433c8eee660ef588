"""What the sensor says, and when: the local filter, the window, the trigger and the mirror."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from runtime.arrays import Array
from runtime.design.riccati import ideal_filtered
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import Estimator
from runtime.model.model import Model
from runtime.randomness import stream
from runtime.wire.messages import Data, LocalEstimate, Sample, Samples
from sensor_node.settings import SensorSettings


class Sender:
    """`local` is the sensor's own Kalman filter, and `mirror` its copy of the remote estimator.

    Each is None if neither the trigger nor the packets need it.
    """

    def __init__(
        self,
        model: Model,
        settings: SensorSettings,
        seed: int,
        local: Estimator | None,
        mirror: Estimator | None,
    ) -> None:
        self._settings = settings
        self._local, self._mirror = local, mirror
        self._rule = settings.trigger.rule(model)
        self._random = stream(seed, "trigger", settings.name)
        self._window: deque[Sample] = deque(maxlen=settings.window)
        self._steady = ideal_filtered(model) if settings.send == "estimate" else None
        self._last_sent: int | None = None
        self._no_error = np.zeros(len(model.states))

    def step(self, step: int, readings: Sequence[Array]) -> list[Data]:
        """The packets of this step. There are none without a reading; the first reading is always sent."""
        samples = [Sample(step, index, y) for index, y in enumerate(readings) if not np.isnan(y).all()]
        messages: list[Data] = []
        for sample in samples:
            self._window.append(sample)
            messages.append(Samples(tuple(self._window)))

        d = self._no_error
        if self._local:
            if samples:
                self._local.deliver(Samples(tuple(samples)))
            estimate = self._local.estimate(step)
            if self._settings.send == "estimate":
                messages = [self._describe(estimate)]
            if self._mirror:
                d = estimate.x - self._mirror.estimate(step).x

        luck = self._random.random()  # drawn every step, so that one decision does not shift the later ones
        if not samples or not self._wants_to_send(step, d, luck):
            return []
        self._last_sent = step
        if not self._settings.ack:
            for message in messages:
                self.delivered(message)
        return messages

    def applied(self, step: int, u: Array) -> None:
        """The input that really acted from `step` to the next."""
        for estimator in (self._local, self._mirror):
            if estimator:
                estimator.command(step, u)

    def delivered(self, message: Data) -> None:
        if self._mirror:
            self._mirror.deliver(message)

    def _wants_to_send(self, step: int, d: Array, luck: float) -> bool:
        if self._last_sent is None:
            return True
        silence, longest = step - self._last_sent, self._settings.trigger.max_silence
        return (longest is not None and silence >= longest) or luck < self._rule(silence, d)

    def _describe(self, estimate: Estimate) -> LocalEstimate:
        steady, scale = self._steady, np.outer(estimate.std, estimate.std)
        settled = steady is not None and (np.abs(estimate.P - steady) <= 1e-10 * scale).all()
        return LocalEstimate(estimate.step, estimate.x, None if settled else estimate.P)
