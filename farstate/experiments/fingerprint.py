"""A name for everything that decides the results of a case."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

from estimator_node.control.reference import Given
from farstate import __version__
from farstate.scenario.scenario import Scenario
from farstate.scenario.transport import TransportSettings
from runtime.devices.places import Function
from runtime.errors import InputError
from runtime.settings.section import Settings


def fingerprint(scenario: Scenario, warm_up: int, *, live: bool) -> str:
    facts = __version__, scenario.recipe.document, warm_up, live
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode())
    for path in _files(scenario.settings):
        try:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    return digest.hexdigest()[:24]


def _files(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Function):
        yield from filter(Path.is_file, [value.folder / f"{value.module.replace('.', '/')}.py"])
    elif isinstance(value, Given):
        yield from _files(value.places)
    elif isinstance(value, list):
        for item in value:
            yield from _files(item)
    elif isinstance(value, Settings) and not isinstance(value, TransportSettings):  # which holds the secrets
        for key in type(value).model_fields:
            yield from _files(getattr(value, key))
