import contextlib
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from channel_emulator.fitting.files import read_measured
from runtime.errors import InputError
from runtime.tables import log as logs
from runtime.tables.dates import read_dates
from runtime.tables.reader import read_table


def read_log(path, dt, *layout, **named):
    return logs.read_log(path, dt, logs.Layout(*layout, **named))


CLEAN = "t,y,u\n0.5,1.25,3\n0.6,,4\n0.7,-2e-3,5\n"
SPELLINGS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": f"# 20 °C\n{CLEAN}".encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Rig log\n\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "quoted and padded": CLEAN.replace("t,y,u", "\"T\", 'Y' , u").replace(",1", ",  1"),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "units row": CLEAN.replace("u\n", "u\ns,m/s,[-]\n"),
    "unusual units": CLEAN.replace("u\n", "u\ns,furlong,\n"),
    "ditto marks": CLEAN.replace(",3\n", ',"\n').replace(",4\n", ',"\n'),
    "cut within quotes": CLEAN + '0.8,1,"5',
    "newline in a cell": CLEAN.replace(",3\n", ',"a\n""b"", c"\n'),
    "last line cut short": CLEAN + "0.8,1",
    "last number cut short": CLEAN + "0.8,1,2e-",
    "zeros after a power cut": CLEAN + "\0" * 100,
    "no last newline": CLEAN.strip(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_files_numbers(write, spelling):
    table = read_table(write("log.csv", SPELLINGS[spelling]))
    assert_array_equal([table.numbers("t"), table.numbers("y")], [[0.5, 0.6, 0.7], [1.25, np.nan, -0.002]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "found an empty file"),
        ("t,y\n", "expected rows below the column names"),
        ("1,2\n3,4\n", "expected a line of column names"),
        ("t,y\n1,2\n3,oops\n", "line 3, column 'y': expected a number, found 'oops'"),
        ("t,y,u\n1,2,3\n4,5,6\n7,8\n", "line 4: expected 3 cells, found 2"),
        ("y,u\nERR,ERR\n5,6\n", "line 2, column 'y': expected a number"),
        ("t,yy\n1,2\n", "no column 'y'; did you mean 'yy'"),
        ("y,y\n1,2\n", "2 columns are called 'y'"),
        ("t;y\n1;1,234\n", "may separate thousands"),
        (b"\x03\x04\x00\x00\x08", "binary"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write("log.csv", content)).numbers("y")


PIECES = [*'ty,;.\t "#\n\n\r019e-/:\0', "2024", "12:00", "Dec", "pm", "1e999", "(ms)", "NaN"]
ROWS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)


@settings(max_examples=600)
@given(content=st.binary(max_size=40) | (ROWS | ROWS.map("t,y\n".__add__)).map(str.encode))
def test_any_bytes_give_numbers_or_a_message(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content)
    try:
        log = read_log(path, 1.0, "t")
        assert log.columns(["y"]).shape == (len(log.steps.tolist()), 1)
    except InputError as error:
        assert str(path) in str(error)
    with contextlib.suppress(InputError):
        assert not (read_measured(path, unit="ms").delays < 0).any()


@pytest.mark.parametrize(
    "times",
    [
        ("10", "10.1", "10.3"),
        ("1733037964.0", "1733037964.1", "1733037964.3"),
        ("1733037964000", "1733037964100", "1733037964300"),
        ("1733037964000000", "1733037964100000", "1733037964300000"),
        ("1733037964000000001", "1733037964100000001", "1.7330379643e+18"),
        ("2024-12-01 07:26:04.9", "2024-12-01T07:26:05Z", "2024-12-01T08:26:05.2+01:00"),
        ("31/12/2024 23:59:59.9", "01/01/2025 00:00:00", "01/01/2025 00:00:00.2"),
        ("12/31/24 11:59:59.9 PM", "1/1/25 12:00:00 AM", "1/1/25 12:00:00.2 am"),
        ("01.02.2024 23:59:59,9", "02.02.2024 00:00", "02.02.2024 00:00:00,2"),
        ("01/02/2024 10:00:00.0", "01/02/2024 10:00:00.1", "01/02/2024 10:00:00.3"),
        ("Sun, 01 Dec 2024 07:26:04.9 GMT", "December 1st, 2024 7:26:05", "01-Dec-2024 02:26:05.2 -0500"),
        ("Sun Dec  1 07:26:04.9 2024", "20241201T072605Z", "2024/12/01 07:26:05.200000000"),
        ("20241201072604.9", "20241201072605", "20241201072605.2"),
        ("23:59:59.9", "00:00:00.0", "0:00:00.2"),
    ],
)
def test_times_in_any_unit_fall_on_the_same_steps(write, times):
    path = write("log.csv", "t,y\n" + "".join(f'"{time}",1\n' for time in times))
    assert read_log(path, 0.1, "t").steps.tolist() == [0, 1, 3]


def test_a_stated_unit_overrides_the_magnitude(write):
    path = write("log.csv", "t,t (ms)\n0,0\n200,200\n")
    assert (
        read_log(path, 0.1, "t", "ms").steps.tolist()
        == read_log(path, 0.1, "t (ms)").steps.tolist()
        == [0, 2]
    )


def test_irregular_times_go_to_the_nearest_step_and_are_reported(write):
    log = read_log(write("log.csv", "t,y\n0,1\n0.42,2\n0.13,3\n0.13,4\n"), 0.1, "t")
    assert [log.rows_at(step).tolist() for step in range(5)] == [[0], [2, 3], [], [], [1]]
    assert log.report() == pytest.approx(
        {"rows": 4, "empty_steps": 2, "rows_sharing_a_step": 1, "rows_out_of_order": 1, "max_rounding": 0.03}
    )


def test_a_row_of_blanks_is_a_step_only_where_rows_count_the_steps(write):
    path = write("log.csv", "t,y\n0,1\n,\n1,2\n")
    assert (read_log(path, 1.0).steps.tolist(), read_log(path, 1.0, "t").steps.tolist()) == (
        [0, 1, 2],
        [0, 1],
    )


def test_a_wild_timestamp_is_refused_with_its_line(write):
    with pytest.raises(InputError, match="steps lie between line 3 and line 4"):
        read_log(write("log.csv", "t,y\n0,1\n1,1\n1700000000,1\n"), 0.1, "t")


def test_an_input_holds_until_the_next(write):
    log = read_log(write("log.csv", "step,u\n1,5\n2,\n4,7\n"), 1.0)
    assert log.held(["u"]).ravel().tolist() == [0, 5, 5, 5, 7]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (("01/02/2024", "02/02/2024"), "set date_order"),
        (("13/02/2024", "02/14/2024"), "line 3, .* expected a date"),
        (("26:04.8", "26:04.9"), "a spreadsheet may have dropped"),
        (("2024-12-01 10:00:00", "2024-12-01 10:00:01 CET"), "line 3, .* expected a date"),
        (("about 1", "2", "3"), "line 2, .* expected a number"),
        (("24/12/30", "24/12/31"), "set date_order"),
    ],
)
def test_a_doubtful_date_is_refused(write, times, message):
    with pytest.raises(InputError, match=message):
        read_log(write("log.csv", "t,y\n" + "".join(f"{time},1\n" for time in times)), 3600, "t")


def test_a_stated_order_settles_the_dates(write):
    path = write("log.csv", "t,y\n01/02/2024,1\n02/02/2024,1\n")
    assert [read_log(path, 86400, "t", None, order).length for order in ("day-first", "month-first")] == [
        2,
        32,
    ]


@given(st.datetimes(datetime(1971, 1, 1), datetime(2068, 1, 1)))
def test_dates_agree_with_the_standard_librarys(moment):
    wanted = (moment - datetime(1970, 1, 1)) // timedelta(microseconds=1) * 1000
    for day in ("%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%a, %d %b %Y", "%B %d, %Y"):
        for clock in ("%H:%M:%S.%f", "%I:%M:%S.%f %p"):
            assert read_dates([moment.strftime(f"{day} {clock}")], "day-first") == [wanted]


@pytest.mark.parametrize(
    ("name", "page"), [("Угол", "cp1251"), ("角度", "cp932"), ("Kąt", "cp1250"), ("Höhe", "cp850")]
)
def test_a_name_in_any_code_page_is_found(write, name, page):
    assert read_table(write("log.csv", f"t;{name}\n0;2\n".encode(page))).numbers(name).tolist() == [2]


def test_a_repeated_name_is_chosen_by_number_and_a_series_may_end_before_its_neighbour(write):
    path = write("log.csv", "t,y,t,y\n(s),m,(ms),m\n0,1,0,5\n1,2,2000,6\n2,3,,\n")
    log = read_log(path, 1.0, "t#2", readings=["y#2"])
    assert (log.steps.tolist(), log.columns(["y#2"]).ravel().tolist()) == ([0, 2], [5, 6])


def test_a_number_that_was_cut_is_left_out_and_told_of(write):
    rows = "t,y\n" + "".join(f"{k},1.2500\n" for k in range(6))
    cut, whole = (read_log(write("log.csv", rows + end), 1.0, "t") for end in ("6,1.2", "6,1.2000"))
    assert (cut.length, whole.length, whole.doubts()) == (6, 7, [])
    assert "line 8: it is cut short" in cut.doubts()[0]


def test_times_that_seem_to_be_in_another_unit_are_told_of(write):
    path = write("log.csv", "t,y\n" + "".join(f"{10.5 * k},1\n" for k in range(9)))
    assert "check dt and time_unit" in read_log(path, 0.01, "t").doubts()[0]


@pytest.mark.parametrize(
    ("hours", "steps"),
    [
        ([16, 17, 8, 9], [0, 1, 16, 17]),
        ([8, 9, 22, 23], [0, 1, 14, 15]),
        ([0, 13, 26], [0, 13, 26]),
        ([1, 0, 23, 22], [3, 2, 1, 0]),
    ],
)
def test_times_of_day_keep_their_order_across_long_gaps(write, hours, steps):
    assert (
        read_log(
            write("log.csv", "t,y\n" + "".join(f"{h}:00:00,1\n" for h in hours)), 3600, "t"
        ).steps.tolist()
        == steps
    )


@pytest.mark.parametrize(
    ("header", "time"),
    [
        ("t (min),y", 2),
        ("timeMs,y", 120e3),
        ("millis,y", 120e3),
        ("t,y\n[msec],V", 120e3),
        ("t_min,y", 120),
        ("s,y", 120),
    ],
)
def test_a_unit_of_time_is_known_by_its_usual_spellings(write, header, time):
    log = read_log(write("log.csv", f"{header}\n0,1\n{time},1\n"), 60, header.split(",")[0])
    assert (log.steps.tolist(), log.doubts()) == ([0, 2], [])


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("t,y\n[ticks],V\n0,1\n", "'ticks' is no known unit"),
        ("t\n0\n1\n2\n3\n0\n1\n2\n", "time goes back at line 6"),
    ],
)
def test_an_unknown_unit_and_a_clock_that_was_reset_are_told_of(write, text, doubt):
    assert doubt in read_log(write("log.csv", text), 1.0, "t").doubts()[0]
