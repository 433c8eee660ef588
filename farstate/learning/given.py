"""What the user has given beside the log: a scenario, and perhaps a truth."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from estimator_node.estimators import ESTIMATORS
from farstate.offline.readings import Readings, logged_readings, read_readings
from farstate.scenario.document import Source
from farstate.scenario.scenario import Scenario, load_scenario
from runtime import limits
from runtime.arrays import Array
from runtime.errors import InputError
from runtime.features import CLASHES, OWN, Feature, taken_by
from runtime.files.mcap.reader import is_recording
from runtime.files.text import read_text
from runtime.settings.section import Own, one_or_many
from sensor_node.sources.table import log_truth


def given_readings(log: Path, scenario: Source | None) -> tuple[list[Readings], str]:
    if is_recording(log):
        if isinstance(scenario, dict):
            raise InputError("with a recording, give the scenario as a file")
        readings = read_readings(None if scenario is None else Path(scenario), log)  # type: ignore[arg-type]
    else:
        assert scenario is not None
        loaded = load_scenario(scenario)
        own = {sensor.source.resolve() for sensor in loaded.sensors if isinstance(sensor.source, Path)}
        readings = logged_readings(loaded, None if log.resolve() in own else log)  # one stands for them all
    if scenario is None or isinstance(scenario, dict):
        document = {
            key: value
            for key, value in readings[0].scenario.recipe.document.items()
            if scenario or key != "transport"
        }
        return readings, tomlkit.dumps(as_plain_data(document))
    return readings, read_text(Path(scenario), limits.SCENARIO_BYTES)  # type: ignore[arg-type]


def as_plain_data(value: Any) -> Any:
    """With lists for arrays and text for paths, as TOML and JSON need."""
    if isinstance(value, dict):
        return {key: as_plain_data(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(as_plain_data, value)]
    if hasattr(value, "tolist"):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def allowed_in(scenario: Scenario) -> frozenset[Feature]:
    """What may be added to it without its being refused."""
    kinds = [
        OWN if isinstance(each, Own) else ESTIMATORS.kind_of(each) for each in scenario.estimators.values()
    ]
    allowed = frozenset.intersection(*map(taken_by, kinds))
    if scenario.sensors[0].send == "measurement":
        allowed |= {Feature.DAMPING}  # which is a key of those estimators that take it
    if "bounded" in kinds:  # hidden states would need a longer window
        allowed -= {Feature.WANDER, Feature.RESOLUTION}
    return allowed - {one for pair in CLASHES for one in pair if {*pair} - {one} <= scenario.features}


def read_truth(
    readings: Readings, text: str, path: Path, *, is_given: bool, angles: Mapping[str, str] | None = None
) -> Array:
    """A row for each step, for the states of the scenario in `text`. It has none unless it `is_given`."""
    if readings.log is None or readings.scenario.settings.fleet:
        raise InputError("--truth goes with one log, and not with a recording or a fleet")
    document = tomllib.loads(text)
    if not is_given:
        if "inputs" in document["model"]:
            raise InputError(
                "--truth cannot be combined with --inputs, since the states then have no meaning"
            )
        document["model"]["preset"] = "level"
    if angles:
        document["model"]["angles"] = angles
    for sensor in one_or_many(document.get("sensor", [])):
        sensor.pop("truth", None)
    scenario = Scenario(replace(readings.scenario.recipe, document=document))
    sensor = scenario.sensors[0].model_copy(update={"truth": path})
    truth = log_truth(scenario.model, sensor, readings.log, within=1)[:, : len(scenario.model.states)]
    return np.pad(truth, ((0, len(readings.series) - len(truth)), (0, 0)), constant_values=np.nan)
