"""An estimate as a flat row: the columns of CSV and the keys of JSON lines."""

import json
from collections.abc import Collection, Iterator, Sequence

from estimator_node.bank import Published
from runtime.clocks.steps import SECOND, nanoseconds
from runtime.estimation.estimate import deviations
from runtime.model.model import Model


def columns(model: Model) -> list[str]:
    names = ["estimator", "step", "time", "status", "age"]
    for group in (model.states, model.targets):
        names += [*group, *(f"{name}_std" for name in group)]
    return names


def rows(model: Model, published: Published, only: Collection[str] | None = None) -> Iterator[list[object]]:
    time = nanoseconds(published.step * model.dt) / SECOND  # 0.3, not 0.30000000000000004
    for name, estimate in published.estimates.items():
        if only is not None and name not in only:
            continue
        row = [name, published.step, time, estimate.status, estimate.age]
        row += estimate.x.tolist() + estimate.std.tolist()
        if estimate.z is not None and estimate.Pz is not None:
            row += estimate.z.tolist() + deviations(estimate.Pz).tolist()
        yield row


def as_json(names: Sequence[str], row: Sequence[object]) -> bytes:
    return json.dumps(dict(zip(names, row, strict=True)), separators=(",", ":")).encode()
