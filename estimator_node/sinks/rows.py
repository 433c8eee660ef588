"""An estimate as a flat row: the columns of CSV and the keys of JSON lines."""

from collections.abc import Iterator

from estimator_node.bank import Published
from runtime.clocks.steps import SECOND, nanoseconds
from runtime.estimation.estimate import deviations
from runtime.model.model import Model


def columns(model: Model) -> list[str]:
    names = ["estimator", "step", "time", "status", "age"]
    for group in (model.states, model.targets):
        names += [*group, *(f"{name}_std" for name in group)]
    return names


def rows(model: Model, published: Published) -> Iterator[list[object]]:
    time = nanoseconds(published.step * model.dt) / SECOND  # 0.3, not 0.30000000000000004
    for name, estimate in published.estimates.items():
        row = [name, published.step, time, estimate.status, estimate.age]
        row += estimate.x.tolist() + estimate.std.tolist()
        if estimate.z is not None and estimate.Pz is not None:
            row += estimate.z.tolist() + deviations(estimate.Pz).tolist()
        yield row
