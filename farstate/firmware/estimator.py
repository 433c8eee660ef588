"""What the templates of a fixed-gain estimator are filled in with."""

from dataclasses import dataclass

from estimator_node.estimators.settings import EstimatorSettings
from estimator_node.estimators.static_gain import StaticGainSettings
from estimator_node.estimators.stationary import StationaryEstimator, StationarySettings
from estimator_node.estimators.switched import SwitchedEstimator
from runtime.arrays import Array
from runtime.errors import InputError
from runtime.estimation.estimator import Estimator


@dataclass(frozen=True)
class Gains:
    title: str
    identifier: str
    states: tuple[str, ...]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    shown: int
    slots: int
    A: Array
    B: Array
    C: Array
    drift: Array
    offset: Array
    turns: Array
    x0: Array
    gains: Array
    by_history: bool
    """Otherwise they are by age."""
    stand_in: str
    scale: float
    onward: Array | None
    """The gain of the next prior, where that is not just A times the estimate."""


def has_fixed_gains(settings: EstimatorSettings) -> bool:
    return isinstance(settings, StaticGainSettings | StationarySettings)


def describe_estimator(title: str, identifier: str, estimator: Estimator) -> Gains:
    model, n = estimator.buffer.model, len(estimator.buffer.model.A)
    if model.D.any():
        raise InputError("cannot export an estimator whose model has D")
    gains, stand_in, scale, onward = estimator.buffer.gains, "optimal", 1.0, None
    if isinstance(estimator, SwitchedEstimator):
        gains = estimator.gains
    elif isinstance(estimator, StationaryEstimator) and gains is None:
        design = estimator.design
        gains, stand_in, scale, onward = (
            design.gains[None, :n],
            design.compensation,
            design.scale,
            design.gains[-n:],
        )
    assert gains is not None
    return Gains(
        title,
        identifier,
        model.own.states,
        model.outputs,
        model.inputs,
        model.shown,
        estimator.buffer.reach + 1,
        model.A,
        model.B,
        model.C,
        model.drift,
        model.offset,
        model.turns,
        model.x0,
        gains,
        isinstance(estimator, SwitchedEstimator),
        stand_in,
        scale,
        onward,
    )
