"""The mean of a long series, and how far to trust it, in constant memory."""

import math

import numpy as np

from runtime.arrays import Array

_BATCHES = 10  # there are from this many to twice as many
_SHORTEST_BATCH = 10
EPISODES_FOR_AN_ERROR = 5
_SMOOTH = 0.5  # von Neumann's ratio, which is near 2 for independent batches
_SETTLED = 0.005  # of the mean


class Mean:
    """Neighbouring values are correlated, so the standard error comes from the means of long batches."""

    def __init__(self) -> None:
        self.weight = 0
        self._total = 0.0
        self._count = 0
        self._episodes = [(0.0, 0)]  # the total and the weight at the end of each
        self._batch_length = _SHORTEST_BATCH
        self._marks = [(0.0, 0)]  # the total and the weight at the end of each batch

    def extend(self, values: Array, weights: Array | None = None) -> None:
        """Each value counts as so many, by default one."""
        done = 0
        while done < len(values):
            end = min(done + self._batch_length - self._count % self._batch_length, len(values))
            self._total += sum(values[done:end].tolist())
            self.weight += end - done if weights is None else int(weights[done:end].sum())
            self._count, done = self._count + end - done, end
            if self._count % self._batch_length == 0:
                self._marks.append((self._total, self.weight))
                if len(self._marks) > 2 * _BATCHES:
                    self._marks, self._batch_length = self._marks[::2], 2 * self._batch_length

    def end_episode(self) -> None:
        """Episodes follow one script, such as a trace, so only the differences between them are chance."""
        self._episodes.append((self._total, self.weight))

    @property
    def value(self) -> float | None:
        return self._total / self.weight if self.weight and math.isfinite(self._total) else None

    @property
    def drift(self) -> float:
        """The share by which its second half has moved, if neighbouring batches are alike; and else 0."""
        totals, weights = np.diff(self._marks, axis=0).T
        if len(totals) < _BATCHES or not self.value:
            return 0.0
        means = totals / np.maximum(weights, 1) / self.value
        is_smooth = np.mean(np.diff(means) ** 2) < _SMOOTH * means.var()
        moved = float(means[-1] - means[len(means) // 2])
        return moved if is_smooth and abs(moved) > _SETTLED else 0.0

    @property
    def error(self) -> float | None:
        """The standard error; None until there are 100 values."""
        if len(self._episodes) > 2 and self.value is not None:
            totals, weights = np.diff(self._episodes, axis=0).T
            if len(totals) >= EPISODES_FOR_AN_ERROR or np.ptp(totals) <= 1e-9 * totals.max():
                return float((totals / np.maximum(weights, 1)).std(ddof=1) / math.sqrt(len(totals)))
        if len(self._marks) <= _BATCHES or not self.value:
            return None
        # The unfinished batch counts too.
        totals, weights = np.diff([*self._marks, (self._total, self.weight)], axis=0).T
        strays, batches = totals / self._total - weights / self.weight, len(self._marks) - 1
        return float(self.value * math.sqrt(strays @ strays * batches / (batches - 1)))
