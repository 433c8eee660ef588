"""`farstate.margin`, which the command shares."""

import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from farstate.margins.results import Margins
from farstate.scenario.document import Source


def margin(
    scenario: Source,
    *,
    vary: str | Sequence[str] = (),
    link: str | Sequence[str] = (),
    runs: int = 20,
    steps: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    out: str | os.PathLike[str] | None = None,
    controller: Callable[..., object] | None = None,
    plant: Callable[..., object] | None = None,
    progress: Callable[[], None] | None = None,
) -> Margins:
    """The most delay, jitter, loss and outage that the scenario's expectations survive.

    The keywords are the options of `farstate margin`, and the factories that `run` takes. `progress` is
    called after each run.
    """
    from farstate.margins.finding import Finding
    from farstate.scenario.objects import as_uses
    from farstate.scenario.scenario import load_scenario
    from runtime.files.folder import make_folder

    loaded = load_scenario(scenario, steps=steps, seed=seed, uses=as_uses(controller, plant, by_name=True))
    job = Finding(loaded, _listed(vary), _listed(link), runs, thorough=out is not None)
    if out is not None:
        make_folder(Path(out))
    result = job.carry_out(workers, progress or (lambda: None))
    if out is not None:
        from farstate.margins.failing import write_failures
        from farstate.reports.files import write_margins
        from farstate.reports.margin_view import margin_view

        write_failures(Path(out), job)
        logging.getLogger("farstate").info(write_margins(Path(out), margin_view(result), result))
    return result


def _listed(names: str | Sequence[str]) -> list[str]:
    return [
        name.strip() for each in ([names] if isinstance(names, str) else names) for name in each.split(",")
    ]
