"""The scenarios of the benchmark of predictions, with further features and every default spelt out."""

import random
from pathlib import Path

import numpy as np

from benchmarks.predictions.drawing import Table
from benchmarks.predictions.drawing import draw as draw_plain


def draw(seed: int, folder: Path) -> Table:
    scenario, luck, numbers = draw_plain(seed, folder), random.Random(-seed), np.random.default_rng([seed, 1])
    model, control = scenario["model"], scenario.get("control")
    m, n = model["C"].shape
    model |= {"Q": np.diag(model["Q"]), "R": model["R"] * np.eye(m), "P0": np.eye(n), "x0": np.zeros(n)}
    if luck.random() < 0.4:  # a chain, whose far end the outputs show only in time
        model["A"] = np.diag(model["A"].diagonal()) + 0.2 * np.eye(n, k=1)
        model["C"] = model["C"] * (np.arange(n) <= np.arange(m)[:, None])
        model["Q"][0, 0] *= luck.random() < 0.5
    kinds = {each["kind"] for each in scenario["estimator"]}
    if not control and luck.random() < 0.5:
        kinds &= {"buffered", "kalman", "smart"}
        scenario["estimator"] = [{"kind": kind} for kind in sorted(kinds)]
    further: list[Table] = [{}, {"wander": {"variance": np.full(m, 0.5), "time": 0.05}}][
        : 1 + ("bounded" not in kinds)
    ]
    if kinds <= {"buffered", "kalman", "smart"}:
        further += [
            {"P0": "unknown"},
            {"P0": "unknown"},
            {
                "jumps": {"rate": 2, "variance": 50 * np.eye(n)},
                "outliers": {"chance": 0.02, "variance": np.full(m, 400.0)},
            },
            {"offset": numbers.normal(size=m), "drift": 0.1 * numbers.normal(size=n) * (not control)},
            {"bend": 0.05},
        ]
    if len(scenario["sensor"]) > 1 and "smart" in kinds:  # which takes no others
        further = [each for each in further if each.keys() <= {"offset", "drift"}]
    model |= luck.choice(further)
    if control:
        control |= {
            "state_weight": np.diag([1.0, *numbers.choice([0.0, 1.0], n - 1)]),
            "input_weight": np.eye(1),
        }
    for number, sensor in enumerate(scenario["sensor"]):
        sensor["name"] = f"s{number}"  # which seeds its trigger
        if sensor["trigger"].get("kind") in ("threshold", "intensity"):
            sensor["trigger"]["weight"] = sensor["trigger"].get("weight", 1) * np.eye(n)
    return scenario | {"steps": 150}
