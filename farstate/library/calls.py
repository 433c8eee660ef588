"""`farstate.design`, `fit` and `compare`. Each loads only what it uses, and gives what `--json` does."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from runtime.errors import RunError

if TYPE_CHECKING:
    from channel_emulator.fitting.results import LinkFit
    from farstate.experiments.results import Comparison
    from farstate.prediction.results import Design
    from farstate.scenario.document import Source

_LOG = logging.getLogger("farstate")


def design(scenario: Source, *, progress: Callable[[float], None] | None = None) -> Design:
    """Stability, gains and predicted error, without a run. `progress` is given the share that is done."""
    from farstate.prediction.design import design
    from farstate.scenario.scenario import load_scenario

    loaded = load_scenario(scenario)
    for doubt in loaded.doubts():
        _LOG.warning(doubt)
    return design(loaded, progress)


def fit(
    path: str | os.PathLike[str], *, column: str | None = None, unit: str | None = None, scale: float = 1.0
) -> LinkFit:
    """A link model for the output of ping, a table of delays or sequence numbers, or a recording.

    Its "channel" can go straight into a scenario, as `{"channel": {"data": found["channel"]}}`.
    """
    from channel_emulator.fitting.fit import fit
    from channel_emulator.trace import Trace
    from runtime.settings.section import validate

    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    return fit(validate(Trace, {"path": name, "column": column, "unit": unit, "scale": scale}))


def compare(
    experiment: Source,
    *,
    runs: int | None = None,
    steps: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    live: bool = False,
    out: str | os.PathLike[str] | None = None,
) -> Comparison:
    """Run each variant of an experiment many times. The keywords are the options of `farstate compare`.

    If any run fails, the RunError has the whole result in `.result`.
    """
    from farstate.experiments.comparing import Comparing

    folder = None if out is None else Path(out)
    job = Comparing(
        experiment, runs=runs, steps=steps, seed=seed, workers=workers, cluster=cluster, live=live, out=folder
    )
    result = job.carry_out(_LOG.info)
    assert result is not None
    if folder:
        from farstate.reports.compare_view import compare_view
        from farstate.reports.files import write_comparison

        _LOG.info(write_comparison(folder, compare_view(result, job.plan.labels), result, job.plan.labels))
    if failures := job.failures():
        raise RunError("; ".join(failures), result)
    return result
