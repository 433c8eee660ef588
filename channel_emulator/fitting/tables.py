"""Tables of sequence numbers, delays, or send and receive times."""

import re

import numpy as np

from channel_emulator.fitting.measured import LOST, UNTIMED, Measured, by_sequence, unwrap
from runtime import limits
from runtime.arrays import Array
from runtime.clocks.steps import SECOND
from runtime.errors import InputError, located
from runtime.scenario.units import TIME_UNITS
from runtime.tables.log import whole_numbers
from runtime.tables.reader import Table
from runtime.tables.timestamps import TimeUnit, timestamps, unit_in_name

_DELAY = r"delay|latency|rtt|\bowd\b"
_SEQUENCE = r"\bseq|\bpacket( id| number| no)?$|^counter$"
_SENT = r"\b(sen[dt]|tx|pub|publish|published|departure)(time)?\b"
_RECEIVED = r"\b(recv|received?|rcv|rcvd|rx|sub|arrival|arrived)(time)?\b"
_LOST = r"^(is )?(lost|dropped)$"
_LONGEST_LEAST_DELAY = 60.0  # seconds. Beyond this it is the two clocks that differ


def read_link_table(table: Table, column: str | None, unit: TimeUnit | None) -> Measured:
    sequence, lost = _column(table, _SEQUENCE, "sequence numbers"), _column(table, _LOST, "losses")
    doubts: list[str] = []
    sent = received = None
    if (column := column or _column(table, _DELAY, "delays")) is None:
        sent, received = _column(table, _SENT, "send times"), _column(table, _RECEIVED, "receive times")
        if len(table.header) == 1 and not (sequence or lost or received):
            column = table.header[0]
    if sequence or (sent and received):
        table = table.without_blank_rows()

    if column:
        delays = _delays(table, column, unit)
    elif received and _is_flag(table, received):
        delays = np.where([bool(flag) for flag in table.flags(received)], UNTIMED, LOST)
    elif sent and received:
        delays, order = _differences(table, sent, received, unit, doubts)
        if not sequence:
            return Measured(delays[order], doubts=tuple(doubts))
    elif sequence or lost:
        delays = np.full(len(table.rows), UNTIMED)
        if received:
            delays[table.blanks(received)] = LOST
    else:
        raise InputError(
            f"{table.path}: cannot tell which of {', '.join(map(repr, table.header))} holds the delays; name "
            'it with --column or trace.column, or call columns "seq", "delay", or "sent" and "received"'
        )
    if lost:
        delays[[bool(flag) for flag in table.flags(lost)]] = LOST
    round_trips = column is not None and "rtt" in column.lower()
    if not sequence:
        return Measured(delays, round_trips=round_trips)
    numbers = whole_numbers(table, sequence)
    with located(table.path):
        delays, duplicates = by_sequence(_counted(numbers, table.lines, doubts), delays.tolist())
    return Measured(delays, duplicates, round_trips, tuple(doubts))


def _column(table: Table, pattern: str, holding: str) -> str | None:
    words = {name: re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).lower().strip() for name in table.header}
    found = [name for name, text in words.items() if re.search(pattern, text)]
    if pattern in (_SENT, _RECEIVED):
        found = [name for name in found if not re.search("byte|size|len|power|rssi|seq", words[name])]
    if len(found) > 1:
        remedy = "name one with --column or trace.column" if pattern == _DELAY else "rename all but one"
        raise InputError(
            f"{table.path}: cannot tell which of {', '.join(map(repr, found))} holds the {holding}; {remedy}"
        )
    return found[0] if found else None


def _is_flag(table: Table, name: str) -> bool:
    return {cell.lower() for cell in table.cells(name)} <= {"0", "1", "true", "false"}


def _delays(table: Table, column: str, unit: TimeUnit | None) -> Array:
    values, named = table.numbers(column), unit or unit_in_name(column)
    if named is None:
        raise InputError(
            f'{table.path}: column {column!r} names no unit; give one, as in --unit ms or trace.unit = "ms"'
        )
    values *= TIME_UNITS[named]
    for row in np.flatnonzero((values < 0) | ((values > limits.LONGEST_DURATION) & (values < np.inf)))[:1]:
        raise table.fault(int(row), column, "a delay of 0 or more, or a blank for a lost packet")
    return np.where(np.isnan(values), LOST, values)


def _differences(
    table: Table, sent: str, received: str, unit: TimeUnit | None, doubts: list[str]
) -> tuple[Array, list[int]]:
    """Each row's delay, and the rows in order of sending."""
    departures, delays = timestamps(table, sent, unit), np.full(len(table.rows), LOST)
    if arrived := np.flatnonzero(~table.blanks(received)).tolist():
        arrivals = timestamps(table.only(arrived), received, unit)
        delays[arrived] = [
            (time - departures[row]) / SECOND for row, time in zip(arrived, arrivals, strict=True)
        ]
        if not 0 <= (least := delays.min()) < _LONGEST_LEAST_DELAY:
            delays -= least
            doubts.append(
                f"the least delay is {least:.6g} s, so the clocks differ; delays are counted from that"
            )
    order = sorted(range(len(departures)), key=departures.__getitem__)
    gaps = np.diff([departures[row] - departures[order[0]] for row in order])
    if len(arrived) == len(order) > 2 and (long := int((gaps > 1.8 * np.median(gaps)).sum())):
        doubts.append(
            f"{long:,} gaps between send times may be losses, which only sequence numbers would show"
        )
    return delays, order


def _counted(numbers: list[int], lines: list[int], doubts: list[str]) -> list[int]:
    """Rows may be in order of sending or of arrival, or newest first; or in any order if nothing wraps."""
    if len(set(numbers)) == len(numbers) > (max(numbers) - min(numbers)) / 2:
        return numbers
    modulus = 2 ** next((bits for bits in (8, 16, 32) if max(numbers) < 2**bits), 64)
    backwards = np.sign(np.diff(np.array(numbers, dtype=float))).sum() < 0
    way = -1 if backwards else 1
    counted = unwrap(numbers[::way], modulus, lines[::way])[::way]
    if counted == numbers or (len(set(numbers)) == len(numbers) and _span(numbers) <= _span(counted)):
        return numbers
    if modulus == 2**8:
        doubts.append(
            "sequence numbers are taken to wrap at 256, which would hide an outage of over 127 packets"
        )
    return counted


def _span(numbers: list[int]) -> int:
    return max(numbers) - min(numbers)
