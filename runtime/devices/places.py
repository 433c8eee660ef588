"""Where a rig's numbers come from or go to, as a scenario spells it."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from runtime.errors import InputError
from runtime.transports.address import Address

STANDARD_STREAM = "-"


@dataclass(frozen=True)
class Stream:
    """Standard input, or standard output."""


@dataclass(frozen=True)
class Udp:
    address: Address


@dataclass(frozen=True)
class Serial:
    device: str
    baud: int = 115_200


@dataclass(frozen=True)
class Function:
    module: str
    name: str
    folder: Path = field(default_factory=Path)
    """Where to look for the module if it is not installed."""

    def __str__(self) -> str:
        return f"python:{self.module}:{self.name}"


@dataclass(frozen=True)
class Factory:
    """A class or a function that a Python program has handed over. No scenario file spells it."""

    make: Callable[..., Any]

    def __str__(self) -> str:
        return str(getattr(self.make, "__qualname__", None) or type(self.make).__name__)


@dataclass(frozen=True)
class Program:
    """The Python program that the sensor node is a part of. No scenario file spells it."""


@dataclass(frozen=True)
class Topic:
    name: str


Place = Path | Stream | Udp | Serial | Function | Factory | Program | Topic

_EXAMPLES = {
    Path: "a file name",
    Stream: '"-"',
    Udp: '"udp://127.0.0.1:9000"',
    Serial: '"serial:/dev/ttyUSB0?baud=115200"',
    Function: '"python:my_board:read"',
    Topic: '"mqtt:some/topic"',
}


def parse_place(text: object, folder: Path, allowed: tuple[type, ...]) -> Place:
    if isinstance(text, Program) or (isinstance(text, Factory) and Factory in allowed):
        return text
    place = _parse(text, folder) if isinstance(text, str) and text else None
    if place is None or not isinstance(place, allowed):
        *most, last = (_EXAMPLES[kind] for kind in allowed if kind in _EXAMPLES)
        found = "an address with a login" if "@" in str(text) else repr(text)
        raise InputError(f"expected {' or '.join(filter(None, (', '.join(most), last)))}, found {found}")
    return place


def check_topic(name: str) -> str:
    """Wildcards would turn a name into a pattern, and $ marks the broker's own topics."""
    if not re.fullmatch(r"[^$+#/][^+#]{0,199}", name) or not name.isprintable():
        raise InputError(
            f"expected a topic of up to 200 characters, without + or #, and not after $ or /; found {name!r}"
        )
    return name


def topic_pattern(filter: str) -> re.Pattern[str]:
    """Matches what a subscription to it brings, with a group for each wildcard."""
    return re.compile(
        re.escape(filter).replace(r"\+", "([^/]*)").replace(r"/\#", "(?:/(.*))?").replace(r"\#", "(.*)"),
        re.DOTALL,
    )


def stream_of(topic: re.Match[str]) -> str:
    """What the wildcards matched, or with none the whole."""
    return "/".join(filter(None, topic.groups())) or topic.string


def _check_filter(name: str) -> str:
    """A topic, in which whole levels may be wildcards. Devices may well begin theirs with a slash."""
    check_topic(re.sub(r"(?<![^/])(\+(?![^/])|#$)|^/", "_", name))
    return name


def _parse(text: str, folder: Path) -> Place | None:
    if text == STANDARD_STREAM:
        return Stream()
    scheme = re.fullmatch(r"([a-z]{2,}):(//)?(.*)", text, re.DOTALL)  # one letter is a Windows drive
    if scheme is None:
        return folder / Path(text).expanduser()
    kind, rest = scheme[1], scheme[3]
    if kind == "udp" and "@" not in rest:
        return Udp(Address.parse(rest))
    if kind == "serial" and (match := re.fullmatch(r"([^?\0]+?)(?:\?baud=([1-9][0-9]{0,7}))?", rest)):
        return None if "://" in match[1] else Serial(match[1], int(match[2] or Serial.baud))
    if kind == "python" and (
        match := re.fullmatch(r"([^\0]*/)?(\w[\w.]*):(\w[\w.]*)", text.removeprefix("python:"))
    ):
        return Function(match[2], match[3], folder / (match[1] or ""))
    return Topic(_check_filter(rest)) if kind == "mqtt" and not scheme[2] else None


def real_place(place: Place) -> Place:
    """Equal for all spellings of one serial device, such as its link in /dev/serial/by-id."""
    return Serial(os.path.realpath(place.device)) if isinstance(place, Serial) else place
