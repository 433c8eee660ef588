"""A delay buffer with gains worked out beforehand."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, Options
from estimator_node.estimators.switched import Memory, build_switched
from runtime.errors import InputError
from runtime.estimation.estimator import Estimator
from runtime.features import taken_by
from runtime.model.model import Model
from runtime.theory.delay_buffer import BufferDesign, affordable, design_buffer
from runtime.theory.link import LinkProfile
from runtime.theory.traffic import Habit, Traffic


class StaticGainEstimator(Estimator):
    """Filters the buffer with a fixed gain for each age h, so the estimate needs no inverse on line.

        x = x + K_h (y - C x),    K_h = K(V_{h+1}),    V_h = Phi_{l_h}(V_{h+1}),    V_D = Phi_{l_D}(V_D)

    `arrival[h]` is l_h = P(delay <= h steps), and D is `max_delay`: by default the table's last delay.
    The reported P is what these gains give for the packets that really came, so it grows through a gap.

    If too few packets arrive for any gains to be stable, that is an error, unless `allow_unstable` is set:
    the gains are then those for a link without loss.
    """

    kind = "static-gain"
    handles = taken_by(kind)
    runs_in_blocks = True

    def __init__(
        self,
        model: Model,
        arrival: ArrayLike | Traffic,
        max_delay: int | None = None,
        *,
        allow_unstable: bool = False,
        **options: Unpack[Options],
    ) -> None:
        traffic = arrival if isinstance(arrival, Traffic) else Traffic(LinkProfile.from_arrival(arrival))
        longest = len(traffic.link.on_time) - 1 if max_delay is None else max_delay
        super().__init__(model, longest, traffic.window, **options)
        model = model.full
        design = design_gains(model, traffic, self.max_delay)
        if design is None:
            design = design_buffer(model, Traffic(), self._buffer.reach)
            if design is None:
                raise InputError(
                    "static-gain has no stable gains: the model is undetectable from its outputs"
                )
            if not allow_unstable:
                raise InputError(
                    f"static-gain has no stable gains when only {traffic.link.arrival(self.max_delay):.1%} "
                    f"of the packets arrive within max_delay = {self.max_delay}"
                )
        if usual := traffic.habit.usual:
            arrival = [traffic.link.arrival(age) for age in range(self.max_delay + 1)]
            self.designed_arrival = np.array(arrival) * usual.chance / usual.every
        self.gains = design.gains
        """gains[h] is K_h."""
        self.gains.flags.writeable = False
        self._buffer.gains = self.gains
        self._buffer.relocate()


class StaticGainSettings(DelayBufferSettings):
    memory: Memory = None

    def build(self, conditions: Conditions) -> Estimator:
        model, traffic, options = conditions.model, conditions.traffic, self.options_for(conditions)
        if self.memory:
            return build_switched("static-gain", conditions, self.memory, self.delay(conditions), options)
        return StaticGainEstimator(model, traffic, self.delay(conditions), allow_unstable=True, **options)

    def check(self, model: Model, window: int) -> None:
        StaticGainEstimator.check_model(model)


def design_gains(model: Model, traffic: Traffic, max_delay: int) -> BufferDesign | None:
    """For independent loss, with the sensor's own window and cadence."""
    steady = replace(traffic, link=traffic.link.independent(), habit=Habit(traffic.cadence))
    if affordable(model, steady):
        return design_buffer(model, steady, max_delay)
    return design_buffer(model, Traffic(steady.samples(max_delay)), max_delay + traffic.window - 1)
