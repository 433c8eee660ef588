"""Which runs to make, to find the least of a fault that fails.

A search is a generator. It yields trials, and is resumed once their verdicts are known. So its course depends
on nothing but those, however many workers there are.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from farstate.margins.trial import AS_IT_IS, Trial, Verdict
from runtime.arrays import Array

Found = TypeVar("Found")
Search = Generator[list[Trial], None, Found]

_AT_ONCE = 4
_EVERY_STEP, _LONGEST_DELAY = 32, 500  # steps
_LOSSES = (0.01, 0.02, 0.03, 0.05, 0.07, *(share / 20 for share in range(2, 20)), 0.98)
_AFTER_A_CHANGE, _MOST_CHANGES, _ELSEWHERE, _CLOSELY = (4, 0, 8, 2, 14, 24), 8, 16, 400
_PLACES_REFINED, _LEVELS_DRAWN, _BUSIEST = 3, 6, 4
_MOMENTS_A_LENGTH = 8  # at least, for each outage below the longest that passes
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, however many are taken


class Edge(NamedTuple):
    passes: float
    fails: Trial | None


def levels_of(fault: str, steps: int) -> list[float]:
    if fault == "loss":
        return [*_LOSSES]
    levels, growth = ([*range(1, _EVERY_STEP + 1)], 1.1) if fault == "delay" else ([0.5, 1, 1.5, 2, 3], 1.15)
    while levels[-1] < _LONGEST_DELAY:
        levels.append(math.ceil(levels[-1] * growth))
    most = max(min(steps // 2, _LONGEST_DELAY), 1)
    return [*(level for level in levels if level < most), most]


def starts_of(changes: Sequence[int], steps: int, *, closely: bool) -> list[int]:
    """For an outage: closely after each step at which something changes, and then evenly."""
    near = [change + offset for change in [*changes[:_MOST_CHANGES], 0] for offset in _AFTER_A_CHANGE]
    counts = (_ELSEWHERE, _CLOSELY) if closely else (_ELSEWHERE,)
    spread = [steps * part // count for count in counts for part in range(count)]
    return [start for start in dict.fromkeys(near + spread) if start < steps]


def busiest(inputs: Array | None, length: float) -> list[int]:
    """Where holding the inputs for so many steps would be furthest from what was applied, the worst first.

    That finds what disturbs the plant from within, of which the scenario says nothing.
    """
    if inputs is None or len(inputs) <= (steps := int(length)) + 1:
        return []
    u = inputs / (np.ptp(inputs, axis=0) + 1e-300)
    sums = u.cumsum(axis=0)
    missed = np.abs(sums[steps:] - sums[:-steps] - steps * u[:-steps]).max(axis=1)
    found: list[int] = []
    while len(found) < _BUSIEST and missed.max() > 1e-9:
        found.append(1 + (held := int(missed.argmax())))
        apart = max(steps, len(u) // (2 * _ELSEWHERE))  # or one long transient would have them all
        missed[max(held - apart, 0) : held + apart] = 0
    return found


class Searcher:
    """`strain` gives the share of the scenario's own room within its limits that a trial used up."""

    def __init__(
        self, verdicts: Mapping[Trial, Verdict], runs: Sequence[int], strain: Callable[[Trial], float]
    ) -> None:
        self._verdicts, self._runs, self._strain = verdicts, runs, strain

    def first_failure(self, trials: Sequence[Trial]) -> Search[Trial | None]:
        for some in _chunks(trials):
            yield some
            if failed := next((trial for trial in some if not self._verdicts[trial].passes), None):
                return failed
        return None

    def every_run(self, trial: Trial) -> list[Trial]:
        return [trial._replace(run=run) for run in self._runs]

    def climb(self, fault: str, levels: Sequence[float]) -> Search[Edge]:
        """Up through every level with one run each, so that one which passes hides no failure below it.

        Then down from the first failure, until all the runs pass.
        """
        ladder = [
            Trial(fault, level, self._runs[place % len(self._runs)]) for place, level in enumerate(levels)
        ]
        fails = yield from self.first_failure(ladder)
        for trial in reversed(ladder[: ladder.index(fails)] if fails else ladder):
            if (failed := (yield from self.first_failure(self.every_run(trial)))) is None:
                return Edge(trial.level, fails)
            fails = failed
        return Edge(0, fails)

    def place(self, starts: Sequence[int], steps: int) -> Search[Edge]:
        """The shortest outage that fails. Each moment is asked only whether it beats the best so far."""
        best = untried = Trial("outage", max(steps // 2, 1) + 1, 0, starts[0])
        strains, (first, *others) = dict[int, float](), self._runs

        def probe(places: Iterable[tuple[int, int]]) -> Search[None]:
            nonlocal best
            for some in _chunks([*places]):
                if best.level == 1:
                    return
                yield (trials := [Trial("outage", best.level - 1, run, at) for at, run in some])
                for trial in trials:
                    if self._verdicts[trial].passes:
                        strains[trial.at] = self._strain(trial) / trial.level
                    else:
                        best = yield from self._shortened(trial, best)

        def worst_moment() -> int:
            return max(strains, key=lambda at: strains[at]) if best is untried else best.at

        yield from probe((at, first) for at in starts)
        inputs = self._verdicts[AS_IT_IS].inputs
        for share in (1, 4):
            yield from probe((at, first) for at in busiest(inputs, max(best.level // share, 1)))
        if failed := (yield from self._shorter(best.level - 1, starts, steps)):
            best = yield from self._shortened(failed, best)
            yield from probe((at, first) for at in starts)
        likely = sorted(strains, key=lambda at: -strains[at])[: _PLACES_REFINED - 1]
        for centre in dict.fromkeys([best.at, *likely]):
            stride = max(min((abs(centre - at) for at in starts if at != centre), default=2), 2)
            while stride := stride // 2:
                near, was = [at for at in (centre, centre - stride, centre + stride) if 0 <= at < steps], best
                yield from probe((at, first) for at in near)
                centre = best.at if best is not was else max(near, key=lambda at: strains.get(at, 0))
        # Each run has losses of its own, and so a worst moment a little apart.
        yield from probe((max(worst_moment() + (2, -2, 4, -4)[run % 4], 0), run) for run in others)
        worst = worst_moment()
        while True:
            was, worst = best, worst if best is untried else best.at
            yield from probe((worst, run) for run in self._runs)
            if best is was:
                return Edge(best.level - 1, None if best is untried else best)

    def beyond(self, fails: Trial, levels: Sequence[float]) -> Search[None]:
        """Every run at a few greater levels, for a figure."""
        greater = [level for level in levels if level >= fails.level]
        for level in greater[:2] + greater[2::2][: _LEVELS_DRAWN - 2]:
            yield (trials := self.every_run(fails._replace(level=level)))
            if not any(self._verdicts[trial].passes for trial in trials):
                return

    def _shorter(self, passes: float, starts: Sequence[int], steps: int) -> Search[Trial | None]:
        """A long outage may pass where a short one fails, as when it trips a watchdog.

        Each length has moments of its own, and those that strained the length before it most.
        """
        moments = (starts[int(turn * _GOLDEN % 1 * len(starts))] for turn in itertools.count())
        count, worst = max(_MOMENTS_A_LENGTH, len(starts) // 10), list[Trial]()
        for length in (level for level in levels_of("outage", steps) if level % 1 == 0 and level < passes):
            places = [*(trial.at for trial in worst), *busiest(self._verdicts[AS_IT_IS].inputs, length)[:1]]
            places += itertools.islice(moments, count)
            trials = [Trial("outage", length, self._runs[0], at) for at in dict.fromkeys(places)]
            if failed := (yield from self.first_failure(trials)):
                return failed
            worst = sorted(trials, key=self._strain)[-2:]
        return None

    def _shortened(self, failed: Trial, best: Trial) -> Search[Trial]:
        """By halving, at the same moment. It is `best` unless that is beaten."""
        if failed.level >= best.level:
            failed = failed._replace(level=best.level - 1)
            if not failed.level or not (yield from self.first_failure([failed])):
                return best
        passes, stride = 0.0, 1 if failed.level < _EVERY_STEP else math.inf  # it is most likely near the best
        while failed.level - passes > 1:
            trial = failed._replace(level=max(failed.level - stride, (passes + failed.level) // 2))
            if (yield from self.first_failure([trial])):
                failed, stride = trial, 2 * stride
            else:
                passes = trial.level
        return failed


def _chunks(items: Sequence[Found]) -> Iterator[list[Found]]:
    return ([*items[first : first + _AT_ONCE]] for first in range(0, len(items), _AT_ONCE))
