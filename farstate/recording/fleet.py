"""A fleet's recording. It holds every reading that was placed, used or not, for `smooth` and `learn`."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from estimator_node.fleet.roster import Received
from farstate import __version__
from farstate.recording.portable import files_of
from farstate.recording.recorder import model_facts
from farstate.scenario.scenario import Scenario
from runtime.arrays import for_json, vector
from runtime.devices.position import Origin
from runtime.errors import InputError
from runtime.files.mcap.reader import Recording
from runtime.files.mcap.writer import RecordingWriter
from runtime.wire.messages import Sample, Samples

VERSION = 1
READINGS = "/readings"
_VALUES = {"type": "array", "items": {"type": ["number", "null"]}}
_FIELDS = {
    "stream": "string",
    "step": "integer",
    "reading": "integer",
    "y": _VALUES,
    "std": _VALUES,
    "fate": "string",
    "origin": {"type": "array", "items": {"type": "number"}},
}


class FleetRecorder:
    def __init__(self, scenario: Scenario, path: Path) -> None:
        parts, self._outputs = scenario.settings.recording, scenario.model.outputs
        named = {"type": "object", "properties": {name: {"type": "number"} for name in self._outputs}}
        self._writer = RecordingWriter(
            path,
            {READINGS: _FIELDS | {"values": named}},
            files_of(scenario),
            max_size=parts.max_size,
            keep=parts.keep,
            patient=False,
        )
        about = {
            "fleet": VERSION,
            "release": __version__,
            "scenario": scenario.recipe.document,
            "speed": 1.0,
            "steps": None,
        }
        self._writer.begin(about | {"model": model_facts(scenario.model)})

    @property
    def problem(self) -> str | None:
        return self._writer.problem

    def note(self, event: Received) -> None:
        for step, reading, y, std in event.message.samples if isinstance(event.message, Samples) else ():
            fields: dict[str, Any] = {
                "stream": event.stream,
                "step": step,
                "reading": reading,
                "fate": event.fate,
            }
            fields["y"] = [value if np.isfinite(value) else None for value in y.tolist()]
            pairs = zip(self._outputs, fields["y"], strict=True)
            fields["values"] = {name: value for name, value in pairs if value is not None}  # for viewers
            if event.origin:
                fields["origin"] = event.origin
            if std is not None:
                fields["std"] = for_json(std)
            self._writer.add(READINGS, time.time_ns(), json.dumps(fields).encode())
        self._writer.settle()

    def pulse(self) -> None:
        self._writer.settle(now=True)

    def close(self) -> None:
        self._writer.close()


def samples_in(path: Path, recording: Recording, outputs: int) -> Iterator[tuple[str, Sample, Origin | None]]:
    """Each with its stream, and any origin. Steps count from the Unix epoch."""
    if recording.about["fleet"] != VERSION:
        raise InputError(f"{path}: this fleet's recording needs a newer release of farstate")
    try:
        for _, text in recording.messages():
            fields = json.loads(text)
            std = vector("std", fields["std"], outputs) if "std" in fields else None
            yield (
                str(fields["stream"]),
                Sample(int(fields["step"]), int(fields["reading"]), vector("y", fields["y"], outputs), std),
                Origin(*vector("origin", fields["origin"], 2).tolist()) if "origin" in fields else None,
            )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: it is damaged, or was changed by another program: {error!r}") from None
