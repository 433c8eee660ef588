"""A scenario as a replay uses it: what the estimator node needs, with no secret and no outside file."""

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from farstate.scenario.document import Document, links_with_traces
from farstate.scenario.scenario import Scenario
from runtime import limits
from runtime.devices.places import Factory
from runtime.errors import InputError
from runtime.settings.section import one_or_many

_OF_THE_RUN = ("output", "process", "recording", "plant", "event", "expect", "fleet")
_OF_SOURCES = (
    "source",
    "format",
    "time",
    "time_unit",
    "time_zone",
    "date_order",
    "clock",
    "latency",
    "report",
    "max_silence",
    "header",
    "sheet",
    "columns",
    "truth",
    "where",
    "decimal",
    "missing",
    "valid",
    "keep",
)


def for_estimation(document: Mapping[str, Any]) -> Document:
    """Without sources, outputs and addresses."""
    kept = copy.deepcopy({key: value for key, value in document.items() if key not in _OF_THE_RUN})
    transport = kept.get("transport", {})
    kept["transport"] = {"one_way": transport.get("one_way", False), "max_datagram": limits.UDP_PAYLOAD}
    kept["transport"] |= {"packets": transport["packets"]} if "packets" in transport else {}
    kept["transport"] |= {"key_env": "never read"} if transport.keys() & {"key_file", "key_env"} else {}
    kept.get("channel", {}).pop("level", None)
    for sensor in one_or_many(kept.get("sensor", [])):
        for key in _OF_SOURCES:
            if key != "latency" or "payload" not in sensor:  # by which the estimator node dates its packets
                sensor.pop(key, None)
    return kept


def without_objects(document: Mapping[str, Any]) -> Document:
    """A plant or a controller that was given as an object is named instead, and loses its options."""
    plain = dict(document)
    for key in ("plant", "control"):
        if isinstance(plain.get(key, {}).get("use"), Factory):
            rest = {name: value for name, value in plain[key].items() if name != "options"}
            plain[key] = rest | {"use": "python:given:as_an_object"}
    return plain


def as_run(scenario: Scenario) -> Mapping[str, Any]:
    """With what a replay could not work out: a log's origin, and whether inputs were acknowledged."""
    document = copy.deepcopy(without_objects(scenario.recipe.document))
    for sensor in one_or_many(document.get("sensor", [])):
        if "position" in sensor and scenario.origin:
            sensor["origin"] = [*scenario.origin]
    if scenario.is_bare and scenario.control:
        document["control"]["ack"] = scenario.control.ack
    return document


def with_files_renamed(document: Document, rename: Callable[[str], str]) -> Document:
    document = copy.deepcopy(document)
    for table, key in _file_keys(document):
        table[key] = rename(table[key])
    return document


def files_of(scenario: Scenario) -> dict[str, bytes]:
    """By the names that the scenario gives them."""
    files = {}
    for table, key in _file_keys(for_estimation(without_objects(scenario.recipe.document))):
        path = scenario.path.parent / Path(table[key]).expanduser()
        try:
            files[table[key]] = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    return files


def _file_keys(document: Document) -> Iterator[tuple[Document, str]]:
    if "file" in document.get("model", {}):
        yield document["model"], "file"
    if not re.match(r"[a-z]{2,}:", document.get("control", {}).get("source", "none:")):
        yield document["control"], "source"
    control = document.get("control", {})
    named = control.get("reference", {})
    for table, key in (
        [(named, name) for name in named] if isinstance(named, dict) else [(control, "reference")]
    ):
        if isinstance(table[key], str) and not re.match(r"[a-z]{2,}:", table[key]):
            yield table, key
    for link in links_with_traces(document):
        yield (link, "trace") if isinstance(link["trace"], str) else (link["trace"], "path")
