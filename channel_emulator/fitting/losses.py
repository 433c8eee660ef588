"""A two-state Markov chain for a record of losses, and whether it is enough."""

import numpy as np
from numpy.typing import NDArray

from channel_emulator.fitting.results import LossFigures, PartFit, Table

Flags = NDArray[np.bool_]
_SURPRISE = 0.001  # a model is faulted only for what it would give less often than this


def fit_losses(lost: Flags) -> PartFit[LossFigures]:
    before, after = lost[:-1], lost[1:]
    fail, fail_interval = _chance(after[~before])
    recover, recover_interval = _chance(~after[before])
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
    bursts = edges[1::2] - edges[::2]
    figures: LossFigures = {
        "sent": len(lost),
        "lost": int(lost.sum()),
        "loss": float(lost.mean()),
        "bursts": len(bursts),
        "mean_burst": float(bursts.mean()) if len(bursts) else None,
        "longest_burst": int(bursts.max(initial=0)),
        "fail": fail,
        "fail_interval": fail_interval,
        "recover": recover,
        "recover_interval": recover_interval,
        "bursty": _depends(before, after) < 0.05,
    }
    if not lost.any():
        return PartFit(figures, None, None)
    if not (fail and recover):
        misfit = None if lost.all() else "the losses are one burst at an end, which tells nothing of a rate"
        return PartFit(figures, {"kind": "bernoulli", "p": _rounded(lost.mean())}, misfit)
    setting: Table = {"kind": "markov", "fail": _rounded(fail), "recover": _rounded(recover)}
    return PartFit(figures, setting, _misfit(lost, bursts))


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _chance(outcomes: Flags) -> tuple[float | None, list[float] | None]:
    """With its Clopper-Pearson 95% interval."""
    from scipy.stats import binomtest

    if not len(outcomes):
        return None, None
    interval = binomtest(int(outcomes.sum()), len(outcomes)).proportion_ci()
    return float(outcomes.mean()), [float(interval.low), float(interval.high)]


def _depends(cause: Flags, effect: Flags) -> float:
    """Fisher's p-value against their independence."""
    from scipy.stats import fisher_exact

    return float(fisher_exact(np.bincount(2 * cause + effect, minlength=4).reshape(2, 2)).pvalue)


def _misfit(lost: Flags, bursts: NDArray[np.intp]) -> str | None:
    """In such a chain only the last packet's fate matters, so bursts and the spells between are geometric."""
    longest = int(bursts.max())
    if _longest_burst_chance(len(bursts), int(bursts.sum()), longest) < _SURPRISE:
        return f"a burst of {longest:,} losses is far longer than this chain would give"
    for last in (False, True):
        chosen = lost[1:-1] == last
        if _depends(lost[:-2][chosen], lost[2:][chosen]) < _SURPRISE:
            return "a loss depends on more than the packet before, which two states cannot express"
    blocks = [block for block in np.array_split(np.arange(len(lost) - 1), 8) if len(block)]
    trials = np.array([(~lost[block]).sum() for block in blocks])
    fails = np.array([(~lost[block] & lost[block + 1]).sum() for block in blocks])
    if fails.sum() >= 40 and trials.all():
        from scipy.stats import chisquare

        if chisquare(fails, trials * fails.sum() / trials.sum()).pvalue < _SURPRISE:
            return "the rate of loss changes in the course of the trace"
    return None


def _longest_burst_chance(bursts: int, losses: int, longest: int) -> float:
    """A bound on the chance of so long a burst. Given the counts, all splits of the losses are as likely."""
    beyond = np.arange(1, longest)
    return float(bursts * np.prod((losses - bursts + 1 - beyond) / (losses - beyond)))
