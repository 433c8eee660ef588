"""How old an estimate is. Each unrelated part of a model has an age of its own, and the oldest counts."""

import numpy as np
from numpy.typing import NDArray

from runtime.model.model import Model
from runtime.model.parts import unrelated_parts


class Freshness:
    """A part is fresh while any of its outputs is."""

    def __init__(self, model: Model, stale_after: int) -> None:
        parts = unrelated_parts(model, inputs_tie=False) if len(model.outputs) > 1 else []
        self.parts = [
            outputs.tolist() for states, outputs in parts if len(outputs) and (states < model.shown).any()
        ] or [[*range(len(model.outputs))]]
        """The outputs of each."""
        rows = [(output, stale_after, output == part[-1]) for part in self.parts for output in part]
        self.table = np.array(rows, np.int64)
        """For each of those: the output, the greatest age at which it is fresh, and 1 if it ends its part."""

    def allow(self, steps: NDArray[np.int64]) -> None:
        """Each output may be this much older."""
        self.table[:, 1] += steps[self.table[:, 0]]

    def judge(self, step: int, newest: list[int]) -> tuple[int | None, bool]:
        """The age and whether it is stale, from each output's newest step, which is -1 before its first."""
        oldest = min(max(newest[output] for output in part) for part in self.parts)
        fresh = {output for output, most, _ in self.table.tolist() if newest[output] >= max(step - most, 0)}
        return None if oldest < 0 else step - oldest, any(map(fresh.isdisjoint, self.parts))
