"""Faults that users of similar tools report. Those of one part alone are tested beside that part."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.rigs.processes import PATIENCE, farstate, free_addresses, rows_in, started, wait_until
from tests.rigs.virtual import Run

JUMPING_CLOCK = """
import itertools, time
from farstate.__main__ import main
years = itertools.count()
time.time = lambda: 3e7 * next(years)
time.time_ns = lambda: int(time.time() * 1e9)
main()
"""


@pytest.mark.programs
def test_a_wall_clock_that_jumps_by_years_has_no_effect(write, tmp_path):
    path = write(
        "s.toml", f'steps = 50\nmodel.preset = "motor"\ntransport.estimator = "{free_addresses(1)[0]}"'
    )
    command = [sys.executable, "-c", JUMPING_CLOCK]
    with subprocess.Popen(
        [*command, "estimator", path, "--out", tmp_path, "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as node:
        node.stderr.readline()
        subprocess.run([*command, "sensor", path], check=True, capture_output=True, timeout=PATIENCE)
        summary = json.loads(node.communicate(timeout=PATIENCE)[0])
    assert [float(row["time"]) for row in rows_in(tmp_path / "estimates.csv")] == [k / 100 for k in range(50)]
    assert summary["sensors"]["sensor"]["clock"] is None and summary["estimators"]["buffered"]["used"] > 0


def test_a_link_with_power_saving_is_warned_of_with_its_share_and_a_max_delay():
    link = 'channel.data.delay = { kind = "lognormal", median = "100ms", sigma = 1.2 }'
    warning = Run(f'steps = 1000\nmodel.preset = "motor"\nestimator.max_delay = 10\n{link}').warnings[-1]
    assert 40 < int(warning.partition("%")[0]) < 56 and "max_delay = " in warning


def test_rows_that_run_backwards_repeat_and_wander_give_the_estimates_of_the_sorted_log(write, tmp_path):
    rows = ["0,1", "0.012,2", "0.012,3", "0.038,4", "0.05,5"]
    text = 'model.preset = "motor"\nsensor = { source = "log.csv", time = "t" }'
    runs = []
    for order in (rows, rows[::-1]):
        write("log.csv", "\n".join(["t,y0", *order, ""]))
        runs.append(Run(text, tmp_path))
    assert np.allclose(*([e.x for e in run.estimates["buffered"]] for run in runs), rtol=1e-12)
    assert [run.summary["sensors"]["sensor"]["source"]["rows_out_of_order"] for run in runs] == [0, 3]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.programs
def test_a_full_disk_costs_counted_rows_and_no_ticks(write):
    path = write("s.toml", 'steps = 40\nmodel.preset = "motor"\noutput.to = "/dev/full"')
    result = farstate("run", path, "--json", status=1)
    assert json.loads(result.stdout)["steps"] == 40
    assert "41 rows could not be written: No space left on device" in result.stderr


def test_a_recording_that_meets_a_full_disk_is_named_and_stays_readable(write, tmp_path):
    resource = pytest.importorskip("resource")
    path = write("s.toml", 'steps = 3000\nmodel.preset = "motor"\nrecording.to = "r.mcap"')
    small = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))  # noqa: E731
    result = farstate("run", path, "--virtual", "--json", status=1, preexec_fn=small)
    assert json.loads(result.stdout)["steps"] == 3000 and "the recording stops short" in result.stderr
    assert "identical" in farstate("replay", tmp_path / "r.mcap").stderr


@pytest.mark.programs
def test_a_reader_that_takes_nothing_does_not_hold_up_the_ticks(write, tmp_path):
    text = 'model.preset = "constant-velocity"\noutput = [{ to = "-" }, { to = "kept.csv" }]'
    with started("run", write("s.toml", text), "--speed", 100, announces=False) as process:
        wait_until(lambda: len(rows_in(tmp_path / "kept.csv")) > 1000)  # a pipe holds some 350 of these rows
        assert process.poll() is None
