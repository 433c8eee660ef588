"""The age of information of each sensor: the steps since the newest of its samples that was used."""

from collections.abc import Iterable, Mapping, Sequence

Newest = Mapping[str, Sequence[int]]
"""By estimator: for each sensor, the newest step that it has used."""


class Ages:
    """Before a sensor is first heard, its age counts from the step before the first."""

    def __init__(self, estimators: Iterable[str], sensors: int, first: int = 0) -> None:
        names = [*estimators] or [""]
        self.newest: Newest = dict.fromkeys(names, (first - 1,) * sensors)
        """It is replaced and never changed, so it may be kept."""
        self._scored, self._steps = names[0], 0
        self._sums, self._peaks = [0] * sensors, [0] * sensors

    def note(self, sensor: int, step: int, users: Iterable[str]) -> None:
        self.newest = newest = dict(self.newest)
        for name in users:
            if step > (steps := newest[name])[sensor]:
                newest[name] = (*steps[:sensor], step, *steps[sensor + 1 :])

    def close_step(self, step: int) -> None:
        self._steps += 1
        for sensor, newest in enumerate(self.newest[self._scored]):
            if (age := step - newest) > 0:
                self._sums[sensor] += age
                self._peaks[sensor] = max(self._peaks[sensor], age)

    def mean(self, sensor: int, dt: float) -> float | None:
        """At the first estimator, in seconds."""
        return self._sums[sensor] / self._steps * dt if self._steps else None

    def peak(self, sensor: int, dt: float) -> float | None:
        return self._peaks[sensor] * dt if self._steps else None
