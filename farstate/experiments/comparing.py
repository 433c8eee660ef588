"""An experiment, from its file to its result."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from farstate.experiments import workers as pools
from farstate.experiments.journal import Journal
from farstate.experiments.plan import load_experiment
from farstate.experiments.repeating import UNREPEATABLE
from farstate.experiments.results import Comparison
from farstate.experiments.rows import results, theory_of
from farstate.experiments.schedule import Schedule
from farstate.scenario.document import Source
from runtime.arrays import whole
from runtime.errors import InputError, located
from runtime.files.folder import make_folder


class Comparing:
    """Making one checks every case, so that a mistake is told before the first run."""

    def __init__(
        self,
        experiment: Source,
        *,
        runs: int | None,
        steps: int | None,
        seed: int | None,
        workers: int | None,
        cluster: str | None,
        live: bool,
        out: Path | None,
        ip: bool = False,
        predict: bool = True,
    ) -> None:
        given = {"steps": steps, "seed": seed, "channel.level": "ip" if ip else None}
        overrides = {key: value for key, value in given.items() if value is not None}
        self.plan = plan = load_experiment(experiment, runs=runs, overrides=overrides)
        self._live = live or any(case.scenario.at_ip_level for case in plan.cases)
        self._workers = None if workers is None else whole("workers", workers, 1, 1024)
        self._cluster, self._out = cluster, out
        if cluster and (self._live or workers):
            raise InputError(
                "--cluster has its own workers and the virtual clock; leave out --workers, --live and --ip"
            )
        with located(plan.path):
            self._theories = [
                theory_of(case, plan.runs, plan.warm_up, simulate=predict) for case in plan.cases
            ]
            if cluster or self._live:
                for case in plan.cases:
                    case.scenario.check_portable()
        self.schedule = Schedule(plan, live=self._live)

    def carry_out(
        self,
        say: Callable[[str], None],
        show: Callable[[int], None] = lambda _: None,
        stopped: Callable[[], bool] = lambda: False,
    ) -> Comparison | None:
        """`show` is given the number of runs done. None if it was `stopped`."""
        schedule, journal = self.schedule, None
        with contextlib.ExitStack() as stack:
            if self._out:
                make_folder(self._out)
                journal = stack.enter_context(contextlib.closing(Journal(self._out)))
                schedule.resume(journal)
                if code := [name for each in schedule.python for name in each]:
                    say(
                        f"Runs that use {code[0]} are not kept to resume from, since such code may change "
                        "unseen."
                    )
            if reused := schedule.done:
                say(f"{reused:,} of {schedule.total:,} runs are already in {self._out}.")
            if schedule.done < schedule.total:
                schedule.carry_out(stack.enter_context(self._pool(say)), show, stopped)
        return None if stopped() else results(self.plan, schedule.tallies, self._theories, self._live, reused)

    def warnings(self) -> list[str]:
        return [] if self.schedule.is_repeatable else [f"these figures may be wrong: {UNREPEATABLE}"]

    def failures(self) -> list[str]:
        return [
            f"{case.label}: {len(tally.failures):,} runs failed: {tally.failures[min(tally.failures)]}"
            for case, tally in zip(self.plan.cases, self.schedule.tallies, strict=True)
            if tally.failures
        ]

    def _pool(self, say: Callable[[str], None]) -> contextlib.AbstractContextManager[pools.Workers]:
        if self._cluster:
            return pools.cluster(self._cluster, say)
        if self._live:
            return pools.live(self._workers or 1)
        if any(case.scenario.registered_kinds for case in self.plan.cases):
            return pools.this_process()
        return pools.processes(self._workers or pools.cores())
