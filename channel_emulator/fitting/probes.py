"""The output of `fping` and of `irtt`, as text and as JSON."""

import re
from collections.abc import Iterator
from typing import Any

from channel_emulator.fitting.counter import counted_on
from channel_emulator.fitting.measured import LOST, Measured, by_sequence
from runtime.errors import InputError
from runtime.tables.records import Unreadable, json_values
from runtime.tables.table import listed

_REAL = r"[0-9]{1,12}(?:\.[0-9]{1,12})?"
_HOST = r"(\S+)(?: \(\S+\))?"  # with -A -n, its address follows its name
_FPING = re.compile(
    rf"(?:\[[^\]]*\] )?{_HOST} +: (?:duplicate for )?\[([0-9]{{1,10}})\], "
    rf"(?:[0-9]+ bytes, ({_REAL}) ms|timed out)"
)
_FPING_COUNT = re.compile(rf"{_HOST} +: xmt/rcv/%loss = ([0-9]{{1,10}})/")
_FPING_LIST = re.compile(rf"{_HOST} +:((?: (?:{_REAL}|-)){{2,}}) *$")
_IRTT = re.compile(r"seq=([0-9]{1,10}) rtt=(\S+)(?: rd=| sd=| ipdv=)")
_IRTT_COUNT = re.compile(r" *packets sent/received: ([0-9]{1,10})/")
_UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "Âµs": 1e-6, "ms": 1e-3, "s": 1, "m": 60}

_Reply = tuple[str, int, float, int]
"""The host, the sequence number, the delay, and the line."""


def read_probes(text: str, host: str | None) -> Measured | None:
    """None if the text is something else. `host` chooses among those of fping."""
    start = text[:20_000]
    try:
        if re.match(r'\s*\{\s*"(resp|timeout|summary|vSum)": ?\{\s*"(host|timestamp)"', start):
            return _measured([*_fping_json(text)], {}, host)
        if re.match(r'\s*\{\s*"version": ?\{\s*"irtt"', start):
            return _measured([*_irtt_json(next(json_values(text)))], {}, None)
    except (Unreadable, KeyError, TypeError, ValueError, AttributeError):
        raise InputError("it begins like the JSON of fping or irtt, but is damaged or cut short") from None
    lines = start.split("\n")[:20]
    patterns = _FPING, _FPING_COUNT, _IRTT, _IRTT_COUNT
    is_list = all(_FPING_LIST.match(line) for line in lines[:-1] or lines if line) and ":" in start
    if not is_list and not any(
        pattern.match(line) for line in start.split("\n")[:50] for pattern in patterns
    ):
        return None
    replies, lists, sent = list[_Reply](), list[_Reply](), dict[str, int]()
    for number, line in enumerate(text.split("\n"), start=1):
        if found := _FPING.match(line):
            replies.append((found[1], int(found[2]), float(found[3]) / 1000 if found[3] else LOST, number))
        elif found := _IRTT.match(line):
            replies.append(("", int(found[1]), _seconds(found[2], number), number))
        elif found := _FPING_COUNT.match(line):
            sent[found[1]] = int(found[2])
        elif found := _IRTT_COUNT.match(line):
            sent[""] = int(found[1])
        elif found := _FPING_LIST.match(line):
            delays = [LOST if cell == "-" else float(cell) / 1000 for cell in found[2].split()]
            lists += [(found[1], index, delay, number) for index, delay in enumerate(delays)]
    return _measured(replies or lists, sent, host)


def _seconds(duration: str, line: int) -> float:
    parts = re.findall(rf"({_REAL})([^0-9.]+)", duration)
    if not parts or not all(unit in _UNITS for _, unit in parts):
        raise InputError(f"line {line}: expected a time such as 12.1ms, found {duration[:20]!r}")
    return sum(float(value) * _UNITS[unit] for value, unit in parts)


def _fping_json(text: str) -> Iterator[_Reply]:
    for line, value in enumerate(json_values(text), start=1):
        if told := value.get("resp") or value.get("timeout"):
            yield (
                str(told["host"]),
                int(told["seq"]),
                abs(float(told["rtt"])) / 1000 if "rtt" in told else LOST,
                line,
            )


def _irtt_json(document: Any) -> Iterator[_Reply]:
    for place, trip in enumerate(document["round_trips"] or (), start=1):
        yield (
            "",
            int(trip["seqno"]),
            abs(float(trip["delay"]["rtt"])) / 1e9 if trip["lost"] == "false" else LOST,
            place,
        )


def _measured(replies: list[_Reply], sent: dict[str, int], host: str | None) -> Measured:
    hosts = dict.fromkeys(reply[0] for reply in replies)
    if not hosts:
        raise InputError("this is only a summary; run it without -q, so that it lists each reply")
    if "" not in hosts and host not in hosts and (host or len(hosts) > 1):
        raise InputError(f"it tells of the hosts {listed(hosts)}; name one with --column or trace.column")
    host = host if host in hosts else next(iter(hosts))
    _, numbers, delays, lines = zip(*(reply for reply in replies if reply[0] == host), strict=True)
    counted, doubts = counted_on(numbers, 2**32, lines)
    whole = host in sent  # or else it may be an excerpt
    fates, duplicates = by_sequence(counted, delays, 0 if whole else None, sent.get(host, 0))
    return Measured(fates, duplicates, round_trips=True, doubts=tuple(doubts))
