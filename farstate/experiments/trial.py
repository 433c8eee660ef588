"""One run of one case, boiled down to plain data. This is all that a worker does."""

import functools
import math
import pickle
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimator_node.bank import Published
from estimator_node.estimators.bounded import BoundedSettings
from farstate.experiments.fingerprint import fingerprint
from farstate.experiments.metrics import Metrics
from farstate.experiments.results import EstimatorResult, Failure, Outcome
from farstate.experiments.traffic import on_the_wire
from farstate.following.watcher import Watcher
from farstate.launch.virtual import pickled_bank, run_virtual
from farstate.scenario.scenario import Recipe, Scenario
from farstate.scoring.control import ControlBlock
from farstate.scoring.results import Summary
from runtime.arrays import Array, covariance
from runtime.devices.places import Function
from runtime.errors import InputError

BINS_PER_E = 200  # the tail's histogram has bins half a percent wide


@dataclass(frozen=True)
class Batch:
    case: int
    recipe: Recipe
    fingerprint: str
    warm_up: int
    runs: Sequence[int]
    metrics: Mapping[str, Function]


class Trial(Watcher):
    """Run i has the scenario's seed plus i, in every case."""

    def __init__(self, scenario: Scenario, run: int, batch: Batch) -> None:
        super().__init__(scenario.with_seed(scenario.settings.seed + run), None, lambda _: None)
        self.board.warm_up = warm_up = batch.warm_up
        self._metrics = Metrics(batch.metrics, self, warm_up) if batch.metrics else None
        if self.control:
            self.control.warm_up = warm_up
            self.control.followers.append(self._follow_control)
        self._effort = np.zeros(len(scenario.model.inputs))
        self.board.followers.append(self._follow)
        self._errors = {name: Counter[int]() for name in scenario.estimators}
        self._ages = {name: np.zeros((2, len(scenario.sensors))) for name in scenario.estimators}
        """Each sensor's sum and peak, in steps. The summary has only one estimator's, with the warm-up."""
        self._bounds = bounds_of(scenario)
        self._within = dict.fromkeys(self._bounds, 0)
        self._steps = 0

    def predict(self) -> None:
        """That is done once for the whole case."""

    def result(self) -> Outcome:
        summary = self.finish()
        if self.failures:
            return Failure(self.failures[0])
        seconds = summary["steps"] * summary["dt"]
        packets, size = on_the_wire(self.scenario, summary["links"])
        energies = [each["energy"] for each in summary["sensors"].values() if each["energy"] is not None]
        return {
            "metrics": self._metrics.of(summary) if self._metrics else {},
            "energy": sum(energies) if energies else None,
            "packets_per_second": packets / seconds,
            "bytes_per_second": size / seconds,
            "late_ticks": summary["late_ticks"],
            "cost": summary["control"]["cost"] if summary["control"] else None,
            "passed": all(each["holds"] for each in summary["expectations"])
            if summary["expectations"]
            else None,
            "estimators": {name: self._of(name, summary) for name in summary["estimators"]},
            "course": [
                *self._effort.tolist(),
                *(each["found"] for each in summary["expectations"]),
                *(each["mse"] for each in summary["estimators"].values()),
            ],
        }

    def _follow_control(self, block: ControlBlock) -> None:
        self._effort += np.nansum(np.abs(block.applied), axis=0)

    def _of(self, name: str, summary: Summary) -> EstimatorResult:
        steps, score = max(self._steps, 1), summary["estimators"][name]
        means, peaks = (self._ages[name] * summary["dt"] / [[steps], [1]]).tolist()
        result: EstimatorResult = {
            "mse": score["mse"],
            "mean_trace": score["mean_trace"],
            "nees": score["nees"],
            "age": sum(means) / len(means),
            "peak_age": max(peaks),
            "sensors": {
                sensor: {
                    "mean_age": mean,
                    "peak_age": peak,
                    "packets": each["packets"],
                    "bytes": each["bytes"],
                    "energy": each["energy"],
                }
                for (sensor, each), mean, peak in zip(summary["sensors"].items(), means, peaks, strict=True)
            },
            "errors": sorted(self._errors[name].items()),
            "rms_by_state": {state: each["rms"] for state, each in score["by_state"].items()},
        }
        if name in self._within:
            result["within_bound"] = self._within[name] / steps
        return result

    def _follow(self, block: Sequence[Published], truths: Array | None) -> None:
        assert truths is not None
        model = self.scenario.model
        self._steps += len(block)
        for name, errors in self._errors.items():
            estimates = [published.estimates[name] for published in block]
            ages = np.array([[each.step - newest for newest in (each.newest or {})[name]] for each in block])
            self._ages[name][0] += ages.clip(0).sum(axis=0)
            self._ages[name][1] = np.maximum(self._ages[name][1], ages.max(axis=0))
            states = self.board.facing(estimates, truths)[:, : len(model.states)]
            misses = np.array([e.x for e in estimates]) - states
            squares = np.nansum(misses**2, axis=1)[~np.isnan(misses).all(axis=1)]
            errors.update(np.rint(np.log(np.maximum(squares, 1e-300)) * BINS_PER_E / 2).astype(int).tolist())
        for name, M in self._bounds.items():
            priors = (
                model.A @ np.array([published.estimates[name].P for published in block]) @ model.A.T + model.Q
            )
            units = np.outer(*[np.sqrt(np.where(M.diagonal() > 0, M.diagonal(), 1))] * 2)
            self._within[name] += int((np.linalg.eigvalsh((M - priors) / units)[:, 0] >= -1e-9).sum())


def bounds_of(scenario: Scenario) -> dict[str, Array]:
    """M, for each `bounded` estimator that has one."""
    return {
        name: covariance("bound", settings.bound, len(scenario.model.states))
        for name, settings in scenario.estimators.items()
        if isinstance(settings, BoundedSettings) and settings.bound is not None
    }


def error_at(bin: int) -> float:
    return math.exp(bin / BINS_PER_E)


def run_batch(batch: Batch) -> list[Outcome]:
    scenario, bank = _prepare(pickle.dumps(batch.recipe), batch.fingerprint, batch.warm_up)
    if scenario.registered_kinds:  # their names may since have been given to other code
        scenario = Scenario(batch.recipe)
    results = []
    for run in batch.runs:
        trial = Trial(scenario, run, batch)
        with trial.noting_failure():  # a plant of the user's own may fail to start
            run_virtual(trial, bank=pickle.loads(bank) if bank else None)
        results.append(trial.result())
    return results


@functools.lru_cache(maxsize=4)
def _prepare(recipe: bytes, expected: str, warm_up: int) -> tuple[Scenario, bytes | None]:
    """Files are read, and gains designed, once for many runs."""
    scenario = Scenario(pickle.loads(recipe))
    if fingerprint(scenario, warm_up, live=False) != expected:
        raise InputError(
            "a worker has another release of farstate, or other contents in the scenario's files"
        )
    return scenario, pickled_bank(scenario)
