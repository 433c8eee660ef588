"""`farstate export`: which parts go out, and the files that they make."""

import re
from pathlib import Path
from typing import TypedDict

from farstate.assembly.conditions import conditions_of
from farstate.firmware.estimator import Gains, describe_estimator, has_fixed_gains
from farstate.firmware.floats import Floats
from farstate.firmware.sensor import (
    Sensor,
    check_sensor,
    describe_sensor,
    has_filter,
    model_of,
    sensor_doubts,
)
from farstate.firmware.vectors import Estimated, estimator_vectors, sensor_vectors
from farstate.firmware.writing import Writer
from farstate.prediction.verdicts import verdicts
from farstate.scenario.scenario import Scenario
from runtime.errors import InputError, located, suggest
from runtime.files.folder import preparing, writing

SKETCH = "sketch/sketch.ino"


class Exported(TypedDict):
    files: list[str]
    packet_bytes: int | None
    """Of a usual packet. None if the sensor was left out."""
    float_limits: dict[str, float]
    warnings: list[str]


def export(scenario: Scenario, out: Path, *, estimator: str | None, doubles: bool, prefix: str) -> Exported:
    """Nothing is written until all of it has been made."""
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,30}", prefix):
        raise InputError(
            f"--prefix: expected up to 31 small letters, digits and _, with a letter first; found {prefix!r}"
        )
    job = _Export(scenario, Writer(scenario.path.name, prefix, doubles=doubles), doubles)
    with located(scenario.path):
        if estimator is None:
            job.add_sensor()
        for name in _chosen(scenario, estimator):
            job.add_estimator(name, is_asked_for=estimator is not None)
    files = job.finish()
    with preparing(out / "sketch" if SKETCH in files else out):
        if (out / SKETCH).exists():  # it is there to be edited
            files.pop(SKETCH, None)
    for name, text in files.items():
        with writing(out / name):
            (out / name).write_text(text)
    return {
        "files": [*files],
        "packet_bytes": job.sensor.usual if job.sensor else None,
        "float_limits": job.limits,
        "warnings": [*dict.fromkeys(job.warnings)],
    }


def _chosen(scenario: Scenario, name: str | None) -> list[str]:
    if name is None:
        return [name for name, settings in scenario.estimators.items() if has_fixed_gains(settings)]
    if name not in scenario.estimators:
        raise InputError(f"no estimator {name!r}; {suggest(name, scenario.estimators)}")
    if not has_fixed_gains(scenario.estimators[name]):
        raise InputError(
            f"cannot export the estimator {name!r}; only static-gain and stationary have fixed gains"
        )
    return [name]


class _Export:
    def __init__(self, scenario: Scenario, writer: Writer, doubles: bool) -> None:
        self.sensor: Sensor | None = None
        self.warnings: list[str] = []
        self.limits: dict[str, float] = {}
        self._scenario, self._writer, self._doubles = scenario, writer, doubles
        self._files: dict[str, str] = {}
        self._estimators: list[tuple[Gains, list[Estimated]]] = []

    def add_sensor(self) -> None:
        scenario, (index, *others) = self._scenario, self._scenario.running
        if others:
            names = ", ".join(sensor.name for sensor in scenario.sensors)
            raise InputError(f"it has several sensors; choose one of {names} with --name")
        check_sensor(scenario, index)
        self.sensor = describe_sensor(scenario, index, doubles=self._doubles)
        self.warnings += sensor_doubts(scenario, index)
        if not (self._doubles or scenario.is_bare):
            model, rows = model_of(scenario, index)
            self._weigh(Floats(model, None if has_filter(scenario, index) else rows), index)
        for name in ("sensor.h", "sensor.c", "host.c", SKETCH):
            self._files[name] = self._writer.write(Path(name).name, **vars(self.sensor), largest=self.limits)
        self._files |= {f"sketch/{name}": self._files[name] for name in ("sensor.h", "sensor.c")}

    def add_estimator(self, name: str, *, is_asked_for: bool) -> None:
        scenario = self._scenario
        identifier = "estimator_" + re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")
        while f"{identifier}.c" in self._files or identifier.endswith("_"):
            identifier += str(len(self._estimators) + 1)
        built = scenario.estimators[name].build(conditions_of(scenario))
        try:
            gains = describe_estimator(name, identifier, built)
        except InputError as error:
            if is_asked_for:
                raise
            self.warnings.append(f"{name} is left out: {error}")
            return
        if (verdict := verdicts(scenario, None).estimators[name])["stable"] is False:
            self.warnings.append(f"{name} is {verdict['advice']}")
        if not self._doubles:
            self._weigh(Floats(scenario.measured_model), 0)
        self._estimators.append((gains, estimator_vectors(built, doubles=self._doubles)))
        for ending in "hc":
            self._files[f"{identifier}.{ending}"] = self._writer.write(f"estimator.{ending}", **vars(gains))

    def finish(self) -> dict[str, str]:
        sensor = self.sensor
        test = self._writer.write(
            "selftest.c",
            sources=[*["sensor.c"] * bool(sensor), *(f"{each.identifier}.c" for each, _ in self._estimators)],
            sensor=sensor,
            sent=sensor_vectors(self._scenario, sensor, doubles=self._doubles) if sensor else [],
            estimators=self._estimators,
        )
        return self._files | {"selftest.c": test}

    def _weigh(self, floats: Floats, index: int) -> None:
        self.warnings += floats.doubts(self._scenario, index)
        limits = zip(floats.names, floats.largest.tolist(), strict=True)
        self.limits |= {name: most for name, most in limits if most < 1e200}
