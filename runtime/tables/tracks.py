"""A satellite receiver's fixes, from GPX or from NMEA sentences, as records."""

import re
from collections.abc import Iterator
from datetime import date, time, timedelta
from typing import Any

from runtime.errors import InputError
from runtime.extras import require
from runtime.tables.records import TIME, Record, Unreadable

GPX = re.compile(r"\s*(<\?xml[^>]*>\s*)?(<!.{0,2000}?>\s*)*<gpx\b", re.DOTALL)
NMEA = re.compile(r"^\$(G[PNLABQI]|BD)[A-Z]{3},", re.MULTILINE)
_OF_A_POINT = {"elevation": "elevation", "speed": "speed", "hdop": "horizontal_dilution"}
_OF_A_SENTENCE = {"altitude": "altitude", "satellites": "num_sats", "hdop": "horizontal_dil"}
_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>\s*")  # the encoding that it names is already undone
_DATE, _KNOT = "date", 1852 / 3600


def gpx_records(text: str) -> Iterator[tuple[int, Record]]:
    """The points of all its tracks."""
    gpxpy = require("gpxpy", "lab", "a GPX file")
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError("expected GPX without a DOCTYPE")
    try:
        points = [*gpxpy.parse(_DECLARATION.sub("", text)).walk(only_points=True)]
    except Exception as error:  # the library raises several kinds for a damaged file
        raise InputError(f"cannot read it as GPX: {str(error)[:100]}") from None
    if not points:
        raise InputError("expected a recorded track, found only routes or waypoints")
    is_timed = any(point.time for point in points)
    for number, point in enumerate(points, start=1):
        if (point.time or not is_timed) and point.type_of_gpx_fix != "none":
            fields = {
                TIME: point.time and point.time.isoformat(),
                "latitude": point.latitude,
                "longitude": point.longitude,
            }
            yield number, _texts(fields | {name: getattr(point, key) for name, key in _OF_A_POINT.items()})


def nmea_record(line: str) -> Record:
    """What one sentence says of a fix, which for most kinds is nothing. Its time is of the day, in UTC."""
    pynmea2 = require("pynmea2", "lab", "NMEA")
    try:
        sentence = pynmea2.parse(line, check=True)
        kind = getattr(sentence, "sentence_type", "")
        if kind not in ("GGA", "RMC", "GLL", "GST") or not isinstance(sentence.timestamp, time):
            return {}
        fields: dict[str, Any] = {TIME: sentence.timestamp.strftime("%H:%M:%S.%fZ")}
        if kind == "GST":
            deviations = sentence.std_dev_latitude, sentence.std_dev_longitude
            return _texts(fields | {"accuracy": max(deviations) if all(deviations) else None})
        if kind == "RMC" and isinstance(sentence.datestamp, date):
            fields[_DATE] = sentence.datestamp.isoformat()
        if not (sentence.is_valid and sentence.lat and sentence.lon):
            return _texts(fields)
        fields |= {"latitude": sentence.latitude, "longitude": sentence.longitude}
        if kind == "RMC" and sentence.spd_over_grnd is not None:
            fields["speed"] = sentence.spd_over_grnd * _KNOT
        return _texts(fields | {name: getattr(sentence, key, None) for name, key in _OF_A_SENTENCE.items()})
    except pynmea2.SentenceTypeError:
        return {}
    except (ValueError, TypeError, AttributeError):
        raise Unreadable("expected an NMEA sentence with a right checksum") from None


def nmea_records(text: str) -> Iterator[tuple[int, Record | None]]:
    """One for each time of a fix. None stands for a line that could not be read."""
    fixes: list[tuple[int, Record]] = []
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            record = nmea_record(line.strip()) if line.strip() else {}
        except Unreadable:
            yield number, None
            continue
        if record and fixes and fixes[-1][1][TIME] == record[TIME]:
            fixes[-1][1].update(record)
        elif record:
            fixes.append((number, record))
    yield from (each for each in _dated(fixes) if "latitude" in each[1])


def _dated(fixes: list[tuple[int, Record]]) -> Iterator[tuple[int, Record]]:
    """Only some sentences give the date. It holds for the others, and moves on at midnight."""
    anchor = next((record for _, record in fixes if _DATE in record and "latitude" in record), None)
    if anchor is None:
        yield from ((number, {k: v for k, v in record.items() if k != _DATE}) for number, record in fixes)
        return
    day, hour = date.fromisoformat(anchor[_DATE]), int(anchor[TIME][:2])
    for number, record in fixes:
        if "latitude" in record:  # before its first fix, a receiver's clock may be anywhere
            hour, before = int(record[TIME][:2]), hour
            day = date.fromisoformat(
                record.pop(_DATE, "") or str(day + timedelta(round((before - hour) / 24)))
            )
            yield number, record | {TIME: f"{day}T{record[TIME]}"}


def _texts(fields: dict[str, Any]) -> Record:
    return {name: str(value) for name, value in fields.items() if value not in (None, "")}
