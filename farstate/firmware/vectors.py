"""The self-test's vectors: what our own sensor and estimators make of some simulated readings."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from farstate.assembly.sensor import build_sender
from farstate.firmware.sensor import Sensor
from farstate.scenario.scenario import Scenario
from runtime.arrays import Array, covariance
from runtime.clocks.steps import nanoseconds
from runtime.errors import RunError
from runtime.estimation.estimator import Estimator
from runtime.model.model import Model
from runtime.randomness import stream
from runtime.wire.compact import number_of
from runtime.wire.messages import STEP_COUNT, Data, DataAck, LocalEstimate, Packet, Samples
from sensor_node.plants.model import SimulatedPlant
from sensor_node.sender import Sender
from sensor_node.triggers import Intensity, Threshold

_STEPS, _SEEDS = 100, 8
_MISSING = 0.08
_FLOATS, _DOUBLES = 0.02, 1e-6  # the share of a deviation, or of a trigger's level, by which each may be off
_FARTHEST = 1e4  # deviations of a reading, beyond which an unstable plant is followed no further
_LONGEST_TEXT = 1000  # bytes, since C99 promises only 4,095 characters in a string


class Sent(NamedTuple):
    y: Array
    sure: bytes
    """The start of its packet that rounding cannot change."""
    is_whole: bool
    x: Array
    tolerance: Array
    answer: bytes


class Estimated(NamedTuple):
    y: Array
    arrives: int
    x: Array
    tolerance: Array
    u: Array


def sensor_vectors(scenario: Scenario, sensor: Sensor, *, doubles: bool) -> list[Sent]:
    """They end where the trigger comes so near to its level that rounding could decide."""
    best: list[Sent] = []
    for seed in range(_SEEDS):
        best = max(best, [*_sent(scenario, sensor, seed, doubles)], key=len)
        if len(best) == _STEPS:
            break
    return best


def estimator_vectors(estimator: Estimator, *, doubles: bool) -> list[Estimated]:
    model, random, rows = estimator.model, stream(0, "self-test"), list[Estimated]()
    reach = np.abs(model.B).sum(axis=0)
    pushes = (
        np.sqrt(model.Q.trace())
        / np.where(reach > 0, reach, np.inf)
        * random.standard_normal((_STEPS, len(reach)))
    )
    inputs = pushes.astype(np.float32).astype(float)
    for step, y in enumerate(_readings(model, 0, inputs)):
        delay = int(random.integers(min(estimator.max_delay, 20) + 1))
        rows.append(Estimated(y, step + delay if random.random() > 2 * _MISSING else -1, y, y, inputs[step]))
        for sampled, row in enumerate(rows):
            if row.arrives == step:
                estimator.receive(sampled, row.y)
        estimate = estimator.estimate(step)
        rows[step] = rows[step]._replace(x=estimate.x, tolerance=_tolerance(estimate.x, estimate.P, doubles))
        if model.inputs:
            estimator.command(step, inputs[step])
            estimator.acknowledge(step, True)
    return rows


def _readings(model: Model, seed: int, inputs: Array | None = None) -> Iterator[Array]:
    """Each is a float exactly, and a few values are missing."""
    near = copy.copy(model)
    if (
        model.P0.diagonal() > _FARTHEST * model.R.diagonal().max()
    ).any():  # a vague prior would start it anywhere
        near.P0 = model.Q
    plant, random, first = SimulatedPlant(near, seed), stream(seed, "self-test", "missing"), None
    deviations = np.sqrt((model.C @ model.Q @ model.C.T + model.full.R).diagonal())
    for step in range(_STEPS):
        try:
            y = plant.sample(step)[0].clip(-1e38, 1e38).astype(np.float32).astype(float)
        except RunError:
            return
        first = y if first is None else first
        if (np.abs(y - first) > _FARTHEST * deviations).any():
            return
        yield np.where(random.random(len(y)) < _MISSING, np.nan, y)
        if inputs is not None and model.inputs:
            plant.drive(inputs[step])


def _sent(scenario: Scenario, sensor: Sensor, seed: int, doubles: bool) -> Iterator[Sent]:
    codec, index, share = scenario.packets.codec(None), sensor.place, _DOUBLES if doubles else _FLOATS
    if not doubles:
        codec.use_floats()
    senders = [_sender(scenario, index, factor) for factor in (1, 1 - share, 1 + share)]
    senders += [_rounding_aside(scenario, sensor, sign, doubles) for sign in (-1, 1) if sensor.compact]
    rows, sequence, none = scenario.outputs_of(index), 0, np.zeros(len(scenario.packets.sent_models[index].A))
    session = 0 if sensor.compact else 1  # what the C sensor makes of 0
    for step, whole in enumerate(_readings(scenario.model, seed)):
        y = np.where(np.isin(np.arange(len(whole)), rows), whole, np.nan)
        decided = [sender.step(step, [y]) for sender in senders]
        if len({*map(len, decided)}) > 1:
            return
        if not decided[0]:
            yield Sent(y[rows], b"", True, none, none, b"")
            continue
        (message,), x, tolerance, answer = decided[0], none, none, b""
        if isinstance(message, LocalEstimate):
            x, tolerance = message.x, _tolerance_of(message, sensor, doubles)
        time = step * nanoseconds(sensor.dt)
        forms = [
            codec.encode(
                Packet(index, session, sequence, STEP_COUNT, time, _nudged(message, sensor, by, doubles))
            )
            for by in (-1, 1)
        ]
        if sensor.pending and sequence % 3 < 2:
            ack = DataAck(step, session, number_of(message) if sensor.compact else sequence, True)
            answer = codec.encode(Packet(index, 9, sequence, 0, time, ack))
            for sender in senders:
                sender.acknowledged(message)
        sure, sequence = _shared_start(*forms)[:_LONGEST_TEXT], sequence + 1
        yield Sent(y[rows], sure, sure == forms[0], x, tolerance, answer)


def _shared_start(one: bytes, other: bytes) -> bytes:
    return one[
        : next((place for place, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), len(one))
    ]


def _sender(scenario: Scenario, index: int, factor: float) -> Sender:
    """With its trigger's weight times this."""
    scenario, sensor = copy.copy(scenario), scenario.sensors[index]
    if isinstance(trigger := sensor.trigger, Threshold | Intensity):
        weight = factor * covariance("weight", trigger.weight, len(scenario.model.states))
        sensor = sensor.model_copy(update={"trigger": trigger.model_copy(update={"weight": weight})})
    scenario.sensors = [*scenario.sensors[:index], sensor, *scenario.sensors[index + 1 :]]
    return build_sender(scenario, index)


def _rounding_aside(scenario: Scenario, sensor: Sensor, sign: int, doubles: bool) -> Sender:
    """Its mirror takes a value that is near the edge of a step to have been rounded to this side."""
    sender = build_sender(scenario, sensor.place)
    rounded = sender.as_received
    assert rounded
    sender.as_received = lambda message: rounded(_nudged(message, sensor, sign, doubles))
    return sender


def _tolerance_of(message: LocalEstimate, sensor: Sensor, doubles: bool) -> Array:
    P = sensor.steady if message.P is None else message.P
    assert P is not None
    return _tolerance(message.x, P, doubles)


def _tolerance(x: Array, P: Array, doubles: bool) -> Array:
    share, digit = (_DOUBLES, 1e-14) if doubles else (_FLOATS, 1e-6)
    return np.asarray(share * np.sqrt(np.abs(P.diagonal())) + digit * np.abs(x))


def _nudged(message: Data, sensor: Sensor, sign: int, doubles: bool) -> Data:
    share = _DOUBLES if doubles else _FLOATS
    if isinstance(message, LocalEstimate):
        tolerance = _tolerance_of(message, sensor, doubles)
        P = None if message.P is None else message.P * (1 + sign * share / 10)
        return LocalEstimate(message.step, message.x + sign * tolerance, P, message.sensor)
    if not sensor.grid:
        return message
    by = np.zeros(len(sensor.slots))
    by[sensor.grid.outputs] = sign * share * sensor.grid.step
    return Samples(tuple(each._replace(y=each.y + by) for each in message.samples))
