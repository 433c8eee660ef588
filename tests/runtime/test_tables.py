import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from runtime.errors import InputError
from runtime.tables.log import read_log
from runtime.tables.reader import read_table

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
        ("t,y,u\n1,2,3\n4,5,6\n7,8", "line 4: expected 3 cells, found 2"),
        ("y,u\n1,2\n#DIV/0!,4\n5,6\n", "line 3, column 'y': expected a number, found '#DIV/0!'"),
        ("y,u\n1,2\n#####,4\n5,6\n", "line 3, column 'y': expected a number"),
        ("t,yy\n1,2\n", "no column 'y'; did you mean 'yy'"),
        ("y,y\n1,2\n", "2 columns are called 'y'"),
        ("t;y\n1;1,234\n", "may separate thousands"),
        (b"PK\x03\x04\x00\x00\x08", "binary"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write("log.csv", content)).numbers("y")


@given(content=st.binary(max_size=40) | st.text('ty,;.\t "#\n\r01e-', max_size=40).map(str.encode))
def test_any_bytes_give_numbers_or_a_message(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content)
    try:
        log = read_log(path, 1.0, "t")
        assert log.columns(["y"]).shape == (len(log.steps), 1)
    except InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    "times",
    [
        ("10", "10.1", "10.3"),
        ("1733037964.0", "1733037964.1", "1733037964.3"),
        ("1733037964000", "1733037964100", "1733037964300"),
        ("1733037964000000", "1733037964100000", "1733037964300000"),
        ("1733037964000000001", "1733037964100000001", "1.7330379643e+18"),
        ("2024-12-01 07:26:04.9", "2024-12-01T07:26:05Z", "2024-12-01T08:26:05.2+01:00"),
    ],
)
def test_times_in_any_unit_fall_on_the_same_steps(write, times):
    path = write("log.csv", "t,y\n" + "".join(f"{time},1\n" for time in times))
    assert read_log(path, 0.1, "t").steps == [0, 1, 3]


def test_a_stated_unit_overrides_the_magnitude(write):
    path = write("log.csv", "t,t (ms)\n0,0\n200,200\n")
    assert read_log(path, 0.1, "t", "ms").steps == read_log(path, 0.1, "t (ms)").steps == [0, 2]


def test_irregular_times_go_to_the_nearest_step_and_are_reported(write):
    log = read_log(write("log.csv", "t,y\n0,1\n0.42,2\n0.13,3\n0.13,4\n"), 0.1, "t")
    assert log.rows_by_step() == {0: [0], 1: [2, 3], 4: [1]}
    assert log.report() == pytest.approx(
        {"rows": 4, "empty_steps": 2, "rows_sharing_a_step": 1, "rows_out_of_order": 1, "max_rounding": 0.03}
    )


def test_a_row_of_blanks_is_a_step_only_where_rows_count_the_steps(write):
    path = write("log.csv", "t,y\n0,1\n,\n1,2\n")
    assert (read_log(path, 1.0).steps, read_log(path, 1.0, "t").steps) == ([0, 1, 2], [0, 1])


def test_a_wild_timestamp_is_refused_with_its_line(write):
    with pytest.raises(InputError, match="steps lie between line 3 and line 4"):
        read_log(write("log.csv", "t,y\n0,1\n1,1\n1700000000,1\n"), 0.1, "t")


def test_an_input_holds_until_the_next(write):
    log = read_log(write("log.csv", "step,u\n1,5\n2,\n4,7\n"), 1.0)
    assert log.held(["u"]).ravel().tolist() == [0, 5, 5, 5, 7]
