"""Any record of a link, by what the file turns out to hold."""

from pathlib import Path

from channel_emulator.fitting.measured import Measured
from channel_emulator.fitting.ping import read_ping
from channel_emulator.fitting.probes import read_probes
from channel_emulator.fitting.recorded import read_recorded
from channel_emulator.fitting.tables import read_link_table
from runtime.errors import InputError, located
from runtime.files.mcap.reader import is_recording
from runtime.tables.foreign import MAHIMAHI, is_mahimahi
from runtime.tables.reader import parse_table, table_text
from runtime.tables.timestamps import TimeUnit


def read_measured(path: Path, column: str | None = None, unit: TimeUnit | None = None) -> Measured:
    if is_recording(path):
        return read_recorded(path, column)
    text = table_text(path)
    with located(path):
        if is_mahimahi(text):
            raise InputError(MAHIMAHI)
        pings = read_probes(text, column) or (read_ping(text) if column is None else None)
    return pings or read_link_table(parse_table(path, text), column, unit)
