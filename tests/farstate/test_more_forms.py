"""Tables with no header, with row names, with a logger's stamps, or in a workbook of several sheets."""

import subprocess
from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import farstate
from channel_emulator.fitting.files import read_measured
from runtime.devices.formats import VectorReader
from runtime.tables.reader import read_table
from tests.rigs import processes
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


@pytest.mark.parametrize(("interval", "jitter", "rows"), [(604_800, 1800, 300), (0.0333, 0.001, 2000)])
def test_the_step_fits_the_whole_of_a_log_with_gaps_and_jitter(write, interval, jitter, rows):
    random = np.random.default_rng(0)
    steps = np.flatnonzero(random.random(rows) < 0.9)
    times = 1.6e9 + steps * interval + random.uniform(-jitter, jitter, len(steps))
    log = write("log.csv", "time,y\n" + "".join(f"{time:.4f},{random.normal()}\n" for time in times))
    loaded = scenario(farstate.learn(log, noise="white")["toml"])
    assert loaded.model.dt == interval and (loaded.logs[0].steps == steps - steps[0]).all()


def test_rows_of_a_workbook_may_be_shorter_or_longer_than_its_header(tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "y", "z"], [0, 1, 2, None, "door opened"], [1, 3], [2, 5, 6]):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    np.testing.assert_equal(read_table(tmp_path / "log.xlsx").numbers("z"), [2, np.nan, 6])


@pytest.mark.parametrize(("page", "name"), [("cp1252", "T °C"), ("cp932", "温度表"), ("utf-8", "温度表")])
def test_json_may_be_in_a_legacy_code_page(write, page, name):
    line = f'{{"{name}": 21.5, "note": "{name}\\n"}}\r\n'.encode(page)
    assert read_table(write("log.jsonl", 3 * line)).numbers(name).tolist() == [21.5] * 3
    assert VectorReader([name]).read(line) == [21.5]


def test_fping_may_give_both_name_and_address(write):
    lines = [f"pi (10.0.0.2) : [{k}], 64 bytes, 3.5 ms (3.5 avg, 0% loss)\n" for k in (0, 1, 3)]
    for text in ("".join(lines), "pi (10.0.0.2) : 3.5 3.5 - 3.5\n"):
        assert np.isinf(read_measured(write("fping.txt", text), None, None).delays).tolist() == [0, 0, 1, 0]


def test_a_learnt_scenario_names_its_log_as_seen_from_where_it_is_saved(write, tmp_path):
    write("log.csv", (LOGS / "learn/row-names.csv").read_text())
    assert (
        'source = "log.csv"'
        in processes.farstate("learn", "log.csv", "--noise", "white", cwd=tmp_path).stdout
    )
    (tmp_path / "rigs").mkdir()
    with (tmp_path / "rigs/s.toml").open("w") as saved:
        command = [*processes.COMMAND, "learn", "log.csv", "--noise", "white"]
        subprocess.run(command, stdout=saved, stderr=subprocess.DEVNULL, cwd=tmp_path, check=True)
    assert 'source = "../log.csv"' in (tmp_path / "rigs/s.toml").read_text()
