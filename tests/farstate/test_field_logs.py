"""Logs as devices and programs really write them. The small files are in tests/logs."""

import gzip
import json
import shutil
import subprocess
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import farstate as package
from channel_emulator.fitting.files import read_measured
from estimator_node.bank import Published, PublishedBlock
from estimator_node.sinks.rows import Rows
from farstate.offline.filtering import LogFilter
from farstate.offline.readings import whole_logs
from runtime.devices.formats import VectorReader
from runtime.errors import InputError
from runtime.tables.log import Layout, read_log
from runtime.tables.reader import read_table
from runtime.tables.records import Unreadable
from runtime.tables.writer import number_row, number_rows
from tests.rigs.processes import farstate, free_addresses, rows_of, wait_until
from tests.rigs.virtual import Run, scenario

LOGS = Path(__file__).parents[1] / "logs"
FIVE = [20.1, 20.2, 20.3, 20.4, 20.5]


def filtered(log, more="", plan=None):
    """The estimates of the first state, and the warnings."""
    own = (LOGS / log).with_suffix(".toml")
    loaded = scenario((plan or (own if own.exists() else LOGS / "plain.toml").read_text()) + more, LOGS)
    events = list(LogFilter(loaded, *whole_logs(loaded, LOGS / log)).events())
    x = [block.x[:, 0] for e in events if isinstance(e, PublishedBlock) for block in e.blocks.values()]
    return np.concatenate(x), [event.text for event in events if hasattr(event, "text")]


@pytest.mark.parametrize(
    ("log", "values"),
    [
        ("micros_wrap.csv", range(10)),
        ("three_decimals.csv", [10, 10.841, 10.909, 10.141, 9.243]),
        ("unavailable.csv", [20.1, 20.17, 20.17, 20.27, 20.27, 20.36]),
        ("rosdate.csv", [0, 0.67, 1.5, 2.43, 3.4]),
        ("labview.lvm", [1.5, 1.6, 1.7]),
        ("lines.jsonl", FIVE),
        ("teleplot.txt", FIVE),
        ("nested.txt", FIVE),
    ],
)
def test_a_log_gives_its_readings(log, values):
    assert filtered(log)[0] == pytest.approx([*values], abs=0.015)


def test_a_long_table_is_refused_until_one_series_is_chosen():
    with pytest.raises(InputError, match=r"'entity_id'.*where"):
        filtered("long_mixed.csv")
    assert filtered("long_mixed.csv", 'where.entity_id = "sensor.room_temp"')[0] == pytest.approx(20, abs=0.1)


def test_a_column_that_only_describes_the_rows_makes_no_long_table(write):
    noise = np.random.default_rng(0).normal(size=200)
    rows = "".join(f"{k},{'ab'[k % 2]},{'xy'[k // 100]},{y + 50 * (k // 100)}\n" for k, y in enumerate(noise))
    assert (
        read_log(write("log.csv", "t,mode,phase,y\n" + rows), 1, Layout("t", readings=["y"])).doubts() == []
    )


def test_a_unit_that_would_leave_nearly_every_step_empty_is_asked_for():
    with pytest.raises(InputError, match='time_unit = "us"'):
        filtered("boot_us.csv")
    assert len(filtered("boot_us.csv", 'time_unit = "us"')[0]) == 10


def test_damping_lets_go_of_a_bad_first_reading_and_missing_leaves_it_out():
    assert filtered("first85.csv")[0][3:] == pytest.approx(20, abs=0.01)
    assert filtered("first85.csv", plan=(LOGS / "plain.toml").read_text() + "[sensor]\nmissing = [85, -127]")[
        0
    ][1:] == pytest.approx(20, abs=0.01)


SPELLINGS = {
    "array": json.dumps([{"t": k, "a": {"y": y}} for k, y in enumerate(FIVE)], indent=2),
    "wrapped array": json.dumps({"unit": "C", "rows": [{"t": k, "y": y} for k, y in enumerate(FIVE)]}),
    "columns": json.dumps({"hourly": {"t": [*range(5)], "y": FIVE}}),
    "quoted numbers": "".join(f'{{"y": "{y}"}}\n' for y in FIVE),
    "subscriber": "".join(f'home/room {{"y": {y}}}\n' for y in FIVE),
    "pairs": "booting\n" + "".join(f"z:1,y:{y}\n" for y in FIVE),
    "pairs with units": "".join(f"y = {y} C, z = 5 %\n" for y in FIVE),
    "teleplot of two": "".join(f">z:1\n>y:{y}§C\n" for y in FIVE),
    "teleplot with times": "".join(f">y:{1000 * k}:{y}|np\n" for k, y in enumerate(FIVE)),
    "monitor": "".join(f"12:00:0{k}.000 -> y:{y}\n" for k, y in enumerate(FIVE)),
    "monitor with a header": "11:59:59.000 -> z,y\n"
    + "".join(f"12:00:0{k}.000 -> 1,{y}\n" for k, y in enumerate(FIVE)),
}
FILES = SPELLINGS | {
    "gzip": gzip.compress(("y\n" + "".join(f"{y}\n" for y in FIVE)).encode()),
    "influx": "#group,false,false\n#datatype,string,double\n,result,y\n,,20.1\n,,20.2\n\n"
    "#group,false\n,result,z,y\n,,1,20.3\n,,1,20.4\n,,1,20.5\n",
    "two header rows": "Clock,Probe,Probe\nt,z,y\n" + "".join(f"{k},1,{y}\n" for k, y in enumerate(FIVE)),
    "units with a blank": "t,y\n,degC\n" + "".join(f"{k},{y}\n" for k, y in enumerate(FIVE)),
    "header again": "t,y\n0,20.1\n1,20.2\nt,y\n2,20.3\n3,20.4\n4,20.5\n",
}


@pytest.mark.parametrize("spelling", FILES)
def test_every_form_of_file_gives_the_same_readings(write, spelling):
    assert read_table(write("log", FILES[spelling]), ["y"]).numbers("y").tolist() == FIVE


@pytest.mark.parametrize(
    "text", [*SPELLINGS.values(), *((LOGS / name).read_text() for name in ("teleplot.txt", "nested.txt"))]
)
def test_a_live_source_reads_them_too(text):
    reader, found = VectorReader(["y"]), []
    for message in [text] if text.startswith("[") else text.splitlines():
        try:
            found += [y for (y,) in reader.read(message.encode())]
        except Unreadable:
            assert message in ("booting", ">z:1")
    assert found == FIVE


def test_a_workbook_keeps_its_dates(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Bench 3"],
        [],
        ["when", "y"],
        *([datetime(2025, 3, 1) + timedelta(minutes=2 * k), y] for k, y in enumerate(FIVE)),
    ):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    log = read_log(tmp_path / "log.xlsx", 60, Layout("when"))
    assert (log.steps.tolist(), log.table.numbers("y").tolist()) == ([0, 2, 4, 6, 8], FIVE)


@pytest.mark.parametrize(
    ("text", "decimal", "values"),
    [
        ('t,y\n0,"1,234.5"\n1,"12,345,678"\n', None, [1234.5, 12345678]),
        ("t;y\n0;1.234,5\n1;999\n2;1 000\n", None, [1234.5, 999, 1000]),
        ("t\ty\n0\t1,234\n1\t2,345\n", ",", [1.234, 2.345]),
        ("t;y\n0;1,234\n1;2,345\n", ".", [1234, 2345]),
        ("t\ty\n0,5\t1,234\n1,5\t2,345\n", None, [1.234, 2.345]),
        ("y,u\n1,2\n#DIV/0!,4\n#WERT!,4\n5,6\n", None, [1, np.nan, np.nan, 5]),
    ],
)
def test_marks_in_numbers(write, text, decimal, values):
    np.testing.assert_equal(
        read_log(write("log.csv", text), 1, Layout(decimal=decimal)).table.numbers("y"), values
    )


@pytest.mark.parametrize(
    ("header", "times", "dt", "steps"),
    [
        ("millis", [65_300, 65_400, 65_500, 64, 164], 0.1, range(5)),
        ("micros", [2**31 - 150_000, 2**31 - 50_000, 50_000 - 2**31, 150_000 - 2**31], 0.1, range(4)),
        ("millis", [5000, 5100, 5200, 300, 400, 500], 0.1, range(6)),
        ("millis", [0, 100, 500, 600, 200, 300, 400, 700], 0.1, [0, 1, 5, 6, 2, 3, 4, 7]),
        ("t", [45_717.5, 45_717.500694444, 45_717.502083333], 60, [0, 1, 3]),
        ("t", ["2024-10-27 02:30:00 CEST", "2024-10-27 02:30:00 CET"], 3600, [0, 1]),
        ("t", ["Sun Dec  1 07:26:04 IST 2024", "Sun Dec  1 07:26:06 IST 2024"], 1, [0, 2]),
        ("t", ["1700-01-01", "2010-01-01"], 365.2425 * 86_400, [0, 310]),
    ],
)
def test_clocks_that_wrap_restart_or_count_days(write, header, times, dt, steps):
    path = write("log.csv", f"{header},y\n" + "".join(f"{time},1\n" for time in times))
    assert read_log(path, dt, Layout(header)).steps.tolist() == [*steps]


@pytest.mark.parametrize(
    ("log", "sent", "lost"),
    [("restart.csv", 12, 0), ("fcnt.csv", 10, 3), ("lines.jsonl", 6, 1), ("irtt.txt", 5, 1)],
)
def test_fit_counts_what_was_sent(log, sent, lost):
    found = package.fit(LOGS / log)
    assert (found["sent"], found["lost"]) == (sent, lost)
    assert any("restart" in note for note in found["notes"]) == (log == "restart.csv")


@pytest.mark.parametrize(
    ("numbers", "times", "lost", "note"),
    [
        ([*range(300), *range(300)], None, 0, "restarts at line 302"),
        ([*range(100, 200), *range(60)], None, 0, "restarts"),
        ([*range(40_000, 40_010), *range(5)], None, 0, "cannot be told"),
        ([*range(40_000, 40_010), *range(5)], [*range(10), *range(25_536, 25_541)], 25_526, None),
        ([*range(65_000, 65_010), *range(5)], range(15), 0, "restarts"),
        ([1, 2, 3, 4, 900_000, 900_001], range(6), 0, "restarts"),
        ([1, 2, 3, 4, 500, 501], [1, 2, 3, 4, 500, 501], 495, None),
        ([*range(10), *range(15, 30), *range(10, 14), *range(30, 40)], None, 1, None),
        ([*range(65_520, 65_535), 0, 65_535, 1, 2, 2, 4], None, 1, None),
    ],
)
def test_restarts_are_told_from_wraps_late_packets_and_outages(write, numbers, times, lost, note):
    rows = "".join(f"{number},{times[row] if times else ''}\n" for row, number in enumerate(numbers))
    measured = read_measured(write("link.csv", "seq,time\n" + rows))
    told = " ".join(doubt for doubt in measured.doubts if "no delays" not in doubt)
    assert np.isinf(measured.delays).sum() == lost and (note in told if note else not told)


@pytest.mark.skipif(not shutil.which("fping"), reason="needs fping")
@pytest.mark.parametrize("options", ["-c 5", "-D -C 5", "-q -C 5"])
def test_real_fping(write, options):
    text = subprocess.run(
        ["fping", *options.split(), "-p", "20", "-t", "2000", "127.0.0.1"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ).stdout
    delays = read_measured(write("link.txt", text)).delays
    assert len(delays) == 5 and (delays < 2).all()


def test_fping_with_losses_and_several_hosts(write):
    text = "a : [0], 64 bytes, 1.5 ms (1.5 avg, 0% loss)\nb : [0], timed out (NaN avg, 100% loss)\n"
    text += "b : [1], 64 bytes, 3 ms (3 avg, 50% loss)\n"
    as_json = (
        '{"timeout": {"host": "b", "seq": 0}}\n{"resp": {"host": "b", "seq": 1, "size": 64, "rtt": 3}}\n'
    )
    with pytest.raises(InputError, match="hosts 'a', 'b'"):
        read_measured(write("link.txt", text))
    for each in (text, as_json, "b : - 3.00\n"):
        assert read_measured(write("link.txt", each), "b").delays.tolist() == [np.inf, 0.003]


@pytest.mark.skipif(not shutil.which("irtt"), reason="needs irtt")
def test_real_irtt_as_text_and_as_json(write, tmp_path):
    (address,) = free_addresses(1)
    with subprocess.Popen(
        ["irtt", "server", "-b", address, "-i", "0"], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            wait_until(lambda: "ListenerStart" in server.stdout.readline())
            text = subprocess.check_output(
                ["irtt", "client", "-i", "20ms", "-d", "200ms", "-o", tmp_path / "link.json.gz", address]
            )
        finally:
            server.kill()
    printed, stored = (
        read_measured(path).delays for path in (write("link.txt", text), tmp_path / "link.json.gz")
    )
    assert len(stored) and printed == pytest.approx(stored, rel=0.02)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xd4\xc3\xb2\xa1\x02\x00\x04\x00", "pcap"),
        (b"ULog\x01\x12\x35\x01", "ulog"),
        (b"#ROSBAG V2.0\n\0\0", "rosbag"),
        ("Connecting\n[ ID] Interval  Transfer\n", "iperf3"),
        ("HOST: pi   Loss%   Snt   Last\n 1.|-- gw 0.0% 10 1.2\n", "mtr"),
        ("1\n1\n4\n7\n9\n", "Mahimahi"),
        ("x" * 100_000 + ",b\n1,2\n", "cannot tell"),
    ],
)
def test_a_format_that_is_not_read_is_named_briefly(write, content, name):
    with pytest.raises(InputError, match=name) as caught:
        read_measured(write("link", content))
    assert len(str(caught.value)) < 500


STARTS = [
    *(text for text in FILES.values() if isinstance(text, str)),
    *(path.read_text() for path in sorted(LOGS.glob("*.[jlt][svx]*"))),
]
STARTS += [
    '{"resp": {"host": "a", "seq": 1, "rtt": 3}}',
    "a : [0], 64 bytes, 1.5 ms\n",
    (LOGS / "restart.csv").read_text(),
]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1), st.integers(0, 3), st.sampled_from([*'{}[]",:;=>|#\n\t -.09e', "", "9" * 30, "null"])
    ),
    max_size=4,
)


@settings(max_examples=1500)
@given(text=st.sampled_from(STARTS), edits=EDITS)
def test_a_damaged_file_or_message_gives_a_result_or_a_clear_error(tmp_path_factory, text, edits):
    for share, gone, new in edits:
        text = text[: int(share * len(text))] + new + text[int(share * len(text)) + gone :]
    (path := tmp_path_factory.getbasetemp() / "damaged").write_text(text)
    for read in (
        lambda: read_log(path, 1, Layout("t", readings=["y"])).report(),
        lambda: read_log(path, 1, Layout(readings=["y"])).table.numbers("y"),
        lambda: read_measured(path, unit="ms"),
        lambda: VectorReader(["y"]).read(text.encode()),
    ):
        try:
            assert read() is not None
        except (InputError, Unreadable) as error:
            assert len(str(error)) < 700


def test_a_long_log_reads_the_same_through_its_short_cuts(write):
    values = np.random.default_rng(1).normal(size=30_000).round(4)
    lines = [f"{k}, {y}" for k, y in enumerate(values)]
    lines[20_000:20_001] = ["# a remark", "", f'20000,"{values[20_000]}"']
    table = read_table(write("log.csv", "t,y\n" + "\n".join(lines) + "\n"))
    assert table.numbers("y").tolist() == values.tolist() and table.lines[-1] == 30_003


@given(st.lists(st.floats() | st.floats(-1e-3, 1e-3) | st.floats(1e14, 1e17), min_size=1, max_size=5))
@settings(max_examples=1000)
def test_numbers_are_written_as_python_spells_them(values):
    assert number_row(values) == number_rows(np.array([values]))[0] == ",".join(map(repr, values)).encode()


@pytest.mark.parametrize("format", ["csv", "jsonl"])
def test_blocks_give_the_rows_and_counts_of_single_steps(write, format):
    random = np.random.default_rng(2)
    rows = "".join(
        f"{t},{'' if random.random() < 0.2 else random.normal()},{random.normal()}\n"
        for t in np.sort(random.uniform(0, 9, 700))
    )
    path = write("log.csv", "t,y0,u0\n0,,0\n" + rows)
    text = 'model = { preset = "motor", B = [0, 1], D = 0.5, offset = 1 }\nsensor.time = "t"\n'
    loaded = scenario(
        text + 'estimator = [{ damp_outliers = true }, { kind = "static-gain", max_delay = 3 }]'
    )
    quick, slow = (LogFilter(loaded, *whole_logs(loaded, path)) for _ in range(2))
    slow._is_plain, writer = lambda: False, Rows(loaded.model, format, None)
    blocks = b"".join(writer.of_block(event) for event in quick.events() if isinstance(event, PublishedBlock))
    steps = b"".join(
        line for event in slow.events() if isinstance(event, Published) for line in writer.of(event)
    )
    read = rows_of if format == "csv" else lambda text: [*map(json.loads, text.splitlines())]
    for ours, theirs in zip(
        *(read((writer.header + each).decode()) for each in (blocks, steps)), strict=True
    ):
        assert [*ours.values()][:5] == [*theirs.values()][:5]
        assert [*map(float, [*ours.values()][5:])] == pytest.approx(
            [*map(float, [*theirs.values()][5:])], abs=1e-12
        )
    assert quick.report()[1]["buffered"] == slow.report()[1]["buffered"] | {
        "nis": pytest.approx(slow.report()[1]["buffered"]["nis"])
    }


def test_filter_and_run_give_the_same_advice_on_a_log_with_quiet_stretches_and_outliers(write, tmp_path):
    y = np.random.default_rng(3).normal(0, 0.2, 1000)
    y[900::10] += 20
    path = write("log.csv", "y\n" + "".join(f"{value}\n" for value in y))
    text = 'model = { A = 1, C = 1, Q = 0.01, R = 1, outputs = ["y"] }\nsensor.source = "log.csv"'
    text = text.replace("log.csv", str(path))
    _, warnings = filtered(path, plan=text)
    assert warnings == Run(text).warnings
    assert "in steps 200 to 399" in warnings[0] and "damp_outliers" in warnings[1]


def test_timestamps_are_those_of_the_log():
    rows = rows_of(farstate("filter", LOGS / "rosdate.toml", LOGS / "rosdate.csv", "--timestamps").stdout)
    assert rows[1]["timestamp"] == "2023-05-04T09:15:01.250000Z"


def test_a_burst_of_invalid_values_is_never_believed():
    text = 'model = { preset = "level", dt = 10, outputs = ["pm25"], Q = 0.01, R = 1 }\n'
    run = Run(text + 'sensor = { source = "burst.csv", time = "time", valid.pm25 = [0, 1000] }', LOGS)
    assert all(5 <= each.x[0] <= 11 for each in run.estimates["buffered"])
    for wrong, message in (("pm25 = [5, 1]", "the least and the most"), ("pm = [0, 1]", "has no 'pm'")):
        with pytest.raises(InputError, match=message):
            Run(text + f"sensor.valid.{wrong}")
