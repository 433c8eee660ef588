"""The folder that --out names."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

from runtime.errors import InputError, RunError


@contextlib.contextmanager
def preparing(folder: Path, option: str = "--out") -> Iterator[None]:
    """Make it. A failure here, or within the block, comes before any work, and is the user's to mend."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"{option}: cannot use the folder {folder}: {error.strerror}") from None


def make_folder(folder: Path) -> None:
    with preparing(folder):
        pass


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"{error.filename or path}: cannot write it: {error.strerror}") from None


def write_json(path: Path, result: Mapping[str, object]) -> None:
    with writing(path):
        path.write_text(json.dumps(result, indent=2) + "\n")
