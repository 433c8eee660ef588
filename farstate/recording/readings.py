"""Every reading and input that a recording holds, however late it came."""

import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from farstate.assembly.conditions import conditions_of
from farstate.recording.fleet import samples_in
from farstate.recording.replay import Replay, recorded_scenario
from farstate.scenario.scenario import Scenario
from runtime import limits
from runtime.arrays import Array
from runtime.devices.position import Origin
from runtime.errors import InputError
from runtime.estimation.doubting import Doubting
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import USED, Estimator
from runtime.estimation.ledger import Ledger
from runtime.estimation.series import Series, variances_of
from runtime.features import Feature
from runtime.files.mcap.reader import Recording
from runtime.model.model import Model
from runtime.wire.messages import Data, Sample, Samples


class Collector(Estimator):
    """Stands where the estimators do, and only keeps what they would be told."""

    kind = "collector"
    handles = frozenset(Feature)

    def __init__(self, model: Model) -> None:
        super().__init__(model, 0)
        self.max_delay = limits.MAX_DELAY
        self.steps = range(0)
        # By step and number: the values, then their variances.
        self._readings: dict[tuple[int, int], Array] = {}
        self._inputs: dict[int, Array] = {}
        self._applied: dict[int, bool] = {}

    def deliver(self, message: Data) -> str:
        for step, number, y, std in message.samples if isinstance(message, Samples) else ():
            row = self._readings.setdefault((step, number), np.full((2, len(y)), np.nan))
            new = np.isnan(row[0]) & (np.abs(y) <= limits.MAGNITUDE)
            row[0, new], row[1, new] = y[new], np.nan if std is None else variances_of(std)[new]
        return USED

    def command(self, step: int, u: ArrayLike) -> str:
        self._inputs[step] = np.array(u)
        return USED

    def acknowledge(self, step: int, applied: bool) -> str:
        self._applied[step] = applied
        return USED

    def estimate(self, step: int) -> Estimate:
        self.steps = range(self.steps.start if self.steps else step, step + 1)
        return Estimate(step, self.model.x0, self.model.P0, "waiting", None)

    def start_at(self, step: int) -> None: ...

    def doubting(self, ledger: Ledger) -> Doubting:
        return self

    def mark(self, step: int) -> None: ...

    def lose_touch(self, step: int, chance: float) -> None: ...

    def series(self) -> Series:
        steps, model = self.steps, self.model
        keys = sorted(key for key in self._readings if key[0] in steps)
        rows = np.array([self._readings[key] for key in keys]).reshape(len(keys), 2, len(model.outputs))
        rest = np.zeros(len(model.inputs))
        return Series(
            rows[:, 0].copy(),
            np.searchsorted([step for step, _ in keys], range(steps.start, steps.stop + 1)),
            np.array([self._inputs.get(step, rest) for step in steps]),
            None if np.isnan(rows[:, 1]).all() else rows[:, 1].copy(),
            np.array(
                [self._applied.get(step, np.nan if step in self._inputs else 1) for step in steps], float
            ),
        )


def recorded_readings(
    path: Path, other: Path | None
) -> tuple[Scenario, Series, int, Array | None, list[str]]:
    """The scenario, the series, its first step, any truth, and doubts."""
    replay = Replay(path, other, Collector)
    scenario, collector = replay.scenario, replay.stand_in
    assert isinstance(collector, Collector)
    if any(sensor.send == "estimate" for sensor in scenario.sensors):
        raise InputError(
            f"{path}: its sensor sent estimates, so it holds no readings; [sensor] keep saves those"
        )
    truths: list[Array] = []
    replay.board.followers.append(lambda _, block: truths.extend([] if block is None else [block]))
    for _ in replay.events():
        pass
    replay.board.report()
    if not collector.steps:
        raise InputError(f"{path}: no reading reached the estimator in it")
    series, cut = collector.series(), replay.recording.cut_short
    doubts = [f"{cut} is cut short, damaged or missing, so the readings end there"] if cut else []
    unsure = 0 if series.applied is None else int(np.isnan(series.applied[:-20]).sum())
    if unsure and scenario.control and scenario.control.plans(scenario.model):
        doubts.append(
            f"{unsure:,} inputs were never acknowledged; they are taken to be as planned, which the band "
            "does not allow for"
        )
    return scenario, series, collector.steps.start, np.vstack(truths) if truths else None, doubts


def recorded_streams(
    path: Path, other: Path | None
) -> tuple[Scenario, list[tuple[str, int, Series, Origin | None]], list[str]]:
    """Of a fleet's recording: the scenario; each stream's name, first step, series and origin; and doubts."""
    recording, streams = Recording(path), defaultdict[str, list[Sample]](list)
    with tempfile.TemporaryDirectory() as folder:
        scenario = recorded_scenario(path, recording, other, Path(folder))
        conditions_of(scenario)  # which reads any trace while it is there
    origins: dict[str, Origin | None] = {}
    for name, sample, origin in samples_in(path, recording, len(scenario.model.outputs)):
        first_origin = origins[name] = origins.get(name) or origin
        # A stream that was forgotten comes back with another origin.
        if origin and first_origin and origin != first_origin and scenario.tracker:
            places = scenario.tracker.fix_places(scenario.model)
            sample.y[places] = first_origin.metres(origin.degrees(sample.y[places]))
        streams[name].append(sample)
    if not streams:
        raise InputError(f"{path}: it holds no readings")
    found, doubts = [], []
    if recording.cut_short:
        doubts.append(f"{recording.cut_short} is cut short or missing, so the readings end there")
    for name, samples in streams.items():
        steps = np.unique([sample.step for sample in samples])
        first = int(steps[1:][np.diff(steps) > limits.STEP_GAP].max(initial=steps[0]))
        if first > steps[0]:
            doubts.append(f"stream {name!r}: readings from long before the rest are left out")
        # A packet of several samples repeats those of the packets before it.
        distinct = {(each.step, each.reading, each.y.tobytes()): each for each in samples}
        collector = Collector(scenario.model)
        collector.deliver(
            Samples(tuple(each._replace(reading=number) for number, each in enumerate(distinct.values())))
        )
        collector.steps = range(first, int(steps[-1]) + 1)
        found.append((name, first, collector.series(), origins[name] or scenario.origin))
    return scenario, found, doubts
