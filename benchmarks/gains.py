"""python -m benchmarks.gains [PLANTS [FIRST_SEED]]

How often the interval that `learn --inputs` gives for a steady gain holds the truth, while a load drifts.
"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import farstate
from runtime.arrays import Array


def lagged(values: Array, *time_constants: float) -> Array:
    for each in time_constants:
        pole = np.exp(-1 / each)
        values = lfilter([0, 1 - pole], [1, -pole], values)
    return values


def steps_of(random: np.random.Generator, steps: int, hold: float) -> Array:
    return random.uniform(0, 100, steps)[np.cumsum(random.random(steps) < 1 / hold)]


def drawn_plant(seed: int, steps: int = 1200) -> tuple[Array, Array, float]:
    """The input, the output and the steady gain. It starts at rest, or in the middle of a run."""
    random, skipped = np.random.default_rng(seed), 300 * (seed % 2)
    slow, gain = random.uniform(8, 50), random.choice([-1, 1]) * 10 ** random.uniform(-1, 1)
    lags, size = [slow, *[slow / random.uniform(2, 8)] * (seed % 3 > 0)], 30 * abs(gain)
    u = steps_of(random, steps + skipped, random.uniform(1.5, 4) * slow)
    load = np.cumsum(random.normal(0, size * 10 ** random.uniform(-0.7, 0.3) / steps**0.5, len(u)))
    load = lagged(load, *lags) if seed % 4 < 2 else load
    y = (
        20
        + gain * lagged(u, *lags)
        + load
        + random.normal(0, size * 10 ** random.uniform(-2.5, -1.2), len(u))
    )
    return u[skipped:], y[skipped:], gain


def outcome(seed: int) -> str:
    u, y, gain = drawn_plant(seed)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(
            log := Path(folder, "log.csv"), np.transpose([u, y]), delimiter=",", header="u,y", comments=""
        )
        found = farstate.learn(log, inputs=["u"])
    (interval,) = (each for each in found["intervals"] if each["name"] == "gain from u to y")
    return (
        "declined"
        if not found["usable"]
        else "covered"
        if interval["low"] <= gain <= interval["high"]
        else "missed"
    )


def main(plants: str = "50", first: str = "100") -> None:
    with ProcessPoolExecutor() as pool:
        counts = Counter(pool.map(outcome, range(int(first), int(first) + int(plants))))
    print(", ".join(f"{counts[each]} {each}" for each in ("covered", "missed", "declined")))
    usable = counts["covered"] + counts["missed"]
    sys.exit(counts["covered"] < 0.85 * usable or counts["declined"] > counts.total() / 5)


if __name__ == "__main__":
    main(*sys.argv[1:])
