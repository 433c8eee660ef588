"""Tables with no header, with row names, with a logger's stamps, or in a workbook of several sheets."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import farstate
from channel_emulator.fitting.files import read_measured
from tests.rigs.virtual import Run, scenario

LOGS = Path(__file__).parents[1] / "logs"


@pytest.mark.parametrize("name", ["no-header.csv", "row-names.csv", "stamped.txt"])
def test_learn_reads_it_and_so_does_its_scenario(name):
    run = Run(farstate.learn(LOGS / "learn" / name, noise="white")["toml"])
    assert len(run.estimates["buffered"]) == 30 and run.scenario.sensors[0].time
    assert len(run.scenario.model.outputs) == 1 and run.estimates["buffered"][-1].x[0] == pytest.approx(
        20, abs=0.3
    )


def test_a_series_from_pandas_has_its_dates_and_its_exact_step(write):
    days = np.datetime64("2020-01-04") + 7 * np.arange(40)
    path = write(
        "log.csv", ",co2\n" + "".join(f"{day},{400 + np.sin(k * k):.2f}\n" for k, day in enumerate(days))
    )
    model = scenario(farstate.learn(path, noise="white")["toml"]).model
    assert (model.outputs, model.dt) == (("co2",), 604_800)


def test_a_header_must_fit_and_a_table_without_one_is_told_of_it():
    text = 'model.preset = "level"\nsensor.source = "learn/no-header.csv"\n'
    with pytest.raises(farstate.InputError, match=r"give them as \[sensor\] header"):
        Run(text, LOGS)
    with pytest.raises(farstate.InputError, match="it has 2 columns, and header names 1"):
        Run(text + 'sensor.header = ["y"]', LOGS)


def test_a_hidden_sheet_is_read_only_by_name_and_elapsed_time_gives_seconds(tmp_path):
    book = openpyxl.Workbook()
    for sheet, value in ((book.active, 1), (book.create_sheet("Data"), 2)):
        for row in (["t", "y"], *([timedelta(hours=23 + k), value] for k in range(4))):
            sheet.append(row)
    book.active.sheet_state, book.active = "hidden", 1
    book.save(tmp_path / "log.xlsx")
    text = 'model = { preset = "level", dt = "1h" }\n[sensor]\nsource = "log.xlsx"\ntime = "t"\n'
    for more, value in (("", 2), ('sheet = "Sheet"', 1)):
        assert [each.x[0] for each in Run(text + more, tmp_path).estimates["buffered"]] == pytest.approx(
            [value] * 4
        )
    with pytest.raises(farstate.InputError, match="no sheet 'Date'; did you mean 'Data'"):
        Run(text + 'sheet = "Date"', tmp_path)


@pytest.mark.parametrize(("name", "sent", "lost"), [("stray-counter.csv", 59, 0), ("txinfo.jsonl", 11, 3)])
def test_frame_counters_give_the_right_loss(name, sent, lost):
    found = read_measured(LOGS / "links" / name, None, None)
    assert (len(found.delays), np.isinf(found.delays).sum()) == (sent, lost)
    assert any("stray frames" in doubt for doubt in found.doubts) == (not lost)
