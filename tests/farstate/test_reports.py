import base64
import csv
import re
import sys

import numpy as np
import pytest
from rich.console import Group

from farstate.reports.compare_figures import compare_figures
from farstate.reports.compare_view import compare_view
from farstate.reports.files import write_comparison
from farstate.reports.page import write_report
from farstate.reports.run_figures import run_figures
from farstate.scoring.history import FATES, History
from tests.rigs.experiments import EXPERIMENT, outcome
from tests.rigs.processes import farstate, rows_in, summary_of
from tests.rigs.virtual import Run

HOSTILE = "_<script>$\\\\x{$&"
LINK = 'model.preset = "motor"\nchannel.data.netem = "loss 20% delay 20ms 20ms duplicate 5%"\n'


def result_of(path):
    return outcome(path, runs=2) | {"title": "<b>"}


def test_a_runs_report_stands_alone_keeps_names_as_text_and_accounts_for_every_packet(write, tmp_path):
    path = write("s.toml", f'steps = 300\n{LINK}estimator = {{ name = "{HOSTILE}", max_delay = 2 }}')
    (entry,) = summary_of("run", path, "--virtual", "--out", tmp_path)["estimators"].values()
    page = (tmp_path / "report.html").read_text()
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    assert [base64.b64decode(image) for image in images] == [
        (tmp_path / f"{name}.svg").read_bytes() for name in ("estimates", "packets")
    ]
    assert (
        "<script" not in page and "&lt;script&gt;" in page and "http" not in re.sub('src="[^"]*"', "", page)
    )
    totals = {key: sum(int(row[key]) for row in rows_in(tmp_path / "packets.csv")) for key in FATES}
    assert sum(totals.values()) == pytest.approx(300, abs=3)  # a copy that is too late counts again
    assert (totals["on time"] + totals["late, and used"], totals["rejected"]) == (
        entry["used"],
        entry["rejected"]["too_late"] + entry["rejected"]["after_end"],
    )


def test_a_long_run_is_drawn_from_evenly_spaced_true_values():
    history = History()
    run = Run("steps = 7000\n" + LINK, follower=history)
    assert history.steps == list(range(0, 7000, 4)) and len(history.packets) <= 3000
    lines = next(run_figures(run.scenario, history, [])).figure.axes[0].lines
    assert lines[0].get_ydata().tolist() == np.array(run.states)[::4, 0].tolist()
    assert lines[1].get_ydata().tolist() == [estimate.x[0] for estimate in run.estimates["buffered"][::4]]
    assert history.fates().sum() == 7000


def test_a_sweep_is_drawn_with_its_theory(write):
    result = result_of(write("e.toml", EXPERIMENT + "[sweep]\nchannel.data.loss.fail = [0.3, 0.1]"))
    axes = next(compare_figures(result, {"channel.data.loss.fail": "Fail"})).figure.axes[0]
    plain = result["results"][-2::-2]
    assert axes.get_xlabel() == "Fail"
    assert axes.lines[0].get_xydata().tolist() == [
        [0.1, plain[0]["predicted_mse"]],
        [0.3, plain[1]["predicted_mse"]],
    ]
    assert axes.containers[0][0].get_ydata().tolist() == [row["mse"] for row in plain]


def test_without_matplotlib_the_tables_are_written_and_no_cell_is_a_formula(write, tmp_path, monkeypatch):
    result = result_of(write("e.toml", EXPERIMENT + '[sweep]\nchannel.data.netem = ["delay 1ms"]'))
    result["results"][0]["sweep"] = {"channel.data.netem": "=1+1"}
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[lab]"' in write_comparison(tmp_path, compare_view(result, {}), result, {})
    with (tmp_path / "results.csv").open() as file:
        assert [row["channel.data.netem"] for row in csv.DictReader(file)] == ["'=1+1", "delay 1ms"]
    assert "<td" in (tmp_path / "report.html").read_text()


def test_design_draws_its_curves_and_a_new_report_removes_them_and_none_of_the_users(write, tmp_path):
    farstate("design", write("s.toml", LINK), "--out", tmp_path / "out")
    names = {
        f"error_by_{key}.{kind}" for key in ("max_delay", "window") for kind in ("csv", "pdf", "png", "svg")
    }
    assert {file.name for file in (tmp_path / "out").iterdir()} == names | {"report.html", "design.json"}

    write("out/mine.png", "")
    write_report(tmp_path / "out", Group("No figures"), list)
    left = [file.name for file in (tmp_path / "out").iterdir() if file.suffix in (".png", ".svg", ".pdf")]
    assert left == ["mine.png"]


def test_all_that_fit_prints_is_a_table_for_a_scenario(write, tmp_path):
    write('a "b".csv', "seq,rtt_ms\n1,10\n2,12\n4,30\n5,11\n")
    printed = farstate("fit", 'a "b".csv', cwd=tmp_path).stdout
    replay = "[channel.data]\n" + printed.splitlines()[-1][2:]
    dropped = [
        Run(f'steps = 500\nmodel.preset = "motor"\n{t}', tmp_path).links["data"]["dropped"]
        for t in (printed, replay)
    ]
    assert dropped == [pytest.approx(500 / 4, rel=0.2), 100]  # fail is 1/3, and recover 1


def test_a_second_swept_key_gets_figures_of_its_own_and_durations_are_spaced_by_size(write):
    sweep = '[sweep]\nchannel.data.delay.value = ["5ms", "10ms", "0.08s"]\nestimator.max_delay = [9, 12]'
    result = result_of(write("e.toml", EXPERIMENT.replace('per = "step"', 'delay.kind = "fixed"') + sweep))
    drawings = {drawing.name: drawing for drawing in compare_figures(result, {})}
    assert {"sweep-1", "sweep-2"} <= set(drawings)
    assert drawings["sweep-2"].figure.axes[0].lines[0].get_xdata().tolist() == pytest.approx([5, 10, 80])
