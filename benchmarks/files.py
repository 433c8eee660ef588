"""Every command that reads a file, at its usual size and at ten times that; and `filter` beside pandas."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.nodes import COMMAND
from benchmarks.result import Result
from runtime.tables.writer import number_rows

_SCENARIO = 'model.preset = "constant-velocity"\nsensor = { source = "log.csv", time = "t" }'
_PEER = """
import numpy as np, pandas as pd, sys
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from farstate import Model
from runtime.model.presets import PRESETS

model, log = Model(**PRESETS["constant-velocity"]), pd.read_csv("log.csv")
peer = KalmanFilter(2, 4, design=model.C, obs_cov=model.R, transition=model.A,
                    selection=np.eye(4), state_cov=model.Q, tolerance=0)
peer.bind(log[["x", "y"]].to_numpy().copy())
peer.initialize_known(model.x0, model.P0)
found = peer.filter()
rows = np.hstack([found.filtered_state.T, np.sqrt(found.filtered_state_cov.diagonal())])
pd.DataFrame(rows).assign(time=log.t).to_csv(sys.stdout)
"""


def write_log(folder: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    places = np.cumsum(np.cumsum(random.normal(0, 0.02, (rows, 2)), axis=0), axis=0) + random.normal(
        0, 0.3, (rows, 2)
    )
    lines = number_rows(
        np.column_stack([np.arange(rows) / 10, places, np.arange(rows), random.uniform(5, 50, rows).round(1)])
    )
    (folder / "log.csv").write_bytes(b"\n".join([b"t,x,y,seq,delay_ms", *lines, b""]))
    (folder / "s.toml").write_text(_SCENARIO)


def cost(folder: Path, *command: str) -> tuple[float, float]:
    """Seconds, and the peak in megabytes.

    A fresh process starts it, since a child inherits its parent's peak.
    """
    wrapper = (
        "import os, subprocess, sys; _, status, used = "
        "os.wait4(subprocess.Popen(sys.argv[1:], stdout=open('out', 'w')).pid, 0)"
    )
    began = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-S", "-c", f"{wrapper}; assert not status; print(used.ru_maxrss)", *command],
        cwd=folder,
        stderr=subprocess.DEVNULL,
    )
    return time.perf_counter() - began, int(peak) * 1024 / 1e6


def measure() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name:
        folders = {rows: Path(name, str(rows)) for rows in (10**4, 10**5, 10**6)}
        for rows, folder in folders.items():
            folder.mkdir()
            write_log(folder, rows)
        ours, theirs = (
            cost(folders[10**6], *COMMAND, "filter", "s.toml", "log.csv"),
            cost(folders[10**6], sys.executable, "-c", _PEER),
        )
        peer = "pandas with statsmodels"
        yield Result("`filter` on a million rows", ours[0], theirs[0], "s", peer, at_most=0.5)
        yield Result("Its peak memory", ours[1], theirs[1], "MB", peer, at_most=round(400 / theirs[1], 2))
        for command, rows in (
            ("filter s.toml log.csv", 10**6),
            ("smooth s.toml log.csv", 10**6),
            ("fit log.csv", 10**6),
            ("learn log.csv --scenario s.toml", 10**5),
            ("design s.toml", 10**5),
            ("run s.toml --virtual --record r.mcap", 10**5),
            ("replay r.mcap", 10**5),
        ):
            large, small = (cost(folders[size], *COMMAND, *command.split())[0] for size in (rows, rows // 10))
            yield Result(
                f"`{command.split()[0]}` on {rows:,} rows", large, small, "s", f"{rows // 10:,}", at_most=12
            )
