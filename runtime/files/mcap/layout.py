"""What a recording holds, and what its files are called."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

VERSION = 1
METADATA = "farstate"
MAGIC = b"\x89MCAP0\r\n"

Fields = Mapping[str, object]
"""The type of each field of a topic: the name of a JSON type, or a whole schema."""

DATAGRAMS, TICKS, INPUTS = "/datagrams", "/ticks", "/inputs"
PACKETS, TRUTH, CHANGES, CONTROL = "/packets", "/truth", "/changes", "/control"
EVENTS = "/events"
ESTIMATES = "/estimates/"
"""Followed by the estimator's name."""

_VECTOR = {"type": "array", "items": {"type": "number"}}
FIELDS: dict[str, Fields] = {
    DATAGRAMS: {
        "clock": "integer",
        "link": "string",
        "payload": {"type": "string", "contentEncoding": "base64"},
        "authentic": "boolean",
    },
    TICKS: {"clock": "integer", "end": "boolean"},
    INPUTS: {"step": "integer", "u": _VECTOR, "plan": {"type": "array", "items": _VECTOR}},
    CONTROL: {"step": "integer", "applied": _VECTOR, "reference": _VECTOR, "cost": "number"},
    PACKETS: dict.fromkeys(("step", "sensor", "session", "sequence"), "integer")
    | {"fate": "string", "delay": "number"},
    EVENTS: {"time": "number", "event": "integer", "begins": "boolean"},
    CHANGES: {"time": "number", "loss": "number", "delay": "number", "cut": "boolean"},
}


def schema_of(fields: Fields) -> dict[str, object]:
    """Foxglove and Lichtblick refuse a topic if a property is an array of arrays, or may hold null.

    They do not look at `patternProperties`, so such a field is described there.
    """
    kinds: dict[str, Any] = {
        name: {"type": kind} if isinstance(kind, str) else kind for name, kind in fields.items()
    }
    odd = [name for name, kind in kinds.items() if kind.get("items", {}).get("type", "number") != "number"]
    patterns = {f"^{name}$": kinds.pop(name) for name in odd}
    return {"type": "object", "properties": kinds} | ({"patternProperties": patterns} if patterns else {})


def part_path(first: Path, number: int) -> Path:
    """recording.mcap, recording.1.mcap, recording.2.mcap, ..."""
    return first.with_name(f"{first.stem}.{number}{first.suffix}") if number else first


def parts_of(first: Path) -> list[int]:
    """The numbers of those that exist, in order."""
    pattern = re.compile(rf"{re.escape(first.stem)}(?:\.([1-9][0-9]*))?{re.escape(first.suffix)}")
    return sorted(
        int(match[1] or 0) for path in first.parent.iterdir() if (match := pattern.fullmatch(path.name))
    )
