"""Which features go together. Refusals come from here, and the manual's table is checked against it."""

from collections.abc import Collection
from enum import StrEnum

from runtime.errors import InputError


class Feature(StrEnum):
    """Each value is what messages and the manual call it."""

    CORRELATED_NOISE = "correlated noise (N, or G H' other than 0)"
    ANGLES = "angles"
    DYNAMICS = "dynamics"
    MEASUREMENT = "measurement"
    NO_PRIOR = 'P0 = "unknown"'
    FEEDTHROUGH = "D"
    DRIFT = "drift"
    WANDER = "wander"
    RESOLUTION = "resolution"
    JUMPS = "jumps"
    OUTLIERS = "outliers"
    STD = "sensor.std"
    SEVERAL_SENSORS = "several sensors"
    FUSION = "a smart sensor among several"
    DAMPING = "damp_outliers"
    CONTROL = "[control]"
    FLEET = "a fleet"


OWN = "your own"
"""Stands for the kind of any estimator that the user has written."""
_KINDS = ("kalman", "buffered", "static-gain", "stationary", "smart", "bounded", "nack", OWN)
_EXACT = ("kalman", "buffered", "smart")
_SHIFTABLE = ("kalman", "buffered", "static-gain", "smart", "nack", OWN)

TAKEN_BY: dict[Feature, tuple[str, ...]] = {
    Feature.CORRELATED_NOISE: ("kalman", "buffered", "stationary", OWN),
    Feature.ANGLES: ("kalman", "buffered", "static-gain", "smart", OWN),
    Feature.DYNAMICS: _EXACT,
    Feature.MEASUREMENT: _EXACT,
    Feature.NO_PRIOR: _EXACT,
    Feature.FEEDTHROUGH: _SHIFTABLE,
    Feature.DRIFT: _SHIFTABLE,
    Feature.WANDER: _KINDS,
    Feature.RESOLUTION: _KINDS,
    Feature.JUMPS: (*_EXACT, OWN),
    Feature.OUTLIERS: (*_EXACT, OWN),
    Feature.STD: _EXACT,
    Feature.SEVERAL_SENSORS: ("kalman", "buffered", "nack", OWN),
    Feature.FUSION: ("smart", OWN),
    Feature.DAMPING: ("kalman", "buffered"),
    Feature.CONTROL: _KINDS,
    Feature.FLEET: _KINDS,
}
"""The kinds of estimator that take each feature."""

_NEEDS_A_START = "a function is linearised at x0, so it needs a prior"
_NOT_FUSED = (
    Feature.CORRELATED_NOISE,
    Feature.ANGLES,
    Feature.DYNAMICS,
    Feature.MEASUREMENT,
    Feature.NO_PRIOR,
    Feature.FEEDTHROUGH,
    Feature.WANDER,
    Feature.RESOLUTION,
    Feature.JUMPS,
    Feature.OUTLIERS,
    Feature.STD,
    Feature.CONTROL,
    Feature.FLEET,
)
CLASHES: dict[tuple[Feature, Feature], str | None] = {
    (Feature.ANGLES, Feature.CORRELATED_NOISE): None,
    (Feature.NO_PRIOR, Feature.DYNAMICS): _NEEDS_A_START,
    (Feature.NO_PRIOR, Feature.MEASUREMENT): _NEEDS_A_START,
    (Feature.DYNAMICS, Feature.CORRELATED_NOISE): None,
    (Feature.MEASUREMENT, Feature.CORRELATED_NOISE): None,
    (Feature.NO_PRIOR, Feature.CORRELATED_NOISE): None,
    (Feature.STD, Feature.CORRELATED_NOISE): None,
    (Feature.DAMPING, Feature.CORRELATED_NOISE): None,
    (Feature.JUMPS, Feature.CORRELATED_NOISE): None,
    (Feature.OUTLIERS, Feature.CORRELATED_NOISE): None,
    (Feature.FEEDTHROUGH, Feature.CONTROL): (
        "a step is sampled before its input is chosen, so make the last input a state"
    ),
    (Feature.FLEET, Feature.CONTROL): "a fleet only listens",
    **{(Feature.FUSION, other): 'set send = "measurement"' for other in _NOT_FUSED},
}
"""Pairs that no estimator takes, with the reason where that helps."""


def taken_by(kind: str) -> frozenset[Feature]:
    return frozenset(feature for feature, kinds in TAKEN_BY.items() if kind in kinds)


def check_together(used: Collection[Feature]) -> None:
    for (one, other), reason in CLASHES.items():
        if one in used and other in used:
            raise InputError(f"{one} cannot be combined with {other}" + (f"; {reason}" if reason else ""))


def check_taken(kind: str, taken: Collection[Feature], used: Collection[Feature]) -> None:
    """The remedy names the kinds that take all that is used, or if none does, the feature refused."""
    for feature in Feature:
        if feature in used and feature not in taken:
            able = [each for each in TAKEN_BY[feature] if each != OWN]
            *most, last = [each for each in able if taken_by(each) >= {*used}] or able
            choices = f"{', '.join(most)} or {last}" if most else last
            raise InputError(f"{kind} cannot handle {feature}; use {choices}")
