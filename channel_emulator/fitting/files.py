"""Any record of a link, by what the file turns out to hold."""

from pathlib import Path

from channel_emulator.fitting.measured import Measured
from channel_emulator.fitting.ping import read_ping
from channel_emulator.fitting.recorded import read_recorded
from channel_emulator.fitting.tables import read_link_table
from runtime import limits
from runtime.errors import located
from runtime.files.mcap.reader import is_recording
from runtime.files.text import read_text
from runtime.tables.reader import parse_table
from runtime.tables.timestamps import TimeUnit


def read_measured(path: Path, column: str | None = None, unit: TimeUnit | None = None) -> Measured:
    if is_recording(path):
        return read_recorded(path, column)
    text = read_text(path, limits.TABLE_BYTES)
    with located(path):
        pings = read_ping(text) if column is None else None
    return pings or read_link_table(parse_table(path, text), column, unit)
