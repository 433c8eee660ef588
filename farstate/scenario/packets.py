"""The scenario's packets: how compact ones round each value, and how large any are."""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from farstate.scenario.sections import ScenarioSettings
from runtime.arrays import Array
from runtime.balancing import sizes_in_noise
from runtime.errors import InputError
from runtime.model.model import Model, with_sensor
from runtime.theory.riccati import ideal_visible
from runtime.wire.codec import Codec
from runtime.wire.compact import Grid
from runtime.wire.messages import Data, LocalEstimate, Packet, Sample, Samples
from sensor_node.settings import SensorSettings

_FORMAT = "compact 1"
_THINNEST = 1e-4  # the least share of a variance that counts, where errors are all but tied together
_KNOWN = 1e-12  # the noise, in a state's own size, that stands in where its filter would never settle
_USUAL = 1000  # steps of its grid from its centre, which is a value of two bytes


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


def packet_bytes(
    codec: Codec, model: Model, sensor: SensorSettings, place: int, grid: Grid | None, *, largest: bool
) -> int:
    """The size of a usual packet, or of the `largest`."""
    step, time = (2**40, 2**50) if largest else (10_000, 10**11)
    x, y = model.x0, np.array([0.0 if sensor.measures(output) else np.nan for output in model.outputs])
    if grid:
        x = grid.centre + (math.inf if largest else _USUAL * grid.step)
        if grid.outputs:
            y[grid.outputs] = x
    gap = 2**20 if grid and largest else 1
    message: Data = Samples(
        tuple(
            Sample(step - age * gap, 0, y, y if sensor.std else None)
            for age in reversed(range(sensor.window))
        )
    )
    if sensor.send == "estimate":
        message = LocalEstimate(step, x, 1e6 * np.eye(len(x)) + model.P0 if largest else None)
    return len(codec.encode(Packet(place, 2**31, step, 2**31, time, message)))


def _half_deviations(P: Array) -> Array:
    """Steps whose rounding adds at most a 48th to P, in any direction."""
    deviations = np.sqrt(P.diagonal())
    noisy = np.flatnonzero(deviations)
    correlations = P[np.ix_(noisy, noisy)] / np.outer(deviations[noisy], deviations[noisy])
    thinnest = np.linalg.eigvalsh(correlations)[0] if len(noisy) else 1.0
    return np.asarray(deviations / 2 * math.sqrt(max(thinnest, _THINNEST)))
