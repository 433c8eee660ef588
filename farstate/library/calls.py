"""`farstate.design`, `fit`, `learn`, `compare` and `export`.

Each loads only what it uses, and gives what `--json` does.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from runtime.errors import InputError, RunError

if TYPE_CHECKING:
    from channel_emulator.fitting.results import LinkFit
    from farstate.experiments.results import Comparison
    from farstate.firmware.exporting import Exported
    from farstate.learning.results import Learnt
    from farstate.prediction.results import Design
    from farstate.scenario.document import Source

_LOG = logging.getLogger("farstate")


def design(
    scenario: Source, *, progress: Callable[[float], None] | None = None, precision: float | None = None
) -> Design:
    """Stability, gains and predicted error, without a run. `progress` is given the share that is done.

    With `precision`, it simulates until each standard error is at most that share of its figure.
    """
    from farstate.prediction.design import design, short_of
    from farstate.scenario.scenario import load_scenario

    loaded = load_scenario(scenario)
    for doubt in loaded.doubts():
        _LOG.warning(doubt)
    found = design(loaded, progress, precision)
    for name in short_of(found, precision) if precision else ():
        _LOG.warning(f"{name}: the limit on simulation came before a precision of {precision:g}")
    return found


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


def learn(
    log: str | os.PathLike[str],
    scenario: Source | None = None,
    *,
    time: str | None = None,
    outputs: Sequence[str] = (),
    inputs: Sequence[str] = (),
    dt: float | str | None = None,
    order: int | None = None,
    where: Mapping[str, str] | None = None,
    noise: Literal["robust", "white"] = "robust",
    out: str | os.PathLike[str] | None = None,
    progress: Callable[[], None] | None = None,
    truth: str | os.PathLike[str] | None = None,
    check: str | os.PathLike[str] | None = None,
) -> Learnt:
    """A scenario that fits a log or a recording. The keywords are the options of `farstate learn`.

    `progress` is called for each trial of a model.
    """
    from farstate.learning.learn import Learning
    from farstate.learning.survey import Hints
    from runtime.files.folder import make_folder

    if noise not in ("robust", "white"):
        raise InputError(f'noise: expected "robust" or "white", found {noise!r}')
    hints = Hints.checked(time, outputs, inputs, dt, order, where)
    if out is not None:
        make_folder(Path(out))
    others = [None if path is None else Path(path) for path in (truth, check)]
    job = Learning(Path(log), scenario, hints, noise == "white", progress or (lambda: None), *others)
    if out is not None:
        from farstate.reports.files import write_learnt

        _LOG.info(write_learnt(Path(out), Path(log).name, job))
    return job.result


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
    predict: bool = True,
) -> Comparison:
    """Run each variant of an experiment many times. The keywords are the options of `farstate compare`.

    If any run fails, the RunError has the whole result in `.result`.
    """
    from farstate.experiments.comparing import Comparing

    folder = None if out is None else Path(out)
    job = Comparing(
        experiment,
        runs=runs,
        steps=steps,
        seed=seed,
        workers=workers,
        cluster=cluster,
        live=live,
        out=folder,
        predict=predict,
    )
    result = job.carry_out(_LOG.info)
    assert result is not None
    if folder:
        from farstate.reports.compare_view import compare_view
        from farstate.reports.files import write_comparison

        _LOG.info(write_comparison(folder, compare_view(result, job.plan.labels), result, job.plan.labels))
    for warning in job.warnings():
        _LOG.warning(warning)
    if failures := job.failures():
        raise RunError("; ".join(failures), result)
    return result


def export(
    scenario: Source,
    out: str | os.PathLike[str],
    *,
    name: str | None = None,
    estimator: str | None = None,
    doubles: bool = False,
    prefix: str = "farstate",
) -> Exported:
    """Write the sensor, and any fixed-gain estimators, as C. The keywords are the command's options."""
    from farstate.firmware.exporting import export
    from farstate.scenario.scenario import load_scenario

    loaded = load_scenario(scenario, only_sensor=name)
    result = export(loaded, Path(out), estimator=estimator, doubles=doubles, prefix=prefix)
    for warning in result["warnings"]:
        _LOG.warning(warning)
    return result
