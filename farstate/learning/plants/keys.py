"""A fitted plant as the keys of [model], in coordinates whose first states are its outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from runtime.arrays import Array
from runtime.errors import InputError
from runtime.model.discretise import repeat

MOST_ORDER, MOST_STEPS = 6, 20_000
_DISTINCT = 1e-3  # an output that differs by less from a mix of the others is no coordinate


class Plant(NamedTuple):
    """x+ = A x + B (u - usual_input) and y = C x + level."""

    A: Array
    B: Array
    C: Array
    x0: Array
    level: Array
    usual_input: Array
    sizes: Array
    """The deviation of each output over the log."""
    drifts: Array
    """And that of its load, or 0 if it has none."""


def check_length(steps: int, columns: int, order: int | None) -> int:
    """Returns the highest order that so many steps can bear."""
    if (most := steps // (4 * (columns + 1)) - 1) < (order or 1):
        raise InputError(
            f"{steps:,} steps are too few for a model of {order or 1} states with these inputs and outputs"
        )
    return most


def model_keys(plant: Plant, outputs: Sequence[str]) -> dict[str, Any]:
    """With first guesses of the noise. A load is a state that shifts the point at which its output rests."""
    m, loaded = len(plant.C), np.flatnonzero(plant.drifts).tolist()
    to_new, back = _coordinates(plant)
    A, B, inner = to_new @ plant.A @ back, to_new @ plant.B, len(to_new) - m
    A[np.abs(A) < 1e-12] = 0
    sizes, level = np.append(plant.sizes, np.ones(inner)), np.append(plant.level, np.zeros(inner))
    A, B = A * sizes[:, None] / sizes, B * sizes[:, None]
    settling, more = np.eye(len(A)) - A, len(loaded)
    sizes = np.append(sizes, plant.drifts[loaded])
    names = [
        *outputs,
        *(f"x{place}" for place in range(m, len(A))),
        *(f"{outputs[row]}_load" for row in loaded),
    ]
    keys = {
        "states": [
            f"{name}_" if place >= m and name in outputs else name for place, name in enumerate(names)
        ],
        "A": np.block([[A, settling[:, loaded]], [np.zeros((more, len(A))), np.eye(more)]]),
        "B": np.pad(B, ((0, more), (0, 0))),
        "C": np.eye(m, len(sizes)),
        "drift": np.pad(settling @ level - B @ plant.usual_input, (0, more)),
        "x0": np.pad(sizes[: len(A)] * (to_new @ plant.x0) + level, (0, more)),
        "P0": sizes**2,
        "Q": 1e-3 * sizes**2,
        "R": 1e-2 * plant.sizes**2,
    }
    return {key: value for key, value in keys.items() if key != "B" or B.size}


def _coordinates(plant: Plant) -> tuple[Array, Array]:
    """From x to the outputs over their sizes, and then to as much of x as those leave out; and back again."""
    C, n = plant.C / plant.sizes[:, None], len(plant.A)
    # Each state is first measured by how much of it the outputs come to show.
    shown = np.sqrt(repeat(plant.A.T, C.T @ C, 4 * n)[1].diagonal() / (4 * n)) + 1e-100
    _, triangle, rows = qr((C / shown).T, pivoting=True)
    lengths = np.abs(triangle.diagonal())
    rows = np.sort(rows[: int((lengths > _DISTINCT * lengths.max()).sum())])
    rest = np.linalg.svd(C[rows] / shown)[2][len(rows) :] * shown
    undo, back = np.linalg.inv(np.vstack([C[rows], rest])), np.zeros((n, len(C) + len(rest)))
    back[:, [*rows, *range(len(C), len(back.T))]] = undo
    return np.vstack([C, rest]), back
