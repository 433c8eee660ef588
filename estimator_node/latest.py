"""The newest value of each output, just as it came."""

import math

from runtime.model.model import Model
from runtime.wire.messages import Data, Samples


class Latest:
    def __init__(self, model: Model) -> None:
        self._model = model
        self.values, self.steps = [math.nan] * len(model.outputs), [-math.inf] * len(model.outputs)

    def take(self, message: Data) -> None:
        """A smart sensor's estimate stands for its readings."""
        if isinstance(message, Samples):
            for sample in message.samples:
                self._note(sample.step, sample.y.tolist())
        else:
            model = self._model
            y = model.measurement(message.x) if model.measurement else model.C @ message.x + model.offset
            self._note(message.step, y.tolist())

    def _note(self, step: int, values: list[float]) -> None:
        for place, value in enumerate(values):
            if step >= self.steps[place] and math.isfinite(value):
                self.values[place], self.steps[place] = value, step
