"""The [recording] section."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from runtime.errors import InputError
from runtime.settings.section import File, Settings
from runtime.units import quantity

_SIZES = {"kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2.0**10, "mib": 2.0**20, "gib": 2.0**30}


def _size(value: object) -> int:
    size = quantity(value, _SIZES)
    if size is None or not 1e4 <= size <= 1e10:
        raise InputError(f'expected a size from "10kB" to "10GB", found {value!r}')
    return int(size)


Size = Annotated[int, BeforeValidator(_size)]


class RecordingSettings(Settings):
    to: File | None = None
    max_size: Size = 100_000_000
    keep: int | None = Field(default=None, ge=1)
