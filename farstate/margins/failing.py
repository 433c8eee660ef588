"""The smallest failure of each fault, as a plain scenario."""

import logging
import os
from pathlib import Path
from typing import Any

import tomlkit

from farstate.margins.finding import Finding
from runtime.devices.places import Factory
from runtime.files.folder import writing
from runtime.settings.section import one_or_many

_FILE_KEYS = ("use", "file", "source", "truth", "trace", "path", "key_file", "reference")


def write_failures(folder: Path, job: Finding) -> list[Path]:
    """It removes those of an earlier search. A plant or a controller that has no name cannot be written."""
    scenario, written = job.scenario, []
    for fault, (_, fails) in job.edges.items():
        with writing(path := folder / f"fails-{fault}.toml"):
            if path.resolve() == scenario.path.resolve():
                continue
            path.unlink(missing_ok=True)
            if not fails:
                continue
            seed, added = scenario.settings.seed + fails.run, [fails.event(job.links, scenario.model.dt)]
            if nameless := [use for use in scenario.own_code if isinstance(use, Factory)]:
                logging.getLogger("farstate").warning(
                    f"{path.name} is not written, since no file can name {nameless[0]}. "
                    f"It would have seed {seed}" + f" and the event {added[0]}" * bool(fails.level)
                )
                continue
            document = {
                key: value
                for key, value in scenario.recipe.document.items()
                if key not in ("output", "recording")
            }
            document = _moved(document, "", scenario.path.parent, folder)
            document["seed"] = seed
            document["expect"] = [
                each
                for each in one_or_many(document["expect"])
                if not each.get("value", "").startswith("margin")
            ]
            if fails.level:
                document["event"] = [*one_or_many(document.get("event", [])), *added]
            heading = (
                f"# The least {fault} that was found to fail. See it with: farstate run {path.name} "
                "--virtual --out results\n"
            )
            path.write_text(heading + tomlkit.dumps(document), encoding="utf-8")
            written.append(path)
    return written


def _moved(value: Any, key: str, home: Path, folder: Path) -> Any:
    """With its files and its Python modules named as they are seen from `folder`."""
    if isinstance(value, dict) and key != "options":
        return {
            name: _moved(each, key if key == "reference" else name, home, folder)
            for name, each in value.items()
        }
    if isinstance(value, list):
        return [_moved(each, key, home, folder) for each in value]
    if isinstance(value, str) and value.startswith("python:"):
        place, _, name = value.removeprefix("python:").rpartition("/")
        return f"python:{_seen_from(folder, home / place)}/{name}"
    if isinstance(value, str) and key in _FILE_KEYS and (home / value).is_file():
        return _seen_from(folder, home / value)
    return value


def _seen_from(folder: Path, path: Path) -> str:
    path, folder = path.resolve(), folder.resolve()
    return Path(os.path.relpath(path, folder) if path.parts[:2] == folder.parts[:2] else path).as_posix()
