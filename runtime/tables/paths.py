"""Finding a nested value by the end of its path, such as Temperature for BME280.Temperature."""

import re
from collections.abc import Collection

_GATEWAYS = re.compile(r"(?:^|\.)(?:rx_?(?:metadata|info)|\w*gateways|gws|hotspots)$", re.IGNORECASE)
_GATEWAY = re.compile(r"(?:gateway|gw|gtw)_?(?:ids?|eui)\b", re.IGNORECASE)
_INDEX = re.compile(r"\.[0-9]+\.")


def find(name: str, keys: Collection[str]) -> str | None:
    """The key that is this name in any case, or else the only path that ends in it."""
    if name in keys:
        return name
    found = candidates(name, keys)
    return found[0] if len(found) == 1 else None


def candidates(name: str, keys: Collection[str]) -> list[str]:
    folded = name.casefold()
    return [key for key in keys if key.casefold() == folded] or [
        key for key in ending_in(folded, keys) if not passes_a_gateway(key[: -len(name)], keys)
    ]


def ending_in(name: str, keys: Collection[str]) -> list[str]:
    ending = f".{name.casefold()}"
    return [key for key in keys if key.casefold().endswith(ending)]


def passes_a_gateway(start: str, keys: Collection[str]) -> bool:
    """Whether this start of a path leads into a list of the gateways that heard an uplink.

    What stands there, such as a position or a time, is not the device's.
    """
    return any(
        lists_gateways(
            start[: index.start()],
            [key[index.end() :] for key in keys if key.startswith(start[: index.end()])],
        )
        for index in _INDEX.finditer(start)
    )


def lists_gateways(path: str, fields: Collection[str]) -> bool:
    """`fields` are those of one of the list's objects."""
    return bool(_GATEWAYS.search(path)) or any(map(_GATEWAY.match, fields))


def how_found(name: str, keys: Collection[str]) -> str | None:
    """In words, unless the name is itself a key, or ends none."""
    found = candidates(name, keys) or ending_in(name, keys)
    if not found or found[0].casefold() == name.casefold():
        return None
    paths = ", ".join(repr(key[:100]) for key in found[:6])
    if find(name, keys):
        return f"{name} is read from {paths}; name a path in sensor.columns to be sure of it"
    doubt = "it could be any of" if candidates(name, keys) else "it is only among the gateways, as"
    return f"{name} is left out, since {doubt} {paths}; name one path in sensor.columns"
