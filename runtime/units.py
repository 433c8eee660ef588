"""Quantities written with a unit."""

import re
from collections.abc import Mapping

from runtime import limits
from runtime.errors import InputError

TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}

# As in tc: "bit" means bits a second, and "bps" bytes a second.
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_RATE_UNITS = {
    prefix + unit: float(factor * bits)
    for prefix, factor in _PREFIXES.items()
    for unit, bits in (("bit", 1), ("bps", 8))
}
_QUANTITY = re.compile(r"\s*((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?)\s*([^\s0-9]*)\s*")


def quantity(value: object, units: Mapping[str, float]) -> float | None:
    """A number as it is, or text such as "30ms" in the base unit. None for anything else."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, str) and (match := _QUANTITY.fullmatch(value.lower())) and match[2] in units:
        factor = units[match[2]]
        # Dividing by 1000 gives the float nearest to 0.03; multiplying by 0.001 may not.
        return float(match[1]) * factor if factor >= 1 else float(match[1]) / round(1 / factor)
    return None


def seconds(value: object) -> float:
    duration = quantity(value, TIME_UNITS)
    if duration is None or not 0 <= duration <= limits.LONGEST_DURATION:
        raise InputError(
            f'expected a duration of 0 or more, such as 0.03 (seconds) or "30ms", found {value!r}'
        )
    return duration


def bits_per_second(value: object) -> float:
    rate = quantity(value, _RATE_UNITS)
    if rate is None or not 1 <= rate < float("inf"):
        raise InputError(f'expected a rate, such as 250000 (bits a second) or "250kbit", found {value!r}')
    return rate
