"""The same scenario, described in another way."""

import copy
import itertools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from benchmarks.predictions.drawing import Table
from runtime.arrays import Array

_NUMBERS = itertools.count()
_TIMES = ("dt", "time", "value", "max", "mean", "median")


@dataclass(frozen=True)
class Frame:
    """The new state is T (x + origin), and the outputs and the inputs are multiplied by theirs."""

    T: Array
    outputs: Array
    inputs: Array
    origin: Array | float = field(default=0.0)

    def old(self, x: Array, P: Array) -> tuple[Array, Array]:
        back = self.back
        return x @ back.T - self.origin, back @ P @ back.T

    @property
    def back(self) -> Array:
        """T has one entry in each row and each column."""
        return np.asarray((self.T != 0).T / np.where(self.T != 0, self.T, 1).T)


def in_frame(scenario: Table, frame: Frame) -> Table:
    scenario = copy.deepcopy(scenario)
    model, T, back, y, u = scenario["model"], frame.T, frame.back, frame.outputs, frame.inputs
    A, C, origin = model["A"], model["C"], frame.origin + np.zeros(len(T))
    if origin.any() or "offset" in model:
        model["drift"] = T @ (model.get("drift", 0) + origin - A @ origin)
        model["offset"] = y * model.get("offset", 0) - y * (C @ origin)
    model |= {"A": T @ A @ back, "C": y[:, None] * C @ back, "x0": T @ (model["x0"] + origin)}
    model |= {"Q": T @ model["Q"] @ T.T, "R": model["R"] * np.outer(y, y)}
    model |= {} if isinstance(model["P0"], str) else {"P0": T @ model["P0"] @ T.T}
    model |= {"B": T @ model["B"] / u} if "B" in model else {}
    for key in model.keys() & {"wander", "outliers"}:
        model[key]["variance"] = model[key]["variance"] * y**2
    if "jumps" in model:
        model["jumps"]["variance"] = T @ model["jumps"]["variance"] @ T.T
    if bend := model.pop("bend", None):
        _bend(model, bend, back, origin)
    for trigger in (sensor["trigger"] for sensor in scenario["sensor"] if "weight" in sensor["trigger"]):
        trigger["weight"] = back.T @ trigger["weight"] @ back
    if control := scenario.get("control"):
        control["state_weight"] = back.T @ control["state_weight"] @ back
        control["input_weight"] = control["input_weight"] / np.outer(u, u)
        control |= {key: control[key] * u for key in control.keys() & {"min", "max"}}
        control |= (
            {"reference": {"y0": float(control["reference"]["y0"] * y[0])}} if "reference" in control else {}
        )
    return scenario


def _bend(model: Table, bend: float, back: Array, origin: Array) -> None:
    """Functions in place of A, B and the drift, with a little of a sine."""
    A, B, drift, T = (
        model.pop("A"),
        model.pop("B", None),
        model.pop("drift", 0),
        Frame(back, origin, origin).back,
    )

    def dynamics(x: Array, u: Array) -> Array:
        return np.asarray(A @ x + drift + (0 if B is None else B @ u) - bend * T @ np.sin(back @ x - origin))

    globals()[name := f"dynamics_{next(_NUMBERS) % 100}"] = dynamics  # a scenario can only name a function
    model |= {"dynamics": f"python:{__name__}:{name}"} | ({} if B is None else {"inputs": ["u0"]})


def slower(scenario: Table, factor: float, folder: Path) -> Table:
    """Every duration is multiplied by the factor, and every rate divided by it."""

    def changed(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: changed(name, each) for name, each in value.items()}
        if key == "trace":
            np.savetxt(
                path := folder / "slower.csv",
                np.loadtxt(value, skiprows=1) * factor,
                header="delay_ms",
                comments="",
            )
            return str(path)
        return value * factor if key in _TIMES else value / factor if key == "rate" else value

    found = scenario | {key: changed(key, scenario[key]) for key in ("model", "channel")}
    found["sensor"] = [changed("", sensor) for sensor in scenario["sensor"]]
    for trigger in (sensor["trigger"] for sensor in found["sensor"]):
        trigger |= {"weight": trigger["weight"] / factor} if trigger.get("kind") == "intensity" else {}
    return found


def with_neighbour(scenario: Table, source: Path) -> Table:
    """A level in vast units beside it, with a sensor of its own that reads the column `other`."""
    scenario = copy.deepcopy(scenario)
    model = scenario["model"]
    m = len(model["C"])
    for key, own in {"A": 1, "C": 1, "Q": 1e14, "R": 1e15, "P0": 1e16}.items():
        model[key] = model[key] if isinstance(model[key], str) else block_diag(model[key], own)
    for key in model.keys() & {"x0", "drift", "offset"}:
        model[key] = np.append(model[key], 0)
    for key in model.keys() & {"wander", "outliers", "jumps"}:
        model[key]["variance"] = np.pad(model[key]["variance"], (0, 1))
    model["outputs"] = [*(f"y{row}" for row in range(m)), "other"]
    for sensor in scenario["sensor"]:
        sensor.setdefault("outputs", model["outputs"][:m])
        if "weight" in sensor["trigger"]:
            sensor["trigger"]["weight"] = block_diag(sensor["trigger"]["weight"], 1)
    scenario["sensor"].append({"outputs": ["other"], "source": str(source), "channel": {"data": {}}})
    return scenario
