"""A delay buffer with gains worked out beforehand."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, Options
from runtime import kernels
from runtime.design.delay_buffer import design_buffer
from runtime.design.link import LinkProfile
from runtime.errors import InputError
from runtime.estimation.estimator import Estimator
from runtime.model.model import Model


class StaticGainEstimator(Estimator):
    """Filters the buffer with a fixed gain for each age h, so the estimate needs no inverse on line.

        x = x + K_h (y - C x),    K_h = K(V_{h+1}),    V_h = Phi_{l_h}(V_{h+1}),    V_D = Phi_{l_D}(V_D)

    `arrival[h]` is l_h = P(delay <= h steps), and D is `max_delay`: by default the table's last delay.
    The reported P is what these gains give for the packets that really came, so it grows through a gap.

    If too few packets arrive for any gains to be stable, that is an error, unless `allow_unstable` is set:
    the gains are then those for a link without loss.
    """

    kind = "static-gain"

    def __init__(
        self,
        model: Model,
        arrival: ArrayLike,
        max_delay: int | None = None,
        *,
        allow_unstable: bool = False,
        **options: Unpack[Options],
    ) -> None:
        link = LinkProfile.from_arrival(arrival)
        super().__init__(model, np.size(arrival) - 1 if max_delay is None else max_delay, **options)
        design = design_buffer(model, link, self.max_delay)
        if design is None:
            design = design_buffer(model, LinkProfile(), self.max_delay)
            if design is None:
                raise InputError(
                    "static-gain has no stable gains: the model is undetectable from its outputs"
                )
            if not allow_unstable:
                raise InputError(
                    f"static-gain has no stable gains when only {link.arrival(self.max_delay):.1%} of the "
                    f"packets arrive within max_delay = {self.max_delay}"
                )
        self.gains = design.gains
        """gains[h] is K_h."""

    def _filter(self, first: int, last: int) -> None:
        # Every step has aged, and so changed its gain, whether or not its readings changed.
        kernels.static_gain_pass(self._system, self._evidence, self._beliefs, self.gains, last)


class StaticGainSettings(DelayBufferSettings):
    def build(self, conditions: Conditions) -> Estimator:
        arrival = [conditions.data_link.arrival(h) for h in range(self.delay(conditions) + 1)]
        return StaticGainEstimator(conditions.model, arrival, allow_unstable=True, **self.options(conditions))
