"""Estimation when nobody says which inputs reached the plant."""

from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from estimator_node.estimators.buffered import BufferedEstimator
from estimator_node.estimators.settings import Conditions, DelayBufferSettings
from runtime import limits
from runtime.arrays import probability, whole
from runtime.errors import InputError
from runtime.estimation.doubting import Doubting
from runtime.estimation.estimator import Estimator
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.kernels.mixture import Mixture
from runtime.estimation.ledger import Ledger
from runtime.features import taken_by
from runtime.model.model import Model
from runtime.theory.link import LossChain

Memory = int | Literal["exact"]

_TURN_IN_SILENCE, _TURN_WITH_DATA = 1e-3, 0.05  # the chance a step that inputs stop, or start, to arrive
TOO_LONG_FOR_EXACT = (
    f'memory = "exact" doubles its work with each input of unknown fate, and the limit is '
    f"{limits.EXACT_INPUTS} of them; give memory a number"
)


class _InputChain:
    """The chain of v, and what a silence of the actuator does to it."""

    def __init__(self, buffer: DelayBuffer, fail: float, recover: float) -> None:
        self.silent_since: int | None = None
        self._buffer, self._fail, self._recover = buffer, fail, recover

    def mark(self, step: int) -> None:
        """The mixture allows for that."""

    def lose_touch(self, step: int, chance: float) -> None:
        self.silent_since = max(step, self._buffer.oldest)
        self._buffer.reopen(self.silent_since + 1)

    def at(self, step: int) -> tuple[float, float]:
        """Fail and recover. In an unexplained silence, all inputs may be arriving, or none."""
        if self.silent_since is None or step < self.silent_since:
            return self._fail, self._recover
        if step == self.silent_since:
            return 0.5, 0.5
        evidence = self._buffer.evidence
        if evidence.heard[step % evidence.slots]:
            return max(self._fail, _TURN_WITH_DATA), _TURN_WITH_DATA
        return _TURN_IN_SILENCE, _TURN_IN_SILENCE


class NackEstimator(Estimator):
    """A Gaussian mixture, with a component for each history of v: whether each input reached the plant.

    v turns from 1 to 0 with probability `fail`, and back with `recover`. Each step splits every component:

        x = A x + v B u,    weight = weight * P(v | the v before) * N(y; C x, C P C' + R),    then update.

    Components that agree on the last `memory` values of v are then merged, by mean and covariance.
    With `memory="exact"` none are. A late reading or acknowledgement is filtered in again from its step.
    """

    kind = "nack"
    handles = taken_by(kind)

    def __init__(
        self,
        model: Model,
        fail: float,
        recover: float,
        memory: Memory = 1,
        max_delay: int = 10,
        *,
        window: int = 1,
        stale_after: int | None = None,
    ) -> None:
        chain = probability("fail", fail), probability("recover", recover)
        applied = 1 - LossChain.two_state(*chain).mean_loss
        super().__init__(model, max_delay, window, stale_after=stale_after, applied_probability=applied)
        if not model.inputs:
            raise InputError('nack is for lost inputs, and the model has none; give it B, or use "buffered"')
        self.memory = _memory(memory)
        n = len(model.full.states)
        size = 0 if self.memory == "exact" else 2**self.memory * self._buffer.beliefs.slots * n * n * 8
        if size > limits.BUFFER_BYTES:
            raise InputError(
                f"memory = {memory} with max_delay = {max_delay} would take {size / 2**30:.3g} GiB, "
                f"and the limit is {limits.BUFFER_BYTES // 2**30}; lower one of them"
            )
        self._inputs = _InputChain(self._buffer, *chain)
        self._mixtures: dict[int, Mixture] = {}
        self._buffer.refilter = self._filter

    def acknowledge(self, step: int, applied: bool) -> str:
        self._inputs.silent_since = None
        return super().acknowledge(step, applied)

    def doubting(self, ledger: Ledger) -> Doubting:
        return self._inputs

    def _filter(self, first: int, last: int) -> None:
        buffer, memory = self._buffer, -1 if self.memory == "exact" else self.memory
        if first == buffer.beliefs.start:
            mixture = Mixture.single(
                buffer.beliefs.x0, buffer.beliefs.P0, buffer.evidence.applied_probability
            )
        else:
            mixture = self._mixtures[first - 1]
        for step in range(first, last + 1):
            mixture = buffer.mixture_step(step, mixture, *self._inputs.at(step - 1), memory)
            if len(mixture.x) > 2**limits.EXACT_INPUTS:
                raise InputError(f"at step {step}: {TOO_LONG_FOR_EXACT}")
            self._mixtures[step] = mixture
        self._mixtures.pop(last - buffer.beliefs.slots, None)


def _memory(value: Any) -> Memory:
    if isinstance(value, str) and value == "exact":
        return "exact"
    try:
        return whole("memory", value, 0, limits.MEMORY)
    except InputError:
        raise InputError(
            f'expected a memory from 0 to {limits.MEMORY}, or "exact", found {value!r}'
        ) from None


class NackSettings(DelayBufferSettings):
    memory: Annotated[Memory, PlainValidator(_memory)] = 1

    def build(self, conditions: Conditions) -> Estimator:
        if conditions.plans:
            options = self.options_for(conditions)
            planned = BufferedEstimator(
                conditions.model, self.delay(conditions), window=conditions.window, **options
            )
            planned.kind = NackEstimator.kind
            return planned
        return NackEstimator(
            conditions.model,
            *conditions.control.fail_and_recover(),
            self.memory,
            self.delay(conditions),
            window=conditions.window,
            stale_after=self.options_for(conditions)["stale_after"],
        )

    def check(self, model: Model, window: int) -> None:
        NackEstimator(model, 0, 1)

    def check_length(self, conditions: Conditions, steps: int | None, acknowledged: bool) -> None:
        doubles = (
            self.memory == "exact"
            and not conditions.plans
            and not conditions.inputs_known
            and not acknowledged
        )
        if doubles and (steps is None or steps > limits.EXACT_INPUTS + 1):
            raise InputError(f"{TOO_LONG_FOR_EXACT}, or set steps = {limits.EXACT_INPUTS + 1} or fewer")
