"""Getting every run of an experiment done, once."""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from dataclasses import replace

from farstate.experiments.fingerprint import fingerprint, python_of
from farstate.experiments.journal import Journal
from farstate.experiments.plan import Experiment
from farstate.experiments.repeating import repeats
from farstate.experiments.results import Failure, Outcome
from farstate.experiments.tally import Tally
from farstate.experiments.trial import Batch
from farstate.experiments.workers import Workers
from runtime.errors import InputError, RunError, located

_STEPS_IN_A_BATCH = 3000


class Schedule:
    def __init__(self, experiment: Experiment, *, live: bool) -> None:
        self.tallies = [Tally() for _ in experiment.cases]
        self.total = len(experiment.cases) * experiment.runs
        self._experiment, self._live = experiment, live
        self._journal: Journal | None = None
        self._names = [fingerprint(case.scenario, experiment.warm_up, live=live) for case in experiment.cases]
        self.python = [
            [*python_of(case.scenario), *map(str, experiment.metrics.values())] for case in experiment.cases
        ]
        """By case. The runs of one that has any are neither kept nor taken up."""
        self.is_repeatable = True
        self._witnesses: dict[int, tuple[Batch, Outcome]] = {}
        """A run of each case that has the user's code, to make again at the end."""

    def resume(self, journal: Journal) -> None:
        """Take up the runs that it holds, and add the others to it as they end."""
        self._journal = journal
        places: dict[str, list[Tally]] = {}
        for name, tally, python in zip(self._names, self.tallies, self.python, strict=True):
            if not python:
                places.setdefault(name, []).append(tally)
        for name, run, result in journal.earlier():
            for tally in places.get(name, ()):
                if 0 <= run < self._experiment.runs:
                    tally.add(run, result)

    @property
    def done(self) -> int:
        return sum(len(tally.runs) for tally in self.tallies)

    def carry_out(self, workers: Workers, show: Callable[[int], None], stopped: Callable[[], bool]) -> None:
        self._carry_out(self._batches(), workers, show, stopped)
        again = (batch for batch, _ in [*self._witnesses.values()])
        self._carry_out(again, workers, show, stopped)

    def _carry_out(
        self,
        batches: Iterator[Batch],
        workers: Workers,
        show: Callable[[int], None],
        stopped: Callable[[], bool],
    ) -> None:
        pending: dict[Future[list[Outcome]], Batch] = {}
        try:
            while not stopped():
                show(self.done)
                workers.look()
                for batch in itertools.islice(batches, workers.appetite - len(pending)):
                    pending[workers.executor.submit(workers.work, batch)] = batch
                if not pending:
                    return
                for future in wait(pending, 0.1, FIRST_COMPLETED).done:
                    self._take(pending.pop(future), future)
        except (BrokenExecutor, CancelledError):
            if not stopped():
                raise RunError("a worker or its cluster died") from None

    def _take(self, batch: Batch, future: Future[list[Outcome]]) -> None:
        with located(self._experiment.cases[batch.case].label):
            try:
                results = future.result()
            except (InputError, RunError, BrokenExecutor, CancelledError):
                raise
            except Exception as error:
                if type(error).__module__.startswith("distributed") or isinstance(error, ImportError):
                    raise RunError(f"a worker failed, and may lack farstate: {error}") from None
                raise
        if self.python[batch.case] and not self._live:
            witness, first = self._witnesses.setdefault(
                batch.case, (replace(batch, runs=batch.runs[:1]), results[0])
            )
            if batch is witness:
                self.is_repeatable &= repeats(_figures(first), _figures(results[0]))
                return
        for run, result in zip(batch.runs, results, strict=True):
            self.tallies[batch.case].add(run, result)
            if self._journal and not isinstance(result, Failure) and not self.python[batch.case]:
                self._journal.add(batch.fingerprint, run, result)

    def _batches(self) -> Iterator[Batch]:
        """Live cases take turns, so that a busy spell on the machine does not fall on one of them."""
        each = [self._batches_of(index) for index in range(len(self.tallies))]
        ordered = itertools.chain.from_iterable(itertools.zip_longest(*each) if self._live else each)
        return filter(None, ordered)

    def _batches_of(self, index: int) -> Iterator[Batch]:
        experiment, scenario = self._experiment, self._experiment.cases[index].scenario
        size = 1 if self._live else math.ceil(_STEPS_IN_A_BATCH / (scenario.steps or 1))
        wanted = [run for run in range(experiment.runs) if run not in self.tallies[index].runs]
        for first in range(0, len(wanted), size):
            yield Batch(
                index,
                scenario.recipe,
                self._names[index],
                experiment.warm_up,
                wanted[first : first + size],
                experiment.metrics,
            )


def _figures(outcome: Outcome) -> list[float | None]:
    return [] if isinstance(outcome, Failure) else outcome.get("course", [])
