"""The two ways farstate fails on purpose. Any other exception is a bug."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A scenario, file or argument is wrong. Commands exit with status 2."""


class RunError(RuntimeError):
    """Something failed while running. Commands exit with status 1."""

    def __init__(self, message: str = "", result: Any = None) -> None:
        super().__init__(message)
        self.result = result
        """What a library call had found until then, if anything."""


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put `where` in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def suggest(found: str, known: Iterable[str]) -> str:
    """Name the known word nearest to `found`, or list them all if none is near."""
    words = {word.lower(): word for word in known}
    nearest = difflib.get_close_matches(found.lower(), words, n=1)
    if nearest:
        return f"did you mean {words[nearest[0]]!r}?"
    return "expected one of " + ", ".join(repr(word) for word in words.values())
