"""Fixed gains that follow the recent losses."""

from typing import Annotated, Unpack

from pydantic import Field

from estimator_node.estimators.settings import Conditions, Options
from runtime.errors import InputError
from runtime.estimation.estimator import Estimator
from runtime.estimation.kernels.reference import static_gain_step
from runtime.features import taken_by
from runtime.model.model import Model
from runtime.theory.link import LossChain
from runtime.theory.switched import design_switched

Memory = Annotated[int | None, Field(ge=1, le=6)]


class SwitchedEstimator(Estimator):
    """x = x + K_h (y - C x), where h tells which of the `memory` steps before have no reading.

    A late reading is put in its place, and the steps after it are filtered again with the gains that then
    fit. P is what those gains really give. If no gains are stable, they are those for a link without loss.
    """

    kind = "static-gain"
    handles = taken_by(kind)

    def __init__(
        self,
        model: Model,
        chain: LossChain,
        memory: int,
        max_delay: int,
        window: int,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, max_delay, window, **options)
        design = design_switched(model.full, *chain.fail_and_recover(), memory)
        if not (design := design or design_switched(model.full, 0, 1, memory)):
            raise InputError("there are no stable gains: the model is undetectable from its outputs")
        self.gains = design.gains
        self._after: dict[int, int] = {}  # by step: the history that the next one has
        self._buffer.gains, self._buffer.refilter = design.gains[:1].copy(), self._filter
        self._buffer.relocate()

    def _filter(self, first: int, last: int) -> None:
        buffer = self._buffer
        assert buffer.gains is not None
        for step in range(first, last + 1):
            history = self._after.get(step - 1, 0)
            buffer.gains[0] = self.gains[history]
            if not buffer.gain_step(step):
                static_gain_step(buffer.system, buffer.evidence, buffer.beliefs, buffer.gains, step, step)
            is_lost = not buffer.evidence.counts[step % buffer.evidence.slots]
            self._after[step] = (2 * history + is_lost) % len(self.gains)
        self._after.pop(last - buffer.beliefs.slots, None)


def missing_samples(conditions: Conditions, max_delay: int) -> LossChain:
    traffic = conditions.traffic
    if traffic.habit.usual is None or traffic.cadence.every > 1:
        raise InputError("memory is for gaps that come by chance, and this trigger chooses them; remove it")
    return traffic.link.within(max_delay).thinned(traffic.cadence.chance)


def build_switched(
    kind: str, conditions: Conditions, memory: int, max_delay: int, options: Options
) -> Estimator:
    if conditions.model.N.any():
        raise InputError("memory cannot be combined with correlated noise")
    window = conditions.window if kind == "static-gain" else 1
    chain = missing_samples(conditions, max_delay)
    estimator = SwitchedEstimator(conditions.model, chain, memory, max_delay, window, **options)
    estimator.kind = kind
    return estimator
