"""An estimate as a flat row: the columns of CSV and the keys of JSON lines."""

import csv
import json
from collections.abc import Collection
from math import sqrt

from estimator_node.bank import Published
from runtime.clocks.steps import SECOND
from runtime.model.model import Model
from runtime.tables.writer import csv_line


def columns(model: Model) -> list[str]:
    names = ["estimator", "step", "time", "status", "age"]
    for group in (model.states, model.targets):
        names += [*group, *(f"{name}_std" for name in group)]
    return names


class Rows:
    """Fills in a template, which takes a fraction of the time of the csv and json modules."""

    def __init__(self, model: Model, format: str, only: Collection[str] | None, ending: str = "\n") -> None:
        names, self._is_csv = columns(model), format == "csv"
        self.header = csv_line(names) if self._is_csv else b""
        cells = ["%s", "%d", "%r", "%s" if self._is_csv else '"%s"', "%s", *["%r"] * (len(names) - 5)]
        pairs = [
            f"{json.dumps(name).replace('%', '%%')}:{cell}" for name, cell in zip(names, cells, strict=True)
        ]
        self._template = (",".join(cells) if self._is_csv else "{" + ",".join(pairs) + "}") + ending
        self._width = len(names)
        self._no_age = "" if self._is_csv else "null"
        self._dt, self._only = model.dt, only
        self._quoted: dict[str, str] = {}

    def of(self, published: Published, steps_before: int = 0) -> list[bytes]:
        step, lines = published.step + steps_before, []
        time = round(step * self._dt * SECOND) / SECOND  # 0.3, not 0.30000000000000004
        for name, estimate in published.estimates.items():
            if self._only is not None and name not in self._only:
                continue
            values = estimate.x.tolist() + [sqrt(v) if v > 0 else 0.0 for v in estimate.P.diagonal().tolist()]
            if estimate.z is not None and estimate.Pz is not None:
                values += estimate.z.tolist() + [sqrt(max(v, 0)) for v in estimate.Pz.diagonal().tolist()]
            label, age = self._quoted.get(name) or self._quote(name), estimate.age
            row = label, step, time, estimate.status, self._no_age if age is None else age, *values
            lines.append((self._template % row).encode())
        return lines

    def step_in(self, line: bytes) -> int | None:
        """None unless it is a whole row."""
        try:
            if not self._is_csv:
                return int(json.loads(line)["step"])
            cells = next(csv.reader([line.decode()]))
            return int(cells[1]) if len(cells) == self._width else None
        except (ValueError, TypeError, KeyError, StopIteration, csv.Error):
            return None

    def _quote(self, name: str) -> str:
        self._quoted[name] = csv_line([name]).decode()[:-1] if self._is_csv else json.dumps(name)
        return self._quoted[name]
