import contextlib
import itertools
import random
import re
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from runtime.devices import formats
from runtime.devices.formats import VectorReader, write_vector
from runtime.devices.lines import LineSplitter
from runtime.tables.records import Unreadable

NAMES = ["angle", "Rate"]


@pytest.mark.parametrize(
    "payload",
    [
        b"1.5,-2",
        b" 1.5 ,\t-2e0\r\n".replace(b"\t", b" "),
        b"1.5 -2\n\0",
        b"1,5;-2",
        b'"1.5";"-2";',
        b"1.5\t-2",
        b"\xef\xbb\xbf1.5,-2,",
        b"# a comment\nt,RATE,angle\n12:00,-2,1.5\n",
        b"rate:-2,angle:1.5",
        b"angle = 1.5 rate = -2 volts = 3.3",
        b"[1.5, -2]",
        b'{"rate": -2, "angle": 1.5,\n "unit": "rad"}',
        struct.pack("<2d", 1.5, -2),
    ],
)
def test_every_spelling_gives_the_same_vector(payload):
    assert_array_equal(VectorReader(NAMES).read(payload), [[1.5, -2]])


@pytest.mark.parametrize(
    "payload", [b"1.5,", b"1,5;", b"1.5\t", b"1.5 nan", b"angle=1.5", b'{"angle": 1.5}', b"[1.5, null]"]
)
def test_a_value_may_be_missing(payload):
    assert_array_equal(VectorReader(NAMES).read(payload), [[1.5, np.nan]])


@pytest.mark.parametrize(
    "payload",
    [
        b"1.5",
        b"1,5,-2",
        b"Booting v2",
        b"1.5,ovf",
        b"angle=1,5",
        b"[1, [2]]",
        b"[true, 1]",
        b'{"x": 1}',
        b"{",
        bytes(8),
    ],
)
def test_what_is_doubtful_is_not_guessed_at(payload):
    with pytest.raises(Unreadable, match="expected"):
        VectorReader(NAMES).read(payload)


@pytest.mark.parametrize(
    ("format", "packing"),
    [("doubles", "<2d"), ("doubles-be", ">2d"), ("floats", "<2f"), ("floats-be", ">2f")],
)
def test_packed_formats_are_those_of_c(format, packing):
    assert write_vector(format, NAMES, np.array([1.5, -2])) == struct.pack(packing, 1.5, -2)
    assert_array_equal(VectorReader(NAMES, format).read(struct.pack(packing, 1.5, -2)), [[1.5, -2]])


def test_under_a_header_that_lacks_a_name_no_other_column_stands_in():
    reader = VectorReader(NAMES)
    with pytest.raises(Unreadable, match="a column for each"):
        reader.read(b"time,angle")
    assert_array_equal(reader.read(b"0.1,1.5"), [[1.5, np.nan]])


def test_a_line_that_may_lack_its_start_counts_only_as_a_header():
    reader = VectorReader(NAMES)
    assert reader.read(b".5,-2", whole=False) == reader.read(b"rate,angle", whole=False) == []
    assert_array_equal(reader.read(b"-2,1.5"), [[1.5, -2]])


def test_lines_are_joined_across_reads_and_an_endless_one_is_dropped():
    splitter = LineSplitter(midway=True)
    assert splitter.feed(b"5,2\r") + splitter.feed(b"\n1.") == [(b"5,2", False)]
    assert splitter.feed(b"5,2\n" + b"9" * 100_000) == [(b"1.5,2", True)]
    assert splitter.feed(b"9\n3,4\n") == [(b"9", False), (b"3,4", True)]


@given(st.binary(max_size=24) | st.text('[]{}":=,; \n-.e19anglert', max_size=24).map(str.encode))
def test_any_bytes_give_vectors_of_the_right_size_or_are_unreadable(payload):
    with contextlib.suppress(Unreadable):
        assert all(vector.shape == (2,) for vector in VectorReader(NAMES).read(payload))


@pytest.mark.parametrize("seed", range(5))
def test_the_short_cuts_for_a_lone_object_and_a_plain_number_change_nothing(seed, monkeypatch):
    luck, whole = (
        random.Random(seed),
        b'{"t": "1:2", "a": {"y": -21.500, "n": null}, "z": 1.234, "s": [1, 2]}\n',
    )
    payloads = [whole]
    for _ in range(400):
        at = luck.randrange(len(whole))
        payloads.append(
            whole[:at]
            + bytes([luck.choice(b' \n\0\x1c\x7f\xff{}[]",.e1-')])
            + whole[at + luck.randrange(2) :]
        )

    def read_all():
        for payload, decimal in itertools.product(payloads, (None, ",")):
            try:
                yield repr(VectorReader(["y", "z"], decimal=decimal).read(payload))
            except Unreadable as problem:
                yield str(problem)

    quick = [*read_all()]
    monkeypatch.setattr(formats, "lone_object", lambda _: None)
    monkeypatch.setattr(formats, "_PLAIN_NUMBER", re.compile("(?!)"))
    assert quick == [*read_all()] and "-21.5" in quick[0]
