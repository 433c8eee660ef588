"""The control loop of a scenario: its horizon, its gain, and what its link does to plans."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from channel_emulator.profile import profile
from channel_emulator.sampling import sample_delays
from estimator_node.control.planner import Law
from estimator_node.control.reference import Reference
from estimator_node.control.settings import ControlSettings
from farstate.scenario.scenario import Scenario
from runtime import limits
from runtime.arrays import Array, matrix
from runtime.core import CONTROL, CONTROL_ACK
from runtime.errors import InputError, located
from runtime.model.model import Model
from runtime.theory.link import LossChain
from runtime.theory.lqr import lossy_lqr, lqr
from runtime.theory.playback import Playback
from runtime.theory.targets import Targets, targets
from runtime.wire.codec import Codec
from runtime.wire.messages import Control, Packet, Plan

_UNSERVED = 1e-3  # the share of steps that "auto" leaves without an input
_LEAST_AUTO = 4  # for a link that nobody described
_JITTER = 3  # steps by which a busy host may hold an acknowledgement up
_CUTS = 1e-4  # the chance a step that links which were working are cut
_NEGLIGIBLE = 0.02
_ACK_HISTORY = 16


@dataclass(frozen=True, eq=False)
class Loop:
    playback: Playback
    law: Law
    targets: Targets
    plans: bool


def loop_of(scenario: Scenario) -> Loop:
    """For a scenario with [control]. It is worked out once."""
    if "loop" not in scenario.worked_out:
        assert scenario.control is not None
        scenario.worked_out["loop"] = design_loop(scenario, scenario.control)
    loop: Loop = scenario.worked_out["loop"]
    return loop


def design_loop(scenario: Scenario, control: ControlSettings) -> Loop:
    model = scenario.model
    if not control.has_law:
        raise InputError('control: expected gain, kind = "lqr", constant, source or use')
    playback = playback_of(scenario, control)
    gain, aims = _feedback(model, control, playback.served)
    from_reference = (aims.input_from_reference + gain @ aims.state_from_reference) * control.has_feedback
    schedule = (
        control.schedule(model) + (aims.input_at_rest + gain @ aims.state_at_rest) * control.has_feedback
    )
    if control.has_feedback and aims.has_loads:
        gain = gain - aims.input_from_state - gain @ aims.state_from_state
    law = Law(gain, from_reference, schedule, *control.bounds(model))
    return Loop(playback, law, aims, control.plans(model))


def playback_of(scenario: Scenario, control: ControlSettings) -> Playback:
    model, settings, timing = scenario.model, scenario.link_settings(CONTROL), scenario.timing(CONTROL)
    with located("channel.control"):
        if scenario.is_bare:  # nothing is estimated, so nothing asks which input is playing
            return Playback.of_single_inputs(LossChain.independent(0.0))
        if control.plays_newest:  # which is as if each input came as a long plan of itself
            delays = sample_delays(settings, timing, plan_bytes(scenario, control, 1))
            return Playback.of_delays(delays, covering_horizon(delays, limits.HORIZON), holds=True)
        if not control.plans(model) and settings.rate is None:
            return Playback.of_single_inputs(profile(settings, timing).within(0))
        horizon = _LEAST_AUTO if control.horizon == "auto" else control.horizon
        delays = sample_delays(settings, timing, plan_bytes(scenario, control, horizon))
        while (
            control.horizon == "auto"
            and (needed := covering_horizon(delays, longest_horizon(scenario))) > horizon
        ):
            horizon = needed  # a longer plan takes longer to send
            delays = (
                sample_delays(settings, timing, plan_bytes(scenario, control, horizon))
                if settings.rate
                else delays
            )
    if control.plans(model) and horizon > longest_horizon(scenario):
        raise InputError(
            "control.horizon: a packet of transport.max_datagram = "
            f"{scenario.settings.transport.max_datagram:,} "
            f"bytes holds at most {longest_horizon(scenario)} steps of these inputs, and a plan "
            f"{limits.PLAN_VALUES:,} values"
        )
    return Playback.of_delays(delays, horizon, control.holds)


def single_inputs(scenario: Scenario) -> LossChain:
    """The chain of inputs that are lost, or too late for their own step."""
    settings, control = scenario.link_settings(CONTROL), scenario.control
    if settings.rate is None or control is None or control.plans(scenario.model):
        with located("channel.control"):
            return profile(settings, scenario.timing(CONTROL)).within(0)
    playback = playback_of(scenario, control)
    if playback.served in (0, 1):
        return LossChain.independent(1 - playback.served)
    return LossChain.two_state(playback.transition[0, 1], playback.transition[1, 0])


def ack_history(scenario: Scenario) -> int:
    """Inputs that each acknowledgement of a plan repeats."""
    return max(min(_ACK_HISTORY, _room(scenario) // len(scenario.model.inputs)), 1)


def ack_delays(scenario: Scenario) -> Array:
    """Of a long series of acknowledgements, in steps."""
    assert scenario.control is not None
    if "acks" not in scenario.worked_out:
        size = plan_bytes(scenario, scenario.control, ack_history(scenario))
        with located("channel.control_ack"):
            scenario.worked_out["acks"] = sample_delays(
                scenario.link_settings(CONTROL_ACK), scenario.timing(CONTROL_ACK), size
            )
    return np.asarray(scenario.worked_out["acks"])


def cut_chances(scenario: Scenario) -> list[float]:
    """By the steps without word from the actuator: the chance that inputs no longer reach it. The last holds.

    A silence that its link explains says nothing. One that it cannot explain is a cut, which may or may not
    include the inputs' own link, so the chance ends at a half. Single inputs are doubted only from then on.
    """
    if (
        scenario.control is None
        or CONTROL_ACK not in scenario.links
        or len(ages := _ages(ack_delays(scenario))) < 2
    ):
        return []
    longest = int(ages.max() + (ages.max() - ages.min()) / 2) + 1 + _JITTER
    usual = (ages >= np.arange(longest + 1)[:, None] - _JITTER).sum(axis=1) / len(ack_delays(scenario))
    chances = _CUTS / (_CUTS + usual) / 2 * scenario.control.plans(scenario.model)
    return [*np.where(chances < _NEGLIGIBLE, 0, chances).tolist(), 0.5]


def _ages(delays: Array) -> Array:
    """For each packet that was the newest for a while, its age when the next took over."""
    arrivals = np.arange(len(delays)) + delays
    next_news = np.minimum.accumulate(arrivals[::-1])[::-1]
    useful = np.flatnonzero((arrivals[:-1] < next_news[1:]) & np.isfinite(next_news[1:]))
    return np.asarray(next_news[useful + 1] - useful - 1)


def covering_horizon(delays: Array, longest: int) -> int:
    ages = _ages(delays)
    for horizon in range(_LEAST_AUTO, longest if len(ages) else 0):
        if np.maximum(ages + 1 - horizon, 0).sum() <= _UNSERVED * len(delays):
            return horizon
    return longest


def _room(scenario: Scenario) -> int:
    """Values that fit in a packet beside the largest header."""
    return (scenario.settings.transport.max_datagram - 72) // 9


def longest_horizon(scenario: Scenario) -> int:
    return min(min(_room(scenario), limits.PLAN_VALUES) // len(scenario.model.inputs), limits.HORIZON)


def plan_bytes(scenario: Scenario, control: ControlSettings, horizon: int) -> int:
    model, inputs = scenario.model, np.zeros((horizon, len(scenario.model.inputs)))
    message = Plan(10_000, 2**31, inputs) if control.plans(model) else Control(10_000, 2**31, inputs[0])
    codec = Codec(model, key=b"any" if scenario.settings.transport.keyed else None)
    return len(codec.encode(Packet(0, 2**31, 10_000, 2**31, 10**11, message)))


def _feedback(model: Model, control: ControlSettings, served: float) -> tuple[Array, Targets]:
    """The gain on the state's distance from its target."""
    (n, m), (W, U) = model.B.shape, control.weights(model)
    reference = Reference(control.reference, model)
    aims = Targets.at_zero(n, m)
    if control.use:  # they serve only to score it, so a model that has none is no mistake
        aims = replace(
            aims,
            state_from_reference=reference.chosen.T,
            input_from_reference=np.zeros((m, len(reference.names))),
        )
        with contextlib.suppress(InputError):
            if control.reference and model.B.any():
                aims = targets(model.A, model.B, W, U, reference.chosen, reference.offsets, model.drift)
        return np.zeros((m, n)), aims
    with located("control"):
        if control.kind or control.reference:  # a bare gain does just what it says
            aims = targets(model.A, model.B, W, U, reference.chosen, reference.offsets, model.drift)
    if not control.kind:
        return np.zeros((m, n)) if control.gain is None else matrix("control.gain", control.gain, m, n), aims
    with located("control"):
        if not aims.free.size:
            raise InputError("no gain can hold this plant: B does not reach any of it")
        reduced = *aims.without_loads(model.A, model.B, W), U
        gain = lqr(*reduced)
        if control.kind == "lossy-lqr" and served < 1 and (best := lossy_lqr(*reduced, served)) is not None:
            gain = best
        return gain @ aims.to_free, aims
