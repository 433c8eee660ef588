"""Tables of sequence numbers, delays, or send and receive times."""

import contextlib
import re

import numpy as np
from numpy.typing import NDArray

from channel_emulator.fitting.counter import counted_on, strays
from channel_emulator.fitting.measured import LOST, UNTIMED, Measured, by_sequence
from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import SECOND
from runtime.errors import InputError, located
from runtime.tables.log import whole_numbers
from runtime.tables.table import Table, listed
from runtime.tables.timestamps import NANOSECONDS, TimeUnit, timestamps

_NO_OTHER = r"^(?!.*(byte|size|len|power|rssi|seq|freq|x info(?!.*time))).*"
# What a column holds, by the words of its name.
_NAMES = {
    "delays": r"delay|latency|rtt|\bowd\b|^ping( \w?s)?$",
    "sequence numbers": r"\bseq|\b(packet|pkt|msg)( id| num| number| no)?$|^counter$"
    r"|^(?!.*down).*\bf ?cnt( ?up)?$|\bframe (counter|count)$",
    "send times": _NO_OTHER + r"\b(sen[dt]|tx|pub|publish|published|departure)(time)?\b",
    "receive times": _NO_OTHER + r"\b(recv|received?|rcvd?|rx|sub|arrival|arrived)(time)?\b",
    "losses": r"^(is )?(lost|loss|dropped|timeout|timed out)$",
    "arrivals": r"^(is )?(received|arrived|delivered|success|ok)$",
}
_FLAGS = ("losses", "arrivals")
_LONGEST_LEAST_DELAY = 60.0  # seconds. Beyond this it is the two clocks that differ


def read_link_table(table: Table, column: str | None, unit: TimeUnit | None) -> Measured:
    roles, doubts = _roles(table, column), list[str]()
    sequence, column, sent, received = map(
        roles.get, ("sequence numbers", "delays", "send times", "receive times")
    )
    if sequence or not column:
        table = table.without_blank_rows()
    if sequence and (odd := strays(whole_numbers(table, sequence))):
        doubts.append(f"stray frames are left out: {len(odd):,}, first on line {table.lines[odd[0]]}")
        table = table.only(np.delete(np.arange(len(table)), odd))
    lost = table.blanks(received) if received else np.zeros(len(table), dtype=bool)
    for role, sign in zip(_FLAGS, (True, False), strict=True):
        if role in roles:
            lost |= [flag is sign for flag in table.flags(roles[role])]

    delays, arrived, order = np.where(lost, LOST, UNTIMED), np.flatnonzero(~lost).tolist(), None
    if column and arrived:
        delays[arrived] = _delays(table.only(arrived), column, unit)
    elif sent and received:
        delays, order = _differences(table, sent, received, lost, unit, doubts)
    duplicates = 0
    if sequence:
        numbers = whole_numbers(table, sequence)
        with located(table.path):
            delays, duplicates = by_sequence(_counted(numbers, table, column, doubts), delays.tolist())
    elif order:
        delays = delays[order]
    elif _is_newest_first(table, column):
        delays = delays[::-1]
    if table.cut_line:
        doubts.append(f"line {table.cut_line} is cut short, and was left out")
    doubts += table.notes

    others = listed(name for name in table.header if name and name not in roles.values())
    reading = ", ".join(f"{role} from {name!r}" for role, name in roles.items())
    if others:
        reading += f", and ignores {others}"
    if others and not (column or (sent and received)):
        doubts.append(f"no delays were found; if they are in {others}, name the column")
    return Measured(
        delays,
        duplicates,
        round_trips=bool(column and re.search("rtt|ping", column.lower())),
        doubts=tuple(doubts),
        reading=f"this takes {reading}",
        shows_loss=bool(roles.keys() & {"sequence numbers", *_FLAGS}),
    )


def _roles(table: Table, column: str | None) -> dict[str, str]:
    words = {name: re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).lower().strip() for name in table.header}
    roles = {"delays": column} if column else {}
    for role, pattern in _NAMES.items():
        if role in roles or (role.endswith("times") and "delays" in roles):
            continue
        found = [name for name in words if re.search(pattern, words[name]) and name != column]
        found = [
            name
            for name in found
            if role.startswith(("delays", "seq")) or _is_flag(table, name) == (role in _FLAGS)
        ]
        if len(found) > 1:
            remedy = "name one with --column or trace.column" if role == "delays" else "rename all but one"
            raise InputError(f"{table.path}: cannot tell which of {listed(found)} holds the {role}; {remedy}")
        if found:
            roles[role] = found[0]
    by_words = {text: name for name, text in words.items()}
    if "icmp seq" in by_words and "delays" not in roles and "time ms" in by_words:  # as ping calls them
        roles["delays"] = by_words["time ms"]
    if "sequence numbers" not in roles and "id" in by_words and _counts_up(table.cells(by_words["id"])):
        roles["sequence numbers"] = by_words["id"]
    if not roles and len(table.header) == 1:
        return {"delays": table.header[0]}
    if not roles.keys() - {"send times"} or roles.keys() == {"receive times"}:
        raise InputError(
            f"{table.path}: cannot tell which of {listed(table.header)} holds the delays; name "
            'it with --column or trace.column, or call columns "seq", "delay", or "sent" and "received"'
        )
    return roles


def _is_newest_first(table: Table, delays: str | None) -> bool:
    times = _times(table, delays)
    return times is not None and times[0] > times[-1] and times == sorted(times, reverse=True)


def _times(table: Table, delays: str | None) -> list[int] | None:
    for name in table.header:
        if name != delays and re.search(r"time|date|stamp|sen[dt]|^ts?$|.at$", name.lower()):
            with contextlib.suppress(InputError):
                return [*timestamps(table, name, None).tolist()]
    return None


def _is_flag(table: Table, name: str) -> bool:
    return {cell.lower() for cell in table.cells(name) if cell} in (
        {"0", "1"},
        {"0"},
        {"1"},
        {"true", "false"},
        {"true"},
        {"false"},
    )


def _counts_up(cells: list[str]) -> bool:
    return all(cell.isascii() and cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def _delays(table: Table, column: str, unit: TimeUnit | None) -> Array:
    values, named = table.numbers(column), unit or table.time_unit(column)
    if named is None:
        raise InputError(
            f'{table.path}: column {column!r} names no unit; give one, as in --unit ms or trace.unit = "ms"'
        )
    values *= NANOSECONDS[named] / SECOND
    wrong = (values < 0) | ((values > limits.LONGEST_DURATION) & (values < np.inf))
    if wrong.any():
        raise table.fault(int(wrong.argmax()), column, "a delay of 0 or more, or a blank for a lost packet")
    return np.where(np.isnan(values), LOST, values)


def _differences(
    table: Table, sent: str, received: str, lost: NDArray[np.bool_], unit: TimeUnit | None, doubts: list[str]
) -> tuple[Array, list[int]]:
    """Each row's delay, and the rows in order of sending. A receive time of 0 or -1 stands for never."""
    departures, delays = timestamps(table, sent, unit).tolist(), np.full(len(table), LOST)
    never = [bool(re.fullmatch(r"(0|-1)([.,]0*)?", cell)) for cell in table.cells(received)]
    if arrived := np.flatnonzero(~lost & ~(never & (np.array(departures) != 0))).tolist():
        arrivals = timestamps(table.only(arrived), received, unit).tolist()
        delays[arrived] = [
            (time - departures[row]) / SECOND for row, time in zip(arrived, arrivals, strict=True)
        ]
        if not 0 <= (least := delays.min()) < _LONGEST_LEAST_DELAY:
            delays -= least
            doubts.append(
                f"the least delay is {least:.6g} s, so the clocks differ; delays are counted from that"
            )
    return delays, sorted(range(len(departures)), key=departures.__getitem__)


def _counted(numbers: list[int], table: Table, delays: str | None, doubts: list[str]) -> list[int]:
    """Rows may be in order of sending or of arrival, or newest first; or in any order if nothing wraps."""
    ways = np.sign(np.diff(np.array(numbers, dtype=float)))
    way = -1 if ways.sum() < 0 else 1
    is_shuffled = (ways == -way).sum() > len(ways) / 5
    if is_shuffled and len(set(numbers)) == len(numbers) > (max(numbers) - min(numbers)) / 2:
        return numbers
    modulus = 2 ** next((bits for bits in (8, 16, 32) if max(numbers) < 2**bits), 64)
    times = _times(table, delays)
    counted, assumed = counted_on(
        numbers[::way], modulus, table.lines.tolist()[::way], times and times[::way]
    )
    doubts += assumed
    return counted[::way]
