"""What the templates of the sensor are filled in with, and what cannot be exported."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from farstate.assembly.conditions import retry_wait
from farstate.assembly.sensor import logged_inputs
from farstate.scenario.scenario import Scenario
from runtime.arrays import Array, covariance, square_root
from runtime.balancing import sizes_in_noise
from runtime.errors import InputError
from runtime.estimation.kernels.freshness import Freshness
from runtime.features import Feature
from runtime.model.model import Model, seen_through
from runtime.randomness import stream
from runtime.settings.section import Own
from runtime.theory.riccati import ideal_visible
from runtime.theory.structure import observability_index
from runtime.wire.compact import DITHER, Grid
from runtime.wire.messages import STEP_COUNT
from sensor_node.triggers import TRIGGERS, Intensity, Poisson, Threshold, Trigger

_PCG_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_VAST_FLOAT, _VAST_DOUBLE = (
    1e8,
    1e16,
)  # times a state's usual variance. Each is about 1 over the type's rounding
_FEWEST_PENDING, _MOST_PENDING = 8, 250
_WHITE = "`farstate learn --noise white` gives a model without"


class Filter(NamedTuple):
    states: tuple[str, ...]
    shown: int
    A: Array
    G: Array
    C: Array
    R: Array
    """Only its diagonal, if that is all that it has."""
    drift: Array
    offset: Array
    turns: Array
    x0: Array
    UD0: Array
    vague: Array
    no_prior: bool
    parts: int
    part_of: list[int | None]
    """By output."""


class Luck(NamedTuple):
    multiplier: int
    increment: int
    seed: int


class Rule(NamedTuple):
    kind: str
    settings: Trigger
    weight: Array | None
    luck: Luck | None
    chance: float
    most: float


@dataclass(frozen=True)
class Sensor:
    dt: float
    outputs: list[str]
    slots: list[int | None]
    """For each output of the model, its place among the sensor's own."""
    place: int
    several: bool
    sends_estimates: bool
    window: int
    filter: Filter | None
    trigger: Rule
    pending: int
    """Packets whose acknowledgements it can wait for at once."""
    compact: bool
    grid: Grid | None
    steady: Array | None
    usual: int
    longest: int
    tag: int
    fingerprint: int
    dither: int = DITHER
    step_count: int = STEP_COUNT


def model_of(scenario: Scenario, index: int) -> tuple[Model, list[int]]:
    """The one that the sensor filters by, and its outputs that the sensor reads."""
    if view := scenario.view(index):
        return view.model, [*range(len(view.outputs))]
    model = scenario.model
    return seen_through(model, scenario.sensors[index].outputs or model.outputs), scenario.outputs_of(index)


def has_filter(scenario: Scenario, index: int) -> bool:
    sensor = scenario.sensors[index]
    return sensor.send == "estimate" or sensor.trigger.watches_error


def check_sensor(scenario: Scenario, index: int) -> None:
    sensor, settings, (model, _) = scenario.sensors[index], scenario.settings, model_of(scenario, index)
    others: dict[str, object] = {
        "[control], as the C sensor has no actuator; --estimator gives an estimator alone": settings.control,
        "[schedule], since the C sensor hears no grants": settings.schedule,
        "a key, since the C sensor signs nothing; use the radio's own keys": settings.transport.keyed,
        "retries; let the radio repeat a packet, or use a window": sensor.retries,
        "sensor.std": sensor.std,
        "a trigger of your own, which is Python": isinstance(sensor.trigger, Own),
        "ack with a trigger that watches readings; remove ack, or send estimates": sensor.ack
        and sensor.trigger.watches_error
        and sensor.send != "estimate",
    }
    if has_filter(scenario, index):
        is_logged = isinstance(sensor.source, Path) and sensor.source.exists() and not settings.control
        others |= {
            "a filter with a nonlinear model": not model.is_linear,
            f"a filter with jumps; {_WHITE}": model.jumps,
            f"a filter with outliers; {_WHITE}": model.outliers,
            f"a filter with {Feature.CORRELATED_NOISE}": model.N.any(),
            "a filter with inputs from a log, which neither end would know": is_logged
            and logged_inputs(scenario, scenario.logs[index]) is not None,
            'P0 = "unknown" for a model that is not observable; give P0': model.no_prior
            and observability_index(model.A, model.C) is None,
        }
    for other in (other for other, is_used in others.items() if is_used):
        raise InputError(f"cannot export {other}")


def sensor_doubts(scenario: Scenario, index: int) -> list[str]:
    sensor = scenario.sensors[index]
    tasks = {
        "valid": "give NaN for a value outside that range",
        "missing": "give NaN for those values",
        "position": "give metres east and north of the origin",
        "report": "give the latest value in every step",
    }
    doubts = [
        f"sensor.{key} is not exported, so your firmware must {task}"
        for key, task in tasks.items()
        if key in sensor.model_fields_set
    ]
    if scenario.model.inputs and has_filter(scenario, index):
        doubts.append("the model has inputs, and the C sensor takes them to be 0")
    return doubts


def describe_sensor(scenario: Scenario, index: int, *, doubles: bool) -> Sensor:
    sensor, (model, rows), outputs = (
        scenario.sensors[index],
        model_of(scenario, index),
        scenario.outputs_of(index),
    )
    waits = sensor.ack and sensor.trigger.watches_error
    under_way = math.ceil(retry_wait(scenario, index) / model.dt) + 2
    return Sensor(
        dt=model.dt,
        outputs=[scenario.model.outputs[row] for row in outputs],
        slots=[outputs.index(row) if row in outputs else None for row in range(len(scenario.model.outputs))],
        place=index,
        several=len(scenario.sensors) > 1,
        sends_estimates=sensor.send == "estimate",
        window=sensor.window,
        filter=_filter(scenario, index, doubles) if has_filter(scenario, index) else None,
        trigger=_rule(scenario, index),
        pending=min(max(under_way, _FEWEST_PENDING), _MOST_PENDING) if waits else 0,
        compact=scenario.packets.are_compact,
        grid=scenario.packets.grids[index] if scenario.packets.are_compact else None,
        steady=ideal_visible(model) if sensor.send == "estimate" else None,
        usual=scenario.packets.size(index),
        longest=_longest(scenario, index, len(model.A) if sensor.send == "estimate" else len(rows), doubles),
        tag=scenario.packets.tag,
        fingerprint=scenario.model.fingerprint,
    )


def vague_variances(model: Model, *, doubles: bool) -> Array:
    sizes = sizes_in_noise(model.A, model.C, model.Q, model.R)
    vast = (_VAST_DOUBLE if doubles else _VAST_FLOAT) * sizes**2
    return vast if model.no_prior else np.maximum(vast, model.P0.diagonal())


def _filter(scenario: Scenario, index: int, doubles: bool) -> Filter:
    (own, rows), view = model_of(scenario, index), scenario.view(index)
    model, vague = own.full, vague_variances(own.full, doubles=doubles)
    R, parts = model.R[np.ix_(rows, rows)], Freshness(model, 0).parts
    unknown = np.diag(np.where(np.arange(len(vague)) < model.shown, vague, model.P0.diagonal()))
    return Filter(
        tuple(scenario.model.states[state] for state in view.states) if view else model.states,
        model.shown,
        model.A,
        square_root(model.Q),
        model.C[rows],
        R if np.count_nonzero(R - np.diag(R.diagonal())) else R.diagonal(),
        model.drift,
        model.offset[rows],
        model.turns[rows],
        model.x0,
        _factors(unknown if model.no_prior else model.P0),
        vague,
        model.no_prior,
        len(parts),
        [next((place for place, part in enumerate(parts) if row in part), None) for row in rows],
    )


def _factors(P: Array) -> Array:
    """U and D of P = U D U' in one matrix, with D on the diagonal."""
    left, UD = P.copy(), np.zeros_like(P)
    for j in reversed(range(len(P))):
        if left[j, j] > 1e-14 * P[j, j]:
            UD[j, j], UD[:j, j] = left[j, j], left[:j, j] / left[j, j]
            left[:j, :j] -= np.outer(UD[:j, j], left[:j, j])
    return UD


def _rule(scenario: Scenario, index: int) -> Rule:
    sensor, view, dt = scenario.sensors[index], scenario.view(index), scenario.model.dt
    trigger, weight, luck = sensor.trigger, None, None
    if isinstance(trigger, Threshold | Intensity):
        weight = covariance("weight", trigger.weight, len(scenario.model.states))
        weight = weight[np.ix_(view.states, view.states)] if view else weight
    if isinstance(trigger, Poisson | Intensity):
        state = stream(scenario.settings.seed, "trigger", sensor.name).bit_generator.state["state"]
        luck = Luck(_PCG_MULTIPLIER, state["inc"], state["state"])
    chance = trigger.chance(dt) if isinstance(trigger, Poisson) else 0.0
    most = trigger.most(dt) if isinstance(trigger, Intensity) else 0.0
    return Rule(TRIGGERS.kind_of(trigger), trigger, weight, luck, chance, most)


def _longest(scenario: Scenario, index: int, values: int, doubles: bool) -> int:
    """The size of the buffer for a packet, which no reading and no count can overrun."""
    sensor, each = scenario.sensors[index], 9 if doubles else 5
    if scenario.packets.are_compact:
        ages = 6 if sensor.window > 1 else 0
        body = values * (1 + each) if sensor.send == "estimate" else sensor.window * (ages + values * each)
        return 5 + (len(scenario.sensors) > 1) + body
    if sensor.send == "estimate":
        return 38 + 6 + (values + values * (values + 1) // 2) * each
    return 38 + 3 + sensor.window * (10 + len(scenario.model.outputs) * each)
