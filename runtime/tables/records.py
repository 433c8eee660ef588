"""Named values in JSON or in `name:value` pairs. Logs and live sources both read them here."""

import contextlib
import json
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from runtime.tables.cells import NUMBER, is_blank
from runtime.tables.paths import find, lists_gateways

Record = dict[str, str]
"""Text by name. A nested name is a path with dots, as in "probe.values.0"."""

Where = Mapping[str, Sequence[str]]
"""For some names, the values of which a record must have one."""

NULL = "null"
"""JSON's null. It is blank, but unlike a value that is absent it has been said."""

TIME, TOPIC = "time", "topic"
"""The names given to what stands before the values of a line."""

MONITOR_TIME = re.compile(r"^([0-9]{1,2}:[0-9]{2}:[0-9]{2}[.,][0-9]{3}) -> ?", re.MULTILINE)
"""What the Arduino serial monitor puts before each line."""

_DATE_BEFORE_NAMES = re.compile(
    r"([0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9:.,]{8,18}Z?) +(?:[-|] +)?(?=[^\W\d]\w{0,60} ?[:=] ?[-+.0-9])"
)
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # so no digit is lost
_PAIR = re.compile(r"(?<![^\s,;>|])([^\s,;:=>|0-9+\-\[\"][^\s,;:=|]{0,99}+)\s*[:=]\s*([^\s,;|§]*)")
_TELEPLOT = re.compile(r">?([^:|]{1,100}):((?:[0-9.]+:[^:;|§]+;?)+)(§[^|]*)?(\|\w*)?")
_BEFORE_JSON = re.compile(r"([^\s{\[\"][^{\"]{0,300}) (?=\{\s*\")")
_NOT_SPACE = re.compile(r"\S")
_WORDS = {None: NULL, True: "true", False: "false"}


class Unreadable(Exception):
    """Says what was expected. It costs one message, and is never fatal."""


def json_values(text: str) -> Iterator[Any]:
    """One after another. Numbers stay text."""
    end = 0
    try:
        while start := _NOT_SPACE.search(text, end):
            value, end = _DECODER.raw_decode(text, start.start())
            yield value
    except (ValueError, RecursionError):
        raise Unreadable("expected JSON") from None


def legacy_json(data: bytes) -> str | None:
    """JSON that is not in Unicode, as text. In East Asian code pages a backslash may be half of a letter."""
    for page in ("cp1252", "cp932", "gbk", "cp950") if re.match(rb'\s*\[?\s*\{\s*"', data) else ():
        with contextlib.suppress(UnicodeDecodeError, Unreadable):
            deque(json_values(text := data.decode(page)), maxlen=0)
            return text
    return None


def lone_object(payload: bytes) -> Any:
    """A short cut for the commonest message: one JSON object, and at most a line's end. Otherwise None."""
    if payload[:1] != b"{" or 0x7F in payload:  # JSON allows that byte, and `VectorReader` calls it binary
        return None
    try:
        value, end = _DECODER.raw_decode(text := payload.decode())
    except (ValueError, RecursionError):
        return None
    return value if text[end:] in ("", "\n", "\r\n") else None


def without_prefix(line: str) -> tuple[Record, str]:
    """A logger's time, or the time or topic that `mosquitto_sub` puts before JSON; and the rest."""
    if found := MONITOR_TIME.match(line) or _DATE_BEFORE_NAMES.match(line):
        return {TIME: found[1]}, line[found.end() :]
    if line[:1] not in "{[" and (found := _BEFORE_JSON.match(line)):
        time, _, topic = found[1].rpartition(" ")
        before = {TIME: found[1]} if topic[:1].isdigit() and "/" not in topic else {TIME: time, TOPIC: topic}
        return {name: text for name, text in before.items() if text}, line[found.end() :]
    return {}, line


def records_in(value: Any, names: Sequence[str] = ()) -> list[Record]:
    """An object is one record, unless it lacks `names` and holds a batch: a list of objects, or a list for
    each name. What stands beside a batch goes into each record, but one of `names` only into the last.
    """
    try:
        if isinstance(value, list):
            return [record for each in value for record in records_in(each, names)]
        if not isinstance(value, dict):
            raise Unreadable("expected JSON objects, which name their values")
        lists: dict[str, list[Any]] = {}
        beside = _flattened(value, "", {}, lists)
        if not lists:
            return [beside]
        whole = _flattened(lists, "", beside.copy())
        inside = whole.keys() - beside.keys()
        if any(_is_among(name, inside) for name in names):
            return [whole]
        batches = [
            each
            for key, each in lists.items()
            if isinstance(each[0], dict) and not lists_gateways(key, each[0])
        ]
        columns = {key: each for key, each in lists.items() if not isinstance(each[0], dict | list)}
        if any(find(name, columns) for name in names) or (not names and not batches and len(columns) > 1):
            count = max(map(len, columns.values()))
            columns = {key: each for key, each in columns.items() if len(each) == count}
            rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
            return _joined(beside, [_flattened(row, "", {}) for row in rows], names)
        batch = [record for each in max(batches, key=len, default=()) for record in records_in(each, names)]
        if batch and (not names or any(find(name, batch[0]) for name in names)):
            return _joined(beside, batch, names)
        return [whole]
    except RecursionError:
        raise Unreadable("expected JSON that is less deeply nested") from None


def _joined(beside: Record, batch: list[Record], names: Sequence[str]) -> list[Record]:
    once = {find(name, beside) for name in names}
    shared = {key: "" if key in once else text for key, text in beside.items()}
    return [*(shared | record for record in batch[:-1]), beside | batch[-1]]


def _is_among(name: str, keys: Iterable[str]) -> bool:
    return any(key.casefold() == name.casefold() for key in keys)


def _flattened(value: Any, path: str, into: Record, lists: dict[str, list[Any]] | None = None) -> Record:
    """Given `lists`, each list is put there, and not gone into."""
    for key, each in value.items() if type(value) is dict else enumerate(value):
        if type(each) is str:
            into[f"{path}{key}"] = each
        elif type(each) is list and each and lists is not None:
            lists[f"{path}{key}"] = each
        elif isinstance(each, (dict, list)):
            _flattened(each, f"{path}{key}.", into, lists)
        else:
            into[f"{path}{key}"] = _WORDS[each]
    return into


def pairs_in(line: str) -> list[Record]:
    """None at all if the line is not made of pairs.

    Teleplot's may give a time in milliseconds with each value.
    """
    if (found := _TELEPLOT.fullmatch(line)) and (line[0] == ">" or found[2].index(":") > 2):
        points = [point.split(":") for point in found[2].split(";") if point]
        if all(len(point) == 2 for point in points):
            return [{TIME: f"{time}e-3", found[1]: value} for time, value in points]
    if not (first := _PAIR.search(line)):
        return []
    before, record = line[: first.start()].strip(" ,;:>[]\t"), dict(_PAIR.findall(line))
    if re.search(r"[,;\t] *[-+]?[0-9]", _PAIR.sub("", line[first.start() :])):
        raise Unreadable("expected name=value pairs, with decimal points")  # the rest of such a number
    if re.search(r"[,;\t]", before) or not any(NUMBER.fullmatch(v) or is_blank(v) for v in record.values()):
        return []
    return [{TIME: before} | record if before[:1].isdigit() else record]


def matches(cell: str, wanted: Sequence[str]) -> bool:
    """As `where` compares: as text, or as numbers if both are."""
    if cell in wanted:
        return True
    plain = [
        text for text in (cell, *wanted) if NUMBER.fullmatch(text) and "," not in text and len(text) < 16
    ]
    return cell in plain and float(cell) in map(float, plain[1:])
