"""From a run's events to the messages of its recording."""

import base64
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from channel_emulator.change import Changed
from channel_emulator.events import Scripted
from estimator_node.bank import Published
from estimator_node.control.loop import Commanded
from estimator_node.sinks.rows import Rows, columns
from estimator_node.tape import Began, Call, Facts
from estimator_node.tracing import Heard
from farstate import __version__
from farstate.assembly.conditions import conditions_of
from farstate.recording.portable import as_run, files_of
from farstate.scenario.scenario import Scenario
from farstate.scoring.control import ControlBlock
from runtime.clocks.steps import nanoseconds
from runtime.core import Event
from runtime.files.mcap import layout
from runtime.files.mcap.writer import RecordingWriter
from runtime.model.model import Model
from sensor_node.core import Truth

_FLUSH_PERIOD = 0.3  # seconds


class Recorder:
    def __init__(
        self, scenario: Scenario, path: Path, warn: Callable[[str], None], *, has_truth: bool, patient: bool
    ) -> None:
        model, key = scenario.model, scenario.settings.transport.key()
        self._scenario, self._warn, self._has_truth = scenario, warn, has_truth
        self._rows = Rows(model, "jsonl", None, ending="")
        self._codec = scenario.packets.codec(key) if key else None
        self._truths = model.states + model.targets
        estimate = dict.fromkeys(columns(model), "number")
        estimate |= {"estimator": "string", "step": "integer", "status": "string", "age": "integer"}
        topics = layout.FIELDS | {layout.ESTIMATES + name: estimate for name in scenario.estimators}
        topics[layout.TRUTH] = {"step": "integer"} | dict.fromkeys(self._truths, "number")
        parts = scenario.settings.recording
        self._writer = RecordingWriter(
            path, topics, files_of(scenario), max_size=parts.max_size, keep=parts.keep, patient=patient
        )
        self._early: list[Event] | None = []  # from other nodes, before the estimator's first word
        self._clock = self._epoch = 0
        self._flushed = 0.0
        self._warned = False

    def note(self, event: Event) -> None:
        if isinstance(event, Began):
            self._begin(event.facts)
        elif self._early is not None:
            if isinstance(event, Truth | Changed | Scripted):
                self._early.append(event)
        elif isinstance(event, Call):
            self._call(event)
        elif isinstance(event, Heard):
            delay = "" if event.delay is None else f',"delay":{event.delay!r}'
            self._add(
                layout.PACKETS,
                f'{{"step":{event.step},"sensor":{event.sensor},"session":{event.session},'
                f'"sequence":{event.sequence},"fate":"{event.fate}"{delay}}}',
            )
        elif isinstance(event, Published):
            for name, row in zip(event.estimates, self._rows.of(event), strict=True):
                self._writer.add(layout.ESTIMATES + name, self._epoch + self._clock, as_recorded(row))
        elif isinstance(event, Commanded):
            plan = event.plan.tolist()
            self._add(
                layout.INPUTS,
                json.dumps({"step": event.step, "u": plan[0]} | ({"plan": plan} if plan[1:] else {})),
            )
        elif isinstance(event, Truth):
            known = {
                k: v for k, v in zip(self._truths, event.values.tolist(), strict=True) if math.isfinite(v)
            }
            sampled = nanoseconds(event.step * self._scenario.model.dt)
            self._add(layout.TRUTH, json.dumps({"step": event.step} | known), sampled)
        elif isinstance(event, Scripted):
            news = {"time": event.time, "event": event.number, "begins": event.begins}
            self._add(layout.EVENTS, json.dumps(news), nanoseconds(event.time))
        elif isinstance(event, Changed):
            fields = {"time": event.time} | event.change.model_dump(exclude_none=True)
            self._add(layout.CHANGES, json.dumps(fields), nanoseconds(event.time))

    def follow_control(self, block: ControlBlock) -> None:
        if self._early is not None:
            return
        for step, applied, reference, cost in zip(
            block.steps.tolist(),
            block.applied.tolist(),
            block.reference.tolist(),
            block.cost.tolist(),
            strict=True,
        ):
            fields = {"step": step, "applied": applied, "reference": reference, "cost": cost}
            known = {key: value for key, value in fields.items() if np.isfinite(value).all()}
            self._add(layout.CONTROL, json.dumps(known), nanoseconds(step * self._scenario.model.dt))

    def pulse(self) -> None:
        if time.monotonic() - self._flushed > _FLUSH_PERIOD:
            self._flushed = time.monotonic()
            self._writer.settle(now=True)
        if self._writer.problem and not self._warned:
            self._warned = True
            self._warn(f"{self._writer.problem}; estimation goes on")

    def close(self) -> str | None:
        """Says what could not be written."""
        self._writer.close()
        return self._writer.problem

    def _begin(self, facts: Facts) -> None:
        scenario, early, self._early = self._scenario, self._early, None
        self._clock, self._epoch = facts["started"], time.time_ns() - facts["started"]
        about = {
            "release": __version__,
            "scenario": as_run(scenario),
            "speed": scenario.recipe.speed,
            "covering_delay": 0 if scenario.is_bare else conditions_of(scenario).covering_delay,
            "model": model_facts(scenario.model),
            "has_truth": self._has_truth,
            "sensors": [sensor.name for sensor in scenario.sensors],
            "retries": [sensor.retries for sensor in scenario.sensors],
        }
        if (
            scenario.packets.are_compact
        ):  # a replay with another model must still read the packets by this one
            about["compact"] = {
                "tag": scenario.packets.tag,
                "grids": [grid.plain() for grid in scenario.packets.grids],
            }
        self._writer.begin({**about, **facts})
        for event in early or ():
            self.note(event)

    def _call(self, call: Call) -> None:
        self._writer.settle()
        if call.time is None:
            self._add(layout.TICKS, f'{{"clock":{self._clock},"end":true}}')
            return
        self._clock = call.time
        if call.link is None:
            self._add(layout.TICKS, f'{{"clock":{call.time}}}')
            return
        payload = base64.b64encode(call.payload).decode()
        verdict = ',"authentic":true' if self._codec and self._codec.is_authentic(call.payload) else ""
        self._add(
            layout.DATAGRAMS, f'{{"clock":{call.time},"link":"{call.link}","payload":"{payload}"{verdict}}}'
        )

    def _add(self, topic: str, message: str, clock: int | None = None) -> None:
        self._writer.add(
            topic, max(self._epoch + (self._clock if clock is None else clock), 0), message.encode()
        )


def model_facts(model: Model) -> dict[str, Any]:
    """What a replay checks another model against, without running the recorded one's functions."""
    return {
        "dt": model.dt,
        "outputs": [*model.outputs],
        "inputs": [*model.inputs],
        "fingerprint": model.fingerprint,
    }


def as_recorded(row: bytes) -> bytes:
    """An unknown age is left out, since not every viewer's schemas allow null."""
    return row.replace(b',"age":null', b"")
