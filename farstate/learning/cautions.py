"""What `learn` has assumed, what it could not tell, and whether it stands behind its result."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from estimator_node.estimators.buffered import KalmanEstimator
from estimator_node.health import Health
from estimator_node.noise_check import LEARN, UNLESS
from farstate.learning import columns
from farstate.learning.candidate import Candidate
from farstate.learning.choosing import Account
from farstate.learning.judging import FAR_TOO_NARROW, NARROW, Share, held
from farstate.learning.results import Interval, Judgement, TruthJudgement
from farstate.learning.scores import AHEAD, Scorer
from runtime.arrays import Array
from runtime.errors import InputError
from runtime.estimation.series import Block, Series

_FEWEST, _FEW = 8, 50  # readings of an output
_MOSTLY = 0.4
_FAR, _PATTERNED = 4.0, 0.25  # deviations; and an autocorrelation
_SPELL = 3  # readings


class Cautions:
    def __init__(self) -> None:
        self.notes: list[str] = []
        self.usable = True

    def note(self, text: str, *, usable: bool = True) -> None:
        self.notes.append(text)
        self.usable &= usable

    def count(self, outputs: Sequence[str], series: Series) -> None:
        for name, count in zip(outputs, (~np.isnan(series.readings)).sum(axis=0), strict=True):
            if count < _FEWEST:
                raise InputError(
                    f"{count} readings of {name} are too few to learn from; expected at least {_FEWEST}"
                )
            if count < _FEW:
                self.note(f"{count} readings of {name} are too few to determine much", usable=False)

    def look_at(self, name: str, values: Array, resolution: float) -> None:
        if values.min() == values.max():
            self.note(
                f"{name} never changes, so the log shows neither its noise nor how it moves; check its "
                "resolution",
                usable=False,
            )
        elif (share := columns.repeats(values, resolution)) > _MOSTLY:
            self.note(
                f"{share:.0%} of the readings of {name} repeat the one before exactly, which noise does not "
                "do. If the log is faster than the sensor, its band is far too narrow; keep only the rows "
                "with a new reading",
                usable=False,
            )
        elif not resolution and (run := columns.frozen(values)):
            value, length = run
            cause = (
                "at the end of its range, or has dropped out"
                if value in (values.min(), values.max())
                else "stuck"
            )
            self.note(
                f"{name} reads exactly {value:.6g} for {length:,} rows on end, which its noise cannot do. "
                f"If the sensor is {cause} there, the estimates of those rows are wrong; [sensor] missing "
                "or valid leaves a value out"
            )

    def about_innovations(self, scorer: Scorer, learnt: Candidate, intervals: Sequence[Interval]) -> None:
        found = scorer.forecasts(learnt, scorer.filtered(learnt), 1).normalised
        unsure = {each["name"] for each in intervals if not each["low"]}
        for name, column, step in zip(learnt.model.outputs, found.T, learnt.model.resolution, strict=True):
            z = column[np.abs(column) < _FAR]
            worst = np.abs(columns.autocorrelation(z, AHEAD[-1])).max() if len(z) > _FEW and not step else 0
            if worst > max(_PATTERNED, 4 / np.sqrt(len(z) + 1)):
                self.note(
                    f"the model misses a pattern in {name}, such as a cycle: its errors have an "
                    f"autocorrelation of {worst:.2f}. So the intervals and the band may be far too narrow; "
                    "--order fits a model that can oscillate",
                    usable=f"R of {name}" not in unsure or learnt.wander is not None,
                )

    def about_position(self) -> None:
        self.note(
            "a satellite fix errs by metres for minutes on end, which its own readings cannot show, so the "
            "band is likely too narrow; allow for that as in wander = { variance = 9, time = 300 }"
        )

    def about_inputs(self, inputs: Sequence[str], series: Series) -> None:
        for name, column in zip(inputs, series.inputs.T, strict=True):
            if not np.ptp(column):
                self.note(f"the input {name} never changes, so the log cannot show its effect")

    def about_intervals(self, intervals: Sequence[Interval]) -> None:
        for each in intervals:
            if each["high"] is None:
                self.note(f"the log says nothing of {each['name']}", usable=False)
            elif not each["low"]:
                self.note(f"{each['name']} cannot be told from zero; it is at most {each['high']:.3g}")

    def about_parts(self, accounts: Sequence[Account], *, has_truth: bool) -> None:
        if has_truth:
            return
        for account in accounts:
            model, wander = account.candidate.model, account.candidate.wander
            if doubted := account.doubted_wander:
                self.note(
                    f"{', '.join(model.outputs)} keeps coming back to its usual course, within about "
                    f"{doubted.time.max():.3g} s. That is taken for the quantity's own motion. If it is the "
                    "sensor's error, the band is too narrow, and the error has a variance of "
                    f"{doubted.variance.max():.3g}; --truth can tell"
                )
            if hinted := account.hinted_wander:
                self.note(
                    f"the log is too short to tell whether the error of {', '.join(model.outputs)} lasts "
                    "from one reading to the next. If it does, the band is too narrow, and the error has a "
                    f"variance near {hinted.variance.max():.3g}"
                )
            longest = 0.99 * AHEAD[-1] * account.scorer.gap * model.dt
            for row in np.flatnonzero((wander.time > longest) & (wander.variance > 0)) if wander else ():
                self.note(
                    f"the error of {model.outputs[row]} lasts longer than readings alone can show, so its "
                    "band may be too narrow; --truth can tell"
                )

    def about_spells(self, account: Account) -> None:
        for name, lengths in zip(account.candidate.model.outputs, account.spells(), strict=False):
            if (spells := lengths[lengths >= _SPELL]).sum() > lengths.sum() / 2:
                self.note(
                    f"{name} strays for up to {spells.max()} readings in a row and comes back. That is "
                    "taken for the sensor's error, and left out. If such pulses are real, use --noise white"
                )

    def about_judgement(
        self,
        verdict: Judgement | None,
        covered: Mapping[int, Share],
        truth: TruthJudgement | None,
        *,
        is_rounded: bool,
    ) -> None:
        if verdict is None:
            self.note("the log is too short to keep a part to judge by", usable=False)
            return
        if verdict["better_than_before"] is False:
            self.note("on the end of the log, the new values are no better than the scenario's own")
        if not (verdict["better_than_last_reading"] or is_rounded):  # rounded readings do mostly repeat
            self.note(
                "on the end of the log, the model foretells readings no better than repeating the last one "
                "does"
            )
        ahead, share = min(covered.items(), key=lambda item: item[1].at_most)
        if share.at_most < NARROW:
            self.note(
                f"the band will be too narrow: on the end of the log it {held(share, ahead)}",
                usable=share.at_most >= FAR_TOO_NARROW,
            )
        if truth and truth["inside"] < NARROW - 0.05:
            self.note(
                "the band will be too narrow: on the end of the log it held the truth "
                f"{truth['inside']:.0%} of the time",
                usable=truth["inside"] >= FAR_TOO_NARROW,
            )

    def as_filter_would(self, scorer: Scorer, candidate: Candidate, block: Block, name: str) -> None:
        """Any warning about Q or R that the filter gives on this very log."""
        for first, end in pairwise([0, *scorer.series.breaks, len(scorer.series)]):
            totals = block.totals[first:end] - (block.totals[first - 1] if first else 0)
            health = Health({name: KalmanEstimator(candidate.model)}, judges_noise=True)
            for notice in health.check_block(0, {name: totals}):
                finding = notice.text.replace(f". {LEARN}", "").removesuffix(UNLESS)
                self.note(f"{finding}. No one value suits the whole log, so `filter` will warn of this too")
                return
