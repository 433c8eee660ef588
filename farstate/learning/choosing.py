"""Choosing the simplest account of the noise that foretells the readings, near and far ahead.

Plain maximum likelihood explains an error that lasts as motion of the plant. Such a fit foretells the next
reading well, and those further ahead badly, so accounts are compared on both. Each is fitted to the first
part of the series, and compared on the whole.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from farstate.learning import columns
from farstate.learning.candidate import Candidate
from farstate.learning.fitting import Fit
from farstate.learning.scores import AHEAD, Scorer
from runtime.arrays import Array
from runtime.estimation.kernels.weighing import LONGEST_SPELL
from runtime.features import Feature
from runtime.model.noises import Outliers, Wander

_BLOCKS = 40  # of the series, whose scatter tells whether a gain is chance
_WORTH_A_WORD, _WORTH_A_KEY = 3.0, 8.0  # in log-likelihood
_SURE = 2.5  # standard errors
_FAR = 4.0  # robust deviations. One Gaussian value in 16,000 is beyond
_FIRST_RATE, _MOST_RATE = 0.01, 0.1  # jumps a reading
_CHI_SQUARE = 43.8  # that 5% exceed, with a degree of freedom for each step up to the furthest forecast
_ROUNDS = 3
_CYCLIC = 0.5  # of an autocorrelation, first below 0 and then above it: most of it is then a cycle
_LASTING = 0.5  # the error after a jump over that before: near 0 if jumps last, near 1 if they come back
_MOST_WANDER = 0.5  # of a column's variance. If it explains more, it is more likely the quantity itself


@dataclass(frozen=True, eq=False)
class Account:
    candidate: Candidate
    scorer: Scorer
    """The one by which the candidate was fitted."""
    merits: Array
    """For each step, the score by which all accounts are compared."""
    doubted_wander: Wander | None = None
    """One that foretells better, and was not taken as it would explain most of the signal, or a cycle."""
    hinted_wander: Wander | None = None
    """One that was not taken because the series is too short to show that its gain is no chance."""

    def spells(self) -> list[NDArray[np.intp]]:
        """For each output, the lengths of the runs of readings that it takes to be wild."""
        if (labels := self.scorer.labels) is None:
            return []
        pairs = zip(labels.wild.T, self.scorer.series.readings.T, strict=True)
        edges = (np.diff(wild[~np.isnan(y)], prepend=False, append=False) for wild, y in pairs)
        return [np.diff(np.flatnonzero(each))[::2] for each in edges]

    @property
    def ignores_the_signal(self) -> bool:
        """A quantity that mostly rests, as sunlight does, is foretold best by calling all its motion wild."""
        return any(each[each > LONGEST_SPELL].sum() > each.sum() / 2 for each in self.spells())

    def beats(self, other: "Account", worth: float, sure: float = 0.0, first: int = 0) -> bool:
        gains = (self.merits - other.merits)[first:]
        sums = np.array([block.sum() for block in np.array_split(gains, _BLOCKS)])
        return bool(sums.sum() > max(worth, sure * sums.std() * np.sqrt(_BLOCKS)))


class Chooser:
    """For one of a model's unrelated parts. It tries only the features that are `allowed`."""

    def __init__(self, scorer: Scorer, allowed: Collection[Feature], tick: Callable[[], None]) -> None:
        self._scorer, self._allowed, self._tick = scorer, allowed, tick
        self._judge = replace(scorer, end=None).near_and_far
        self._is_short = len(scorer.series) < _BLOCKS * AHEAD[-1] * scorer.gap

    def choose(self, start: Candidate) -> Account:
        best = self.without_wander(start)
        return self.with_any_wander(best) if self.may_wander(best) else best

    def without_wander(self, start: Candidate) -> Account:
        best = white = self._account(Fit(start, self._scorer, self._tick))
        noise = self._noise(white.candidate)
        if self._allowed and self._has_tails(white.candidate):
            calm = replace(start, R=self._with_variances(start.R, noise))
            if Feature.DAMPING in self._allowed or Feature.OUTLIERS in self._allowed:
                damped = self._with_outliers(calm)
                if damped.beats(best, _WORTH_A_WORD) and not damped.ignores_the_signal:
                    best = damped
            if Feature.JUMPS in self._allowed:
                for jumping in self._with_jumps(calm, white.candidate):
                    if jumping.beats(best, _WORTH_A_KEY) and not jumping.ignores_the_signal:
                        best = jumping
        return best

    def may_wander(self, found: Account) -> bool:
        """Whether its innovations are correlated, by Box and Pierce's test at 5%, or too few to tell."""
        if Feature.WANDER not in self._allowed or len(self._judge.ahead) < 3:
            return False
        if self._is_short:
            return True
        scorer, lags = found.scorer, range(1, AHEAD[-1] + 1)
        for column in scorer.forecasts(
            found.candidate, scorer.filtered(found.candidate), scorer.gap
        ).normalised.T:
            z = column[np.abs(column) < _FAR]
            if len(z) * sum((z[lag:] @ z[:-lag]) ** 2 for lag in lags) > _CHI_SQUARE * (z @ z) ** 2:
                return True
        return False

    def with_any_wander(self, found: Account) -> Account:
        far = replace(found.scorer, ahead=self._judge.ahead)
        wandering = self._with_wander(found, far, self._noise(found.candidate))
        wander = wandering.candidate.wander
        assert wander is not None
        # One that is less than the error of rounding only mends the Gaussian account of that.
        is_rounding = (wander.variance < found.candidate.model.resolution**2 / 12).all()
        if is_rounding or not wandering.beats(found, _WORTH_A_WORD, 1.0):
            return found
        # It has been fitted to the score that judges it, so it must also beat the same fit without it.
        without = self._account(Fit(found.candidate, far, self._tick, near=True))
        if not (wandering.beats(found, _WORTH_A_KEY, _SURE) and wandering.beats(without, _WORTH_A_KEY, 1.0)):
            is_hinted = self._is_short and wandering.beats(without, _WORTH_A_WORD)
            return replace(found, hinted_wander=wander) if is_hinted else found
        is_slight = (wander.variance <= _MOST_WANDER * self._variances(found.candidate)).all()
        return (
            wandering if is_slight and not self._recurs(wandering) else replace(found, doubted_wander=wander)
        )

    def _recurs(self, found: Account) -> bool:
        """Whether what it calls the sensor's error swings to and fro as a cycle does. Wander cannot."""
        scorer, model = found.scorer, found.candidate.model
        hidden = scorer.filtered(found.candidate).x[:, model.shown :] @ model.full.C[:, model.shown :].T
        for error in hidden[np.unique(scorer.series.steps)].T:
            alike = columns.autocorrelation(error, len(error) // 4)
            swung = np.flatnonzero(alike < -_CYCLIC)
            if swung.size and alike[swung[0] :][: 4 * swung[0]].max(initial=0) > _CYCLIC:
                return True
        return False

    def against(self, truth: Array, found: Account) -> Account:
        """The same account fitted to the truth, and with wander if the truth shows that."""
        scorer = replace(found.scorer, truth=truth)
        self._judge = replace(self._judge, truth=truth)
        best = self._account(Fit(found.candidate, scorer, self._tick, near=True))
        if Feature.WANDER in self._allowed:
            wandering = self._with_wander(found, scorer, self._noise(found.candidate))
            if wandering.beats(best, _WORTH_A_KEY, 0 if best.candidate.wander else 1):
                best = wandering
        return best

    def _account(self, fit: Fit) -> Account:
        return Account(fit.best, fit.scorer, self._merits(fit.best))

    def _merits(self, candidate: Candidate) -> Array:
        self._tick()
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._judge.scores(candidate), nan=-1e100, neginf=-1e100)

    def _best_of(self, candidates: Iterable[Candidate]) -> Candidate:
        return max(candidates, key=lambda each: self._merits(each)[: self._scorer.end].sum())

    def _columns(self, candidate: Candidate) -> list[Array]:
        readings = self._scorer.series.readings.T
        return [
            columns.unwrapped(y[~np.isnan(y)], turn)
            for y, turn in zip(readings, candidate.model.turns, strict=True)
        ]

    def _noise(self, white: Candidate) -> Array:
        """A first guess of each output's white noise, whatever else there is."""
        found = np.array([*map(columns.scatter, self._columns(white))])
        return np.where(found > 0, found, white.model.resolution**2 / 100 + 1e-6 * white.R.diagonal())

    def _variances(self, candidate: Candidate) -> Array:
        return np.array([np.var(np.clip(y, *np.quantile(y, [0.02, 0.98]))) for y in self._columns(candidate)])

    @staticmethod
    def _with_variances(R: Array, variances: Array) -> Array:
        factors = np.sqrt(variances / np.where(R.diagonal() > 0, R.diagonal(), np.inf))
        return np.asarray(R * np.outer(factors, factors))

    def _has_tails(self, white: Candidate) -> bool:
        found = self._judge.forecasts(white, self._judge.filtered(white), self._judge.gap)
        beyond = np.maximum(np.abs(found.errors) - white.model.resolution, 0)
        for size, excess in zip(
            np.abs(found.normalised).T, (beyond / np.sqrt(found.variances)).T, strict=True
        ):
            if (count := (~np.isnan(size)).sum()) > 20:
                far = _FAR * 1.4826 * np.nanmedian(size)
                if (excess > far).sum() > 1 + count / 2000 or np.nanmax(excess) > 1.3 * far:
                    return True
        return False

    def _quieter(self, start: Candidate, powers: Iterable[int]) -> Iterator[Candidate]:
        """With Q at several sizes beside the readings' noise."""
        model = start.model
        moved = (model.C @ (model.A @ model.Q @ model.A.T + model.Q) @ model.C.T).trace()
        even = min(model.full.R.trace() / max(moved, 1e-100), 1e30)
        return (replace(start, Q=start.Q * even * 10.0**power) for power in powers)

    def _with_outliers(self, start: Candidate) -> Account:
        best = self._best_of(self._quieter(replace(start, damps=True), range(-7, 3, 2)))
        for _ in range(2):
            fit = Fit(best, self._scorer.labelled_by(best), self._tick, near=True)
            best = fit.best
        return self._account(fit)

    def _with_jumps(self, start: Candidate, white: Candidate) -> Iterator[Account]:
        """Without wild readings, and then with them if it finds any."""
        model, gap = white.model, self._scorer.gap
        rate = _FIRST_RATE / gap / model.dt
        # At first the jumps are taken to make all the motion that the white fit saw.
        jump = (white.Q.diagonal() * (model.dt if start.arguments.get("continuous") else 1)) / (
            rate * model.dt
        )
        gains = (model.C**2).sum(axis=0)
        jump += 100 * start.R.trace() / np.where(gains > 0, gains, np.inf)
        best = self._best_of(self._quieter(replace(start, rate=rate, jump=jump, damps=True), range(-9, 1, 2)))
        for _ in range(_ROUNDS):
            scorer = self._scorer.labelled_by(best)
            assert scorer.labels is not None
            if not 0.5 < scorer.labels.jumps.sum() < _MOST_RATE * len(scorer.series) / gap:
                return
            fit = Fit(with_rates(scorer, best), scorer, self._tick, near=True)
            best = fit.best
        if not self._jumps_last(scorer, best):
            return
        if best.outliers:
            sound = replace(best, outliers=None)
            yield Account(sound, self._scorer.labelled_by(sound), self._merits(sound))
        if not best.outliers or Feature.OUTLIERS in self._allowed:
            yield self._account(fit)

    def _jumps_last(self, scorer: Scorer, candidate: Candidate) -> bool:
        """Whether later readings are foretold much better from just after its jumps than from just before.

        A spell of noise can be explained as jumps too, but those go out and come back. A jump of a rate
        takes a few readings to show, so "after" leaves those out.
        """
        assert scorer.labels is not None
        block, steps = scorer.filtered(candidate), len(scorer.series)
        ahead, span = self._judge.ahead[:3][-1], AHEAD[1] * scorer.gap
        misses = np.full((2, steps), np.nan)
        for miss, reach in zip(misses, (ahead, ahead + 2 * span), strict=True):
            found = scorer.forecasts(candidate, block, reach)
            sizes = np.abs(found.errors) / np.sqrt(candidate.model.full.R.diagonal() + 1e-200)
            miss[scorer.series.steps[found.rows]] = np.nansum(sizes, axis=1)
        jumped = np.pad(np.convolve(scorer.labels.jumps, np.ones(span)), (ahead + span, 0))[:steps]
        after, before = np.nansum(misses * np.where(np.isnan(misses[1]), np.nan, jumped), axis=1)
        return bool(after <= _LASTING * before)

    def _with_wander(self, found: Account, scorer: Scorer, noise: Array) -> Account:
        base, step = found.candidate, self._scorer.gap * found.candidate.model.dt
        R, times = self._with_variances(base.R, noise / 2), np.full(len(noise), AHEAD[1] * step)
        starts = [
            replace(base, Q=base.Q * 10.0**-power, R=R, wander=Wander(noise * size, times * np.sqrt(size)))
            for power in (0, 2, 4)
            for size in (1, 10)
        ]
        best = max(starts, key=lambda each: replace(scorer, labels=None).scores(each).sum())
        for _ in range(2 if best.has_tails else 1):
            fit = Fit(best, scorer.labelled_by(best), self._tick, near=True)
            best = fit.best
        return self._account(fit)


def with_rates(scorer: Scorer, candidate: Candidate, *, as_key: bool = False) -> Candidate:
    """The candidate with as many jumps and outliers as the labels have, in place of damping.

    One that has no jumps is left as it is, unless `as_key` asks for its damping as the key `outliers`.
    """
    if scorer.labels is None or (candidate.jump is None and not as_key):
        return candidate
    chance = np.clip(scorer.labels.jumps.mean(), 1 / len(scorer.series), _MOST_RATE / scorer.gap)
    outliers = _outliers_in(scorer, candidate)
    return replace(candidate, rate=float(chance / candidate.model.dt), outliers=outliers, damps=False)


def _outliers_in(scorer: Scorer, candidate: Candidate) -> Outliers | None:
    """The chance and the size of those that the scorer's labels have."""
    assert scorer.labels is not None
    wild = scorer.labels.wild
    if not wild.any():
        return None
    found = scorer.forecasts(candidate, scorer.filtered(candidate), scorer.gap)
    squares, counts = np.where(wild[found.rows], found.errors**2, 0), wild[found.rows].sum(axis=0)
    chances = np.minimum(counts / (~np.isnan(scorer.series.readings)).sum(axis=0), 0.5)
    return (
        Outliers(chances, np.minimum(squares.sum(axis=0) / np.maximum(counts, 1), 1e100))
        if counts.any()
        else None
    )
