"""Filling in the templates. Numbers become literals, and a user's names reach only comments."""

import math
import re
import textwrap
from typing import Any

import jinja2
import numpy as np

from farstate import __version__
from runtime import limits
from runtime.arrays import Array

LARGEST_FLOAT, SMALLEST_FLOAT = 3e38, 2e-38
_WIDTH = 110


class Writer:
    def __init__(self, scenario: str, prefix: str, *, doubles: bool) -> None:
        self._doubles = doubles
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader("farstate.firmware"),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            keep_trailing_newline=True,
        )
        self._templates.filters.update(
            real=self._real,
            reals=self._reals,
            comment=comment,
            bytes=lambda number: "{" + ", ".join(map(str, number.to_bytes(16, "little"))) + "}",
            text=lambda data: '"' + "".join(f"\\x{byte:02x}" for byte in data) + '"',
        )
        self._templates.globals.update(
            scenario=scenario,
            prefix=prefix,
            doubles=doubles,
            version=__version__,
            table=self._table,
            magnitude=limits.MAGNITUDE if doubles else LARGEST_FLOAT,
        )

    def write(self, template: str, **values: Any) -> str:
        return self._templates.get_template(f"{template}.j2").render(values)

    def _real(self, value: float) -> str:
        if math.isnan(value):
            return "NAN"
        if self._doubles:
            return repr(float(value))
        within = min(abs(value), LARGEST_FLOAT) if abs(value) > SMALLEST_FLOAT else 0.0
        return str(np.float32(math.copysign(within, value))) + "f"

    def _reals(self, values: Array) -> str:
        return "{" + ", ".join(map(self._reals if values.ndim > 1 else self._real, values)) + "}"

    def _table(self, name: str, values: Array) -> str:
        values = np.asarray(values, float)
        head = f"static const real {name}{''.join(f'[{size}]' for size in values.shape)} IN_FLASH = "
        if len(line := f"{head}{self._reals(values)};") <= _WIDTH:
            return line
        rows = [*map(self._reals, values)] if values.ndim > 1 else [self._reals(values)[1:-1]]
        lines = (
            textwrap.fill(f"{row},", _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 5)
            for row in rows
        )
        return "\n".join([head + "{", *lines, "};"])


def comment(text: str) -> str:
    """Without anything that could end a comment, join lines or make a trigraph."""
    return re.sub(r"[^A-Za-z0-9 _.,:()\[\]+-]", "_", text)
