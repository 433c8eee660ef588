"""The output of `ping`. Only its punctuation and digits are relied on, so any language will do."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from channel_emulator.fitting.counter import counted_on
from channel_emulator.fitting.measured import LOST, UNTIMED, Measured, by_sequence
from runtime.errors import InputError

_LONGEST_LINE = 500
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")

# Linux, macOS, the BSDs and BusyBox number their packets.
_SEQUENCE = re.compile(r"(?:icmp_[rs]eq[= ]|: seq=)([0-9]{1,10})")
_REPLY = re.compile(r" (?:ttl|hlim)=[0-9]+(?:.*?[=<] ?([0-9]+(?:[.,][0-9]+)?) ?[^\s0-9.,])?")
_HEADER = re.compile(r"(?:^|\s)PING6?[ (]")
_COUNTS_FROM_0 = re.compile(r"\): [0-9]+ |PING6\(")
_SUMMARY = re.compile(r"[^0-9=]*([0-9]{1,10})[^0-9:.]+[0-9]+[^0-9:.].*%")

# Windows prints one line for each packet, with no number.
_WINDOWS_REPLY = re.compile(
    r":.*([=<]) ?([0-9]+)[^0-9=<]{1,8}TTL=[0-9]+|:[^=<]*:[^=<]*([=<]) ?([0-9]+)[^0-9=<]{1,8}$"
)
_WINDOWS_SUMMARY = re.compile(r"^(?!.*TTL=)[^=]*= *([0-9]{1,10})[^0-9=]+= *([0-9]+)[^0-9=]+= *([0-9]+)")
_SENTENCE = re.compile(r"(\.|[^ -~]\S?)$")


def read_ping(text: str) -> Measured | None:
    """None if the text is something else."""
    lines = [
        (number, _COLOUR.sub("", line[:_LONGEST_LINE]).strip())
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip() and not line.startswith("#")
    ]
    start = [line for _, line in lines[:1000]]
    if any(map(_SEQUENCE.search, start)) or (
        any(map(_HEADER.search, start)) and any(line.endswith(" ---") for line in start)
    ):
        return _numbered(lines)
    if any(_WINDOWS_REPLY.search(line) or _windows_count(line) for line in start):
        return _unnumbered([line for _, line in lines])
    return None


@dataclass
class _Run:
    """One invocation of ping."""

    first: int | None = None
    sent: int = 0
    numbers: list[int] = field(default_factory=list)
    delays: list[float] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)


def _runs(lines: list[tuple[int, str]]) -> Iterator[_Run]:
    run, margin = _Run(), None  # the width of any timestamp before the closing lines
    for number, line in lines:
        if sequence := _SEQUENCE.search(line):
            reply = _REPLY.match(line, sequence.end())
            run.numbers.append(int(sequence[1]) % 2**16)
            run.delays.append(
                LOST if not reply else float(reply[1].replace(",", ".")) / 1000 if reply[1] else UNTIMED
            )
            run.lines.append(number)
        elif _HEADER.search(line):
            yield run
            run = _Run(0 if _COUNTS_FROM_0.search(line) else 1)
        elif margin is not None and (summary := _SUMMARY.match(line, margin)):
            run.sent = int(summary[1])
            yield run
            run = _Run()
        margin = line.find("---") if line.endswith(" ---") else None
    yield run


def _numbered(lines: list[tuple[int, str]]) -> Measured:
    parts, duplicates, doubts = [], 0, list[str]()
    for run in _runs(lines):
        if run.numbers or run.sent:
            numbers, assumed = counted_on(run.numbers, 2**16, run.lines)
            doubts += assumed
            # Without its header it may be an excerpt, which the closing count does not describe.
            sent = run.sent if run.first is not None or min(numbers, default=0) <= 1 else 0
            delays, repeats = by_sequence(numbers, run.delays, run.first if numbers else 0, sent)
            parts.append(delays)
            duplicates += repeats
            if sent and len(delays) != sent:
                doubts.append(_miscount(sent, len(delays)))
    if not parts:
        raise InputError("this ping sent no packets")
    if not any(_SEQUENCE.search(line) for _, line in lines) and any("/" in line for _, line in lines[-1:]):
        raise InputError("this is only ping's summary; run it without -q or -f, so that it lists each reply")
    return Measured(np.concatenate(parts), duplicates, round_trips=True, doubts=tuple(doubts[:1]))


def _miscount(sent: int, listed: int) -> str:
    return f"ping says that it sent {sent:,} packets, but its lines tell of {listed:,}"


def _windows_count(line: str) -> int:
    """The packets sent, if this is the line that counts those sent, received and lost."""
    counts = _WINDOWS_SUMMARY.search(line)
    return int(counts[1]) if counts and int(counts[1]) == int(counts[2]) + int(counts[3]) else 0


def _unnumbered(lines: list[str]) -> Measured:
    """Between a heading and the closing counts, any sentence that is not a timed reply tells of a loss."""
    delays: list[float] = []
    began, unanswered, doubts = 0, 0, []
    running = not any(
        line.endswith(":") and not _WINDOWS_SUMMARY.search(after) for line, after in _pairs(lines[:50])
    )
    for line, after in _pairs(lines):
        if _WINDOWS_SUMMARY.search(line):
            if (sent := _windows_count(line)) and sent != len(delays) - began and began < len(delays):
                doubts.append(_miscount(sent, len(delays) - began))
        elif reply := _WINDOWS_REPLY.search(line):
            sign, time = reply[1] or reply[3], float(reply[2] or reply[4])
            delays += [*[LOST] * unanswered, (time / 2 if sign == "<" else time) / 1000]
            unanswered, running = 0, True
        elif line.endswith(":"):  # over the packets, or over their counts or times
            if running:
                delays += [LOST] * unanswered
            unanswered, running = 0, not _WINDOWS_SUMMARY.search(after)
            began = len(delays) if running else began
        elif (running or delays) and _SENTENCE.search(line) and "%" not in line.partition(":")[0]:
            unanswered += 1
    if running:
        delays += [LOST] * unanswered
    if not delays:
        raise InputError("this is only ping's summary; keep the line that it prints for each packet")
    return Measured(np.array(delays), round_trips=True, doubts=tuple(doubts[:1]))


def _pairs(lines: list[str]) -> Iterator[tuple[str, str]]:
    return zip(lines, [*lines[1:], ""], strict=True)
