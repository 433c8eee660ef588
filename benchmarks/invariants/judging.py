"""One drawn scenario, against each other way of describing it."""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import farstate
from benchmarks.invariants.changes import Frame, in_frame, slower, with_neighbour
from benchmarks.invariants.drawing import draw
from benchmarks.predictions.drawing import Table
from farstate.prediction.verdicts import verdicts
from farstate.scenario.scenario import load_scenario
from runtime.arrays import Array
from runtime.theory import structure

_TOLERANCE = 1e-3  # of a deviation. Numerical slopes, a thousand deviations from the origin, come near it

Facts = dict[str, Any]


def violations(seed: int) -> list[str]:
    logging.getLogger("farstate").setLevel(logging.ERROR)
    found = []
    with tempfile.TemporaryDirectory() as folder, mock.patch("farstate.assembly.calibration._STEPS", 1):
        try:
            for change, was, now in _pairs(
                draw(seed, Path(folder)), np.random.default_rng(seed), Path(folder)
            ):
                if differing := [key for key in was if not _agree(was, now, key)]:
                    found.append(f"seed {seed}, {change}: {', '.join(differing)}")
        except (farstate.InputError, farstate.RunError) as error:
            found.append(f"seed {seed}: {error}")
    return found


def _pairs(scenario: Table, numbers: np.random.Generator, folder: Path) -> Iterator[tuple[str, Facts, Facts]]:
    model, control = scenario["model"], scenario.get("control", {})
    (m, n), kinds = model["C"].shape, {each["kind"] for each in scenario["estimator"]}
    same = Frame(np.eye(n), np.ones(m), np.ones(1))
    said, ran = _said(in_frame(scenario, same), same), _ran(in_frame(scenario, same), same)

    def both(other: Table, frame: Frame) -> Facts:
        return _said(other, frame) | _ran(other, frame)

    sizes = 10.0 ** (12 * numbers.permutation(np.linspace(0, 1, n + m + 1)) - numbers.uniform(0, 12))
    units = Frame(np.diag(sizes[:n]), sizes[n:-1], sizes[-1:])
    # With no prior, a simulated plant starts with a variance of 1 in whatever units.
    is_alike = not isinstance(model["P0"], str)
    yield "units", said | (ran if is_alike else {}), both(in_frame(scenario, units), units)

    if not kinds & {"stationary", "bounded"} and (not control or "reference" in control):
        moved = Frame(same.T, same.outputs, same.inputs, numbers.normal(0, 1000, n))
        yield "origin", said | (ran if is_alike else {}), both(in_frame(scenario, moved), moved)
    # A longer time takes more bytes, and so does a further output.
    ignores_size = not any("rate" in link for link in scenario["channel"].values())
    if ignores_size:
        yield "time", said | ran, both(in_frame(slower(scenario, 1000, folder), same), same)

    turned = Frame(same.T[::-1], same.outputs, same.inputs)
    reordered = in_frame(scenario | {"sensor": scenario["sensor"][::-1]}, turned)
    yield "order", said, _said(reordered, turned)

    y = numbers.normal(0, 1, (scenario["steps"], m)).cumsum(axis=0) + 30 * (
        numbers.random((scenario["steps"], m)) < 0.02
    )
    y[(numbers.random(y.shape) < 0.2) | (np.abs(np.arange(len(y)) - 70) < 25)[:, None]] = np.nan
    mixed = Frame(units.T[::-1], units.outputs, units.inputs, numbers.normal(0, 1000, n))
    yield "a log in another frame", _smoothed(scenario, same, y), _smoothed(scenario, mixed, y)

    is_apart = "slots" not in scenario["channel"]["data"]  # or else a neighbour would contend too
    if ignores_size and is_apart and not control and "bend" not in model and "smart" not in kinds:
        table = np.column_stack([y, numbers.normal(0, 3e7, len(y))])
        np.savetxt(
            log := folder / "log.csv",
            table,
            delimiter=",",
            header=",".join([*(f"y{row}" for row in range(m)), "other"]),
            comments="",
        )
        alone = in_frame(scenario, same) | {"estimator": [{"max_delay": 12}]}
        alone["sensor"] = [sensor | {"source": str(log)} for sensor in scenario["sensor"]]
        # The correction for a trigger is a simulation's, whose noise a further state changes.
        is_exact = not any("weight" in sensor["trigger"] for sensor in scenario["sensor"])
        yield "a neighbour", _ran(alone, same, with_std=is_exact), _ran(with_neighbour(alone, log), same)


def _said(scenario: Table, frame: Frame) -> Facts:
    loaded = load_scenario(scenario)
    found, A, C = verdicts(loaded, None), loaded.model.A, loaded.model.C
    facts: Facts = {
        "structure": (
            structure.observability_index(A, C),
            structure.detectable(A, C),
            structure.non_degenerate(A, C),
        )
    }
    for name, verdict in found.estimators.items():
        facts[f"verdict of {name}"] = verdict["stable"], verdict["max_delay"], verdict["method"]
        if by_state := verdict["predicted_by_state"]:
            facts[f"prediction of {name}"] = frame.back**2 @ [*by_state.values()]
    if control := found.control:
        facts["verdict of the loop"] = control["stable"], control["horizon"], len(control["warnings"])
        facts["gain"] = control["gain"] @ frame.T / frame.inputs[:, None]
        facts |= {"cost": np.array(control["predicted_cost"])} if control["predicted_cost"] else {}
    return facts


def _ran(scenario: Table, frame: Frame, *, with_std: bool = True) -> Facts:
    try:
        run = farstate.run(scenario, virtual=True, predict=False)
    except farstate.RunError as error:
        run = error.result
    facts: Facts = {"runaway": bool(run.summary["runaway"])}
    for name, track in run.estimates.items():
        facts |= _of_track(name, track, frame, with_std=with_std)
    return facts


def _smoothed(scenario: Table, frame: Frame, y: Array) -> Facts:
    model = load_scenario({"model": in_frame(scenario, frame)["model"]}).model
    filtered, smoothed = (call(model, y * frame.outputs) for call in (farstate.filter, farstate.smooth))
    return _of_track("filter", filtered, frame) | _of_track("smooth", smoothed, frame)


def _of_track(name: str, track: farstate.Track, frame: Frame, *, with_std: bool = True) -> Facts:
    n, known = len(frame.T), np.isin(track.status, ("ok", "stale"))
    x, P = frame.old(track.x[known, :n], track.P[known, :n, :n])
    std = np.sqrt(P.diagonal(0, 1, 2))
    facts = {f"status of {name}": track.status.tolist(), f"estimates of {name}": (x, std)}
    return facts | ({f"deviations of {name}": std} if with_std else {})


def _agree(one: Facts, other: Facts, key: str) -> bool:
    was, now = one[key], other.get(key)
    if key.startswith("estimates"):
        return was[0].shape == now[0].shape and bool((np.abs(was[0] - now[0]) <= _TOLERANCE * was[1]).all())
    if isinstance(was, np.ndarray):
        return np.shape(now) == was.shape and np.allclose(
            was, now, rtol=_TOLERANCE, atol=1e-9 * np.abs(was).max(initial=0)
        )
    return bool(was == now)
