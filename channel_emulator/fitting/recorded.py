"""A sensor's data link, as a recording shows it."""

import json
from pathlib import Path

import numpy as np

from channel_emulator.fitting.measured import UNTIMED, Measured, by_sequence
from runtime.errors import InputError, located, suggest
from runtime.files.mcap.layout import PACKETS
from runtime.files.mcap.reader import Recording


def read_recorded(path: Path, sensor: str | None) -> Measured:
    recording = Recording(path)
    names, doubts = recording.about["sensors"], []
    if "compact" in recording.about:
        raise InputError(
            f"{path}: compact packets are not numbered, so it cannot show which were lost; record the link "
            'with transport.packets = "full"'
        )
    if sensor is not None and sensor not in names:
        raise InputError(f"{path}: no sensor {sensor!r}; {suggest(sensor, names)}")
    if sensor is None and len(names) > 1:
        doubts.append(f"this is the link of {names[0]!r}; --column or trace.column names another sensor")
    place = names.index(sensor or names[0])
    if recording.about["retries"][place]:
        doubts.append("the sensor resends, so a loss that it repaired shows as a long delay")

    sessions: dict[int, tuple[list[int], list[float]]] = {}
    for topic, message in recording.messages():
        if topic == PACKETS and (packet := json.loads(message))["sensor"] == place:
            numbers, delays = sessions.setdefault(packet["session"], ([], []))
            numbers.append(packet["sequence"])
            delays.append(max(packet["delay"], 0.0) if "delay" in packet else UNTIMED)
    if recording.cut_short:
        doubts.append(f"{recording.cut_short} is cut short, damaged or missing")
    if not sessions:
        raise InputError(f"{path}: no packet of {names[place]!r} was heard")
    from_the_start = recording.about["together"] and not recording.about["first_message"]
    with located(path):
        parts = [by_sequence(*heard, first=0 if from_the_start else None) for heard in sessions.values()]
    return Measured(
        np.concatenate([fates for fates, _ in parts]), sum(n for _, n in parts), doubts=tuple(doubts)
    )
