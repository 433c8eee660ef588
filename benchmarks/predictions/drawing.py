"""Scenarios that mix every feature. Each is decided by its seed."""

import random
from pathlib import Path
from typing import Any

import numpy as np

Table = dict[str, Any]
_DT = 0.01


def draw(seed: int, folder: Path) -> Table:
    """Any files that it needs are written to `folder`."""
    luck, numbers = random.Random(seed), np.random.default_rng(seed)
    closed, several = luck.random() < 0.4, luck.random() < 0.2
    n, outputs = luck.randint(2, 4), 2 if several else luck.randint(1, 2)
    poles = [
        luck.choice([0.9, 1.0, 1.03, 1.1] if closed else [0.9, 0.97, 1.0]),
        *numbers.uniform(0.2, 0.85, n - 1),
    ]
    A = np.diag(poles) + np.triu(numbers.normal(0, 0.3, (n, n)), 1)
    C = numbers.choice([-1, 1], (outputs, n)) * numbers.uniform(0.5, 1.5, (outputs, n))
    model = {"dt": _DT, "A": A, "C": C, "Q": numbers.uniform(0.2, 1, n), "R": luck.uniform(0.3, 2)}
    sensors = [_sensor(luck, n, several) for _ in range(1 + several)]
    scenario: Table = {
        "seed": seed,
        "model": model,
        "sensor": sensors,
        "channel": {"data": _link(luck, numbers, folder / f"{seed}.csv")},
    }
    for index, sensor in enumerate(sensors if several else ()):
        sensor["outputs"] = [f"y{index}"]
    if any(sensor.get("ack") for sensor in sensors):
        scenario["channel"]["data_ack"] = _link(luck, numbers)
    if closed:
        model["B"] = numbers.uniform(0.5, 1.5, (n, 1))
        scenario["control"] = _control(luck)
        scenario["channel"]["control"] = _link(luck, numbers, prompt=scenario["control"]["horizon"] == 1)
        if scenario["control"]["ack"] and luck.random() < 0.5:
            scenario["channel"]["control_ack"] = _link(luck, numbers)
    kinds = ["kalman", "nack"] if closed else ["kalman"]
    if not several:
        kinds += ["static-gain", "stationary", *["bounded"] * (sensors[0].get("window", 1) >= n)]
    first = "nack" if closed and not scenario["control"]["ack"] else "buffered"
    others = luck.sample([kind for kind in kinds if kind != first], min(len(kinds) - 1, 2) or 1)
    scenario["estimator"] = [
        {"kind": kind} for kind in (["smart"] if sensors[0].get("send") else [first, *others])
    ]
    if not closed:
        (_share if several else _remember)(scenario, luck)
    return scenario


def _share(scenario: Table, luck: random.Random) -> None:
    """Sensors may be smart, and may contend for one slot."""
    sensors, way = scenario["sensor"], luck.choice(["apart", "collisions", "round-robin", "max-age"])
    for sensor in sensors[: luck.choice([0, 1, 2, 2])]:
        sensor |= {"send": "estimate", "window": 1}
        scenario["estimator"] = [{"kind": "smart"}]
    for sensor in () if way == "apart" else sensors:
        sensor |= {"retries": 0, "trigger": {"kind": "poisson", "rate": 50} if way == "collisions" else {}}
        scenario["channel"]["data"] |= {"shared": True, "slots": 1}
    if way not in ("apart", "collisions"):
        scenario["schedule"] = {"kind": way}


def _remember(scenario: Table, luck: random.Random) -> None:
    for each in () if scenario["sensor"][0]["trigger"] else scenario["estimator"]:
        if each["kind"] in ("static-gain", "stationary") and luck.random() < 0.5:
            each["memory"] = 2


def _sensor(luck: random.Random, states: int, several: bool) -> Table:
    triggers: list[Table] = [
        {},
        {},
        {"every": luck.randint(2, 3)},
        {"kind": "poisson", "rate": 80},
        {"kind": "poisson", "rate": 40, "max_silence": 4},
        {"kind": "threshold", "level": luck.uniform(1, 6), "max_silence": 10},
        {"kind": "intensity", "weight": 15, "max_silence": 20},
    ]
    ways: list[Table] = [{}, {"window": luck.choice([2, states])}, *[{"send": "estimate"}] * (not several)]
    replies: list[Table] = [{}, {}, {"ack": True}, {"ack": True, "retries": luck.randint(1, 3)}]
    return {"trigger": luck.choice(triggers)} | luck.choice(ways) | luck.choice(replies)


def _control(luck: random.Random) -> Table:
    control = {
        "kind": luck.choice(["lqr", "lossy-lqr"]),
        "horizon": luck.choice([1, 1, 6, "auto"]),
        "ack": luck.random() < 0.8,
    }
    extras: list[Table] = [
        {},
        {},
        {"lag": 1},
        {"min": -4, "max": 4},
        {"reference": {"y0": 3}},
        {"kind": "lqr", "on_loss": "hold"},
    ]
    return control | luck.choice(extras)


def _link(
    luck: random.Random, numbers: np.random.Generator, trace: Path | None = None, *, prompt: bool = False
) -> Table:
    scale = 0.15 * _DT if prompt else luck.uniform(0.3, 2.5) * _DT
    losses: list[Table] = [
        {},
        {"loss": {"kind": "bernoulli", "p": luck.uniform(0.05, 0.3)}},
        {
            "loss": {"kind": "markov", "fail": luck.uniform(0.02, 0.1), "recover": luck.uniform(0.3, 0.6)},
            "per": luck.choice(["packet", "step"]),
        },
    ]
    delays: list[Table] = [
        {},
        {"delay": {"kind": "fixed", "value": scale}},
        {"delay": {"kind": "uniform", "max": 2 * scale}},
        {"delay": {"kind": "exponential", "mean": scale}},
        {
            "delay": {
                "kind": "lognormal",
                "median": scale,
                "sigma": 0.5,
                "correlation": luck.choice([0.5, 0.9]),
            }
        },
    ]
    if trace:
        stalls = np.maximum.accumulate(np.arange(3000) + numbers.exponential(scale / _DT, 3000)) - np.arange(
            3000
        )
        trace.write_text("delay_ms\n" + "".join(f"{steps * _DT * 1000:.3f}\n" for steps in stalls))
        delays.append({"trace": str(trace)})
    extras: list[Table] = [
        {},
        {},
        {},
        {"rate": "1mbit"},
        {"rate": "300kbit", "limit": 20},
        {"duplicate": 0.1},
        {"corrupt": 0.05},
    ]
    return luck.choice(losses) | luck.choice(delays) | luck.choice(extras)
