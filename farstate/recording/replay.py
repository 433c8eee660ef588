"""The third driver: it makes the calls that a recording holds, to an estimator core of its own."""

import base64
import binascii
import contextlib
import itertools
import json
import secrets
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from estimator_node.bank import Bank, Published
from estimator_node.sinks.rows import Rows
from farstate.assembly.calibration import claims_of
from farstate.assembly.estimator import build_bank, build_estimator
from farstate.assembly.start import Start
from farstate.recording.agreement import Agreement, corrections_since
from farstate.recording.portable import for_estimation, with_files_renamed
from farstate.recording.recorder import as_recorded, model_facts
from farstate.scenario.document import read_document
from farstate.scenario.scenario import Recipe, Scenario
from farstate.scenario.sections import ScenarioSettings
from farstate.scoring.results import ScoredCounts
from farstate.scoring.scoreboard import Scoreboard
from runtime.arrays import Array
from runtime.core import CONTROL_ACK, Datagram, Event, Output
from runtime.errors import InputError, located, suggest
from runtime.estimation.estimator import Estimator
from runtime.files.mcap import layout
from runtime.files.mcap.reader import Recording
from runtime.model.model import Model
from runtime.settings.section import one_or_many
from runtime.wire.compact import Grid
from runtime.wire.station import Station
from sensor_node.core import Truth

_FUNCTIONS = ("dynamics", "measurement", "dynamics_jacobian", "measurement_jacobian")


@dataclass
class _Call:
    """One call to the core, and what the live one made of it."""

    topic: str
    fields: dict[str, Any]
    inputs: dict[int, Array] = field(default_factory=dict)
    estimates: list[bytes] = field(default_factory=list)


class Replay:
    """`other` is a scenario whose model, links and estimators replace the recorded ones.

    A `stand_in` takes the place of the estimators, and also gets the packets that came after the end.
    """

    def __init__(
        self, path: Path, other: Path | None = None, stand_in: Callable[[Model], Estimator] | None = None
    ) -> None:
        self.recording = recording = Recording(path)
        self._path, about = path, recording.about
        if "fleet" in about:
            raise InputError(
                f"{path}: a fleet's recording holds readings, for `smooth` and `learn`, and cannot be "
                "replayed"
            )
        self.agreement = Agreement()
        with tempfile.TemporaryDirectory() as folder, _damage_in(path):
            self.from_the_start = not about["first_message"]
            self.scenario = scenario = recorded_scenario(path, recording, other, Path(folder))
            if compact := about.get("compact"):
                grids = [*map(Grid.of, compact["grids"])]
                scenario.packets = replace(scenario.packets, tag=compact["tag"], grids=grids)
            self.board = Scoreboard(
                scenario.model, () if stand_in else scenario.estimators, expects_truth=about["has_truth"]
            )
            # The recording says which datagrams were authentic, so any key will do for signing those again.
            self._codec = scenario.packets.codec(
                secrets.token_bytes(16) if scenario.settings.transport.keyed else None
            )
            self._codec.fingerprint = about["fingerprint"]
            self.stand_in = stand_in and stand_in(scenario.model)
            if self.stand_in:
                scenario = scenario.with_seed(scenario.settings.seed, None)
            with located(scenario.path):
                bank = (
                    Bank({"": self.stand_in})
                    if self.stand_in
                    else build_bank(
                        scenario,
                        about["steps"],
                        acknowledged=CONTROL_ACK in scenario.links,
                        covering_delay=None if other else about.get("covering_delay"),
                    )
                )
            self._plans: dict[int, Array] = {}
            first = list(itertools.islice(calls := self._read(), 1))
            self._calls = itertools.chain(first, calls)
            started = about["started"] if self.from_the_start or not first else first[0].fields["clock"]
            together, station = (
                about["together"] and self.from_the_start,
                Station(self._codec, about["session"], about["clock"]),
            )
            self._core = build_estimator(
                scenario,
                Start(
                    lambda: started,
                    about["clock"],
                    together,
                    station=station,
                    legacy=about.get("legacy", True),
                    recorded_plans=self._plans,
                    claims={} if stand_in or about.get("legacy", True) else claims_of(scenario),
                ),
                bank,
            )
        self._rows = (
            Rows(scenario.model, "jsonl", None, ending="")
            if other is None and self.from_the_start and not stand_in
            else None
        )

    def events(self) -> Iterator[Event]:
        with _damage_in(self._path):
            for call in self._calls:
                self._plans |= call.inputs
                events = [output for output in self._make(call) if isinstance(output, Event)]
                if self._rows:
                    rows = (row for e in events if isinstance(e, Published) for row in self._rows.of(e))
                    self.agreement.note(call.estimates, map(as_recorded, rows))
                for event in events:
                    self.board.note(event)
                    yield event

    @property
    def corrections(self) -> list[str]:
        """Of wrong results that the recorded release gave in this scenario."""
        return corrections_since(str(self.recording.about.get("release")), self.scenario)

    def report(self) -> dict[str, ScoredCounts]:
        scores = self.board.report()
        return {name: {**scores[name], **entry} for name, entry in self._core.report()["estimators"].items()}

    def _make(self, call: _Call) -> Sequence[Output]:
        core, now = self._core, call.fields["clock"]
        if call.topic == layout.DATAGRAMS:
            payload = base64.b64decode(call.fields["payload"])
            payload = self._codec.signed_again(payload) if call.fields.get("authentic") else payload
            return core.receive(Datagram(call.fields["link"], payload), now)
        if call.fields.get("end"):
            return [] if self.stand_in else core.close()
        if self.from_the_start:
            return core.wake(now)
        outputs: list[Output] = []
        while (due := core.next_wake()) is not None and due <= now:  # its ticks may fall a little otherwise
            outputs += core.wake(now)
        return outputs

    def _read(self) -> Iterator[_Call]:
        model, call = self.scenario.model, None
        for topic, message in self.recording.messages():
            if topic in (layout.DATAGRAMS, layout.TICKS):
                if call:
                    yield call
                call = _Call(topic, json.loads(message))
            elif topic == layout.TRUTH:
                truth = json.loads(message)
                values = [truth.get(name, np.nan) for name in model.states + model.targets]
                self.board.note(Truth(truth["step"], np.array(values, dtype=float)))
            elif call and topic == layout.INPUTS:
                command = json.loads(message)
                call.inputs[command["step"]] = np.array(command.get("plan", [command["u"]]), dtype=float)
            elif call and topic.startswith(layout.ESTIMATES):
                call.estimates.append(message)
        if call:
            yield call


@contextlib.contextmanager
def _damage_in(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, json.JSONDecodeError, binascii.Error) as error:
        raise InputError(f"{path}: it is damaged, or was changed by another program: {error!r}") from None


def recorded_scenario(path: Path, recording: Recording, other: Path | None, folder: Path) -> Scenario:
    about, numbers = recording.about, itertools.count()

    def unpack(name: str) -> str:
        """A recording never makes us open a file that it does not hold."""
        file = folder / f"{next(numbers)}{'.npz' if name.lower().endswith('.npz') else '.mat'}"
        file.write_bytes(recording.files[name])
        return str(file)

    document = with_files_renamed(for_estimation(about["scenario"]), unpack)
    document |= {"steps": about["steps"]} if about["steps"] else {}
    code = [f"model.{key}" for key in _FUNCTIONS if key in document["model"]]
    if code and (other is None or "model" not in read_document(other)):
        raise InputError(f"{path}: it was made with {code[0]}, which is run only from your own --scenario")
    if other is None:
        for entry in one_or_many(document.get("estimator", [])):
            if ":" in (kind := entry.get("kind", "")):
                raise InputError(
                    f"{path}: it was made with {kind}, which is run only from your own --scenario"
                )
        return Scenario(Recipe(path, document, about["speed"]))

    document.pop("estimator", None)
    given = read_document(other)
    for key in given:
        if key not in ScenarioSettings.model_fields:
            raise InputError(f"{other}: unknown key {key!r}; {suggest(key, ScenarioSettings.model_fields)}")
    changes = {key: given[key] for key in ("model", "channel", "estimator") if key in given}
    scenario = Scenario(Recipe(other, document | changes, about["speed"]))
    recorded = about.get("model") or model_facts(
        Scenario(Recipe(path, document, about["speed"])).model if not code else scenario.model
    )
    for what in ("dt", "outputs", "inputs"):
        was, found = recorded[what], model_facts(scenario.model)[what]
        if was != found and (what == "dt" or len(was) != len(found) or _moves_a_name(was, found)):
            raise InputError(f"{other}: model: the recording has {what} = {was}, and this has {found}")
    smart = any(sensor.send == "estimate" for sensor in scenario.sensors)
    if smart and scenario.model.fingerprint != recorded["fingerprint"]:
        raise InputError(
            f"{other}: model: the sensor sent estimates made with the recorded model, so that must stay"
        )
    return scenario


def _moves_a_name(was: Sequence[str], found: Sequence[str]) -> bool:
    """Packets hold values by place, so names may change but their order may not."""
    return any(name in was and name != old for old, name in zip(was, found, strict=True))
