"""A name for everything that decides the results of a case."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

from estimator_node.control.reference import Given
from farstate import __version__
from farstate.scenario.scenario import Scenario
from farstate.scenario.transport import TransportSettings
from runtime.devices.places import Factory, Function
from runtime.errors import InputError
from runtime.settings.section import Settings

_RESULTS = 2  # the form of a RunResult


def fingerprint(scenario: Scenario, warm_up: int, *, live: bool) -> str:
    facts = __version__, _RESULTS, scenario.recipe.document, warm_up, live
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode())
    for path in _files(scenario):
        try:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    return digest.hexdigest()[:24]


def python_of(scenario: Scenario) -> list[str]:
    """The user's own code. No fingerprint can vouch for it, since it may import or read anything."""
    named = [str(value) for value in _values(scenario.settings) if isinstance(value, Function | Factory)]
    return [*named, *scenario.registered_kinds]


def _files(scenario: Scenario) -> Iterator[Path]:
    for value in _values(scenario.settings):
        if isinstance(value, Path):
            yield value
        elif isinstance(value, Function):
            yield from filter(Path.is_file, [value.folder / f"{value.module.replace('.', '/')}.py"])


def _values(value: object) -> Iterator[object]:
    if isinstance(value, Given):
        yield from _values(value.places)
    elif isinstance(value, list):
        for item in value:
            yield from _values(item)
    elif not isinstance(value, Settings):
        yield value
    elif not isinstance(value, TransportSettings):  # which holds the secrets
        for key in type(value).model_fields:
            yield from _values(getattr(value, key))
