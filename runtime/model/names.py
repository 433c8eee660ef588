"""Names that users give to states, outputs, sensors and estimators."""

from collections.abc import Sequence

from runtime.errors import InputError


def check_name(name: object) -> str:
    """Names become CSV cells and terminal text, where they must not act as formulas or escape codes."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable() or len(name) > 64:
        raise InputError(f"expected a name of 1 to 64 printable characters, found {name!r}")
    if name.lstrip()[0] in "=+-@":
        raise InputError(f"the name {name!r} would be a formula in a spreadsheet; start it with a letter")
    return name


def check_distinct(names: Sequence[str], what: str) -> None:
    for index, name in enumerate(names):
        if name in names[:index]:
            raise InputError(f"two {what} would be called {name!r}; give each its own name")


def name_each(given: Sequence[str] | None, count: int, letter: str, each: str) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{index}" for index in range(count))
    if isinstance(given, str) or len(given) != count:
        raise InputError(f"expected a list of {count} names, one for each {each}, found {given!r}")
    names = tuple(check_name(name) for name in given)
    check_distinct(names, "of them")
    return names
