"""The scenario's packets: how compact ones round each value, and how large any are."""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from farstate.scenario.sections import ScenarioSettings
from runtime.arrays import Array
from runtime.balancing import sizes_in_noise
from runtime.errors import InputError
from runtime.model.model import Model, with_sensor
from runtime.theory.riccati import ideal_visible
from runtime.wire.codec import Codec
from runtime.wire.compact import CompactCodec, Grid
from runtime.wire.messages import Data, LocalEstimate, Packet, Sample, Samples
from sensor_node.settings import SensorSettings

_FORMAT = "compact 1"
_THINNEST = 1e-4  # the least share of a variance that counts, where errors are all but tied together
_KNOWN = 1e-12  # the noise, in a state's own size, that stands in where its filter would never settle
_USUAL = 1000  # steps of its grid from its centre, which is a value of two bytes


@dataclass(frozen=True)
class Packets:
    """The sequences are by sensor."""

    model: Model
    sensors: Sequence[SensorSettings]
    sent_models: Sequence[Model]
    """Those whose sizes the packets have."""
    speed: float
    keyed: bool
    tag: int
    """Full packets need it too, to tell a compact one of this scenario from damage."""
    grids: Sequence[Grid] = ()
    """Only compact packets have any."""

    @property
    def are_compact(self) -> bool:
        return bool(self.grids)

    def compact(self, measured: Model, outputs: Sequence[list[int]]) -> "Packets":
        """`outputs` are the rows that each sensor reads, and `measured` is the model with only those."""
        grids = [
            grid_of_estimates(measured if sent is self.model else sent)
            if sensor.send == "estimate"
            else grid_of_readings(self.model, rows)
            for sensor, sent, rows in zip(self.sensors, self.sent_models, outputs, strict=True)
        ]
        return replace(self, grids=grids)

    def doubts(self) -> Iterator[str]:
        if self.are_compact and self.keyed:
            yield (
                "compact packets are too small to show when they were made, so with them the key does not "
                "stop a recorded packet from being sent again; if that matters, "
                'set transport.packets = "full"'
            )

    def codec(self, key: bytes | None) -> Codec:
        if self.grids:
            return self.compact_codec(key)
        return Codec(self.model, self.speed, key, self.sent_models, self.tag)

    def compact_codec(self, key: bytes | None) -> CompactCodec:
        return CompactCodec(self.model, self.speed, key, self.tag, self.grids)

    def size(self, index: int, *, largest: bool = False) -> int:
        """The bytes of a sensor's usual packet, or of its `largest`."""
        grid = self.grids[index] if self.grids else None
        step, time = (2**40, 2**50) if largest else (10_000, 10**11)
        message = _specimen(self.sent_models[index], self.sensors[index], grid, step, largest=largest)
        codec = self.codec(b"any" if self.keyed else None)
        return len(codec.encode(Packet(index, 2**31, step, 2**31, time, message)))


def compact_tag(model: Model, sensors: Sequence[SensorSettings]) -> int:
    """16 bits that change with all that gives a compact packet its meaning."""
    layouts = [
        "estimate" if each.send == "estimate" else "".join(str(+each.measures(y)) for y in model.outputs)
        for each in sensors
    ]
    return zlib.crc32(" ".join([_FORMAT, *layouts]).encode(), model.fingerprint) % 2**16


def check_compact(model: Model, settings: ScenarioSettings) -> None:
    sensors, is_keyed = settings.sensor, settings.transport.keyed
    sends_estimates = any(each.send == "estimate" for each in sensors)
    others = {
        "a model without matrices, which has no noise to choose the rounding by": settings.model.is_bare,
        "sensor.std, since the rounding is chosen by R": any(each.std for each in sensors),
        'the estimates of a nonlinear model; set send = "measurement"': not model.is_linear
        and sends_estimates,
        "estimates and a target of several states (Cz), since they do not carry how the states' errors go "
        'together; make the target a state, or set send = "measurement"': sends_estimates
        and (np.count_nonzero(model.Cz, axis=1) > 1).any(),
        "both a key and [control]": is_keyed and settings.control,
        "both a key and [schedule]": is_keyed and settings.schedule,
    }
    for other in (other for other, is_used in others.items() if is_used):
        raise InputError(f'transport.packets = "compact" cannot be combined with {other}')


def check_apart(settings: ScenarioSettings) -> None:
    """For compact packets between nodes that are started by hand, and so share no step 0."""
    others = {
        "[control]": settings.control,
        "[schedule]": settings.schedule,
        "live readings that have a time or a latency": any(each.is_backdated for each in settings.sensor),
    }
    for other in (other for other, is_used in others.items() if is_used):
        raise InputError(
            "compact packets carry no time, so nodes that are started by hand cannot combine them with "
            f'{other}; use `farstate run`, or set transport.packets = "full"'
        )


def grid_of_readings(model: Model, outputs: list[int]) -> Grid:
    """Readings that are already coarse lose nothing, because their step is a multiple of ours."""
    coarse = model.resolution[outputs]
    step = _half_deviations(model.R[np.ix_(outputs, outputs)] + np.diag(coarse**2 / 12))
    is_exact = (coarse >= step) & (coarse > 0)
    step[is_exact] = coarse[is_exact] / np.ceil(coarse[is_exact] / step[is_exact] - 1e-6)
    centre = (model.C @ model.x0 + model.offset)[outputs]
    centre[is_exact] = np.floor(centre[is_exact] / coarse[is_exact] + 0.5 + 1e-6) * coarse[is_exact]
    return Grid(outputs, centre, step, np.where(is_exact, 0, step**2 / 12))


def settling(model: Model) -> Model | None:
    """Its full form, with a trace of noise if that is what it takes to settle at an error above 0."""
    steady, full = ideal_visible(model), model.full
    faint = _KNOWN * sizes_in_noise(full.A, full.C, full.Q, full.R) ** 2
    if steady is not None and (steady.diagonal() > _KNOWN * faint[: model.shown]).all():
        return full
    # A state that is read without noise is known exactly too.
    added = np.concatenate([faint, full.C**2 @ faint, np.zeros(len(full.Cz))])
    shaken = with_sensor(full, full.C, full.noise + np.diag(added))
    return None if ideal_visible(shaken) is None else shaken


def grid_of_estimates(model: Model) -> Grid:
    steady = ideal_visible(settled) if (settled := settling(model)) else None
    if steady is None:
        raise InputError(
            'transport.packets = "compact" rounds an estimate by the error at which its filter settles, and '
            'this model is undetectable; set send = "measurement"'
        )
    step = _half_deviations(steady)
    return Grid(None, model.x0, step, step**2 / 12, steady)


def as_received(model: Model, grids: Sequence[Grid]) -> Model:
    """With the noise that rounding adds to its readings."""
    noise = model.noise.copy()
    for grid in (grid for grid in grids if grid.outputs):
        places = len(model.A) + np.array(grid.outputs)
        noise[places, places] += grid.added
    return model if (noise == model.noise).all() else with_sensor(model, model.C, noise)


def _specimen(model: Model, sensor: SensorSettings, grid: Grid | None, step: int, *, largest: bool) -> Data:
    x, y = model.x0, np.array([0.0 if sensor.measures(output) else np.nan for output in model.outputs])
    if grid:
        x = grid.centre + (math.inf if largest else _USUAL * grid.step)
        if grid.outputs:
            y[grid.outputs] = x
    if sensor.send == "estimate":
        return LocalEstimate(step, x, 1e6 * np.eye(len(x)) + model.P0 if largest else None)
    gap = 2**20 if grid and largest else 1
    return Samples(
        tuple(
            Sample(step - age * gap, 0, y, y if sensor.std else None)
            for age in reversed(range(sensor.window))
        )
    )


def _half_deviations(P: Array) -> Array:
    """Steps whose rounding adds at most a 48th to P, in any direction."""
    deviations = np.sqrt(P.diagonal())
    noisy = np.flatnonzero(deviations)
    correlations = P[np.ix_(noisy, noisy)] / np.outer(deviations[noisy], deviations[noisy])
    thinnest = np.linalg.eigvalsh(correlations)[0] if len(noisy) else 1.0
    return np.asarray(deviations / 2 * math.sqrt(max(thinnest, _THINNEST)))
