"""What an estimator returns."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from runtime.arrays import Array

Status = Literal["waiting", "ok", "stale", "diverged"]


@dataclass(slots=True, eq=False)
class Estimate:
    """The estimate of one step. Its arrays are the caller's to keep."""

    step: int
    x: Array
    """The mean of the state, shape (n,)."""
    P: Array
    """The covariance of its error, shape (n, n)."""
    status: Status
    age: int | None
    """Steps since the newest sample used; None before the first."""
    z: Array | None = None
    """The mean of the target, if the model has one."""
    Pz: Array | None = None
    _full: tuple[Array, Array] | None = field(default=None, repr=False)
    """x and P with any hidden states, from which an estimator can resume."""

    @property
    def std(self) -> Array:
        """The standard deviation of each state."""
        root: Array = np.sqrt(np.maximum(self.P.diagonal(), 0))
        return root
