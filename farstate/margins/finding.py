"""From a scenario to its margins."""

import functools
import pickle
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv

from estimator_node.control.reference import Reference
from farstate.assembly.nodes import check_nodes
from farstate.experiments import workers as pools
from farstate.experiments.repeating import UNREPEATABLE, repeats
from farstate.margins.results import Level, Margin, Margins
from farstate.margins.search import Edge, Search, Searcher, levels_of, starts_of
from farstate.margins.trial import AS_IT_IS, Bench, Trial, Verdict, run_elsewhere
from farstate.scenario.expect import FAULTS
from farstate.scenario.scenario import Scenario
from farstate.scoring.expectations import Expectations
from farstate.scoring.results import Outcome
from runtime import limits
from runtime.arrays import whole
from runtime.core import CONTROL, DATA
from runtime.devices.places import Factory, Udp
from runtime.errors import InputError, RunError, located, suggest
from runtime.settings.section import one_or_many

_REPEATED = 4  # runs with each fault, that are made again at the end
_UNLUCKY = 0.1  # the share of the runs that may fail with no fault added


class Finding:
    """Making one checks everything, so that a mistake is told before the first run.

    If it is `thorough`, it goes on past each margin, for a figure. The margins are the same.
    """

    def __init__(
        self, scenario: Scenario, vary: Sequence[str], links: Sequence[str], runs: int, *, thorough: bool
    ) -> None:
        self.scenario, self._thorough = scenario, thorough
        self.links = tuple(dict.fromkeys(links)) or ((DATA, CONTROL) if scenario.control else (DATA,))
        self._faults, self._runs = [*dict.fromkeys(vary)] or [*FAULTS], whole("runs", runs, 1, limits.CASES)
        self._requirements = [check for check in scenario.settings.expect if check.is_of_a_margin]
        self._faults = [*dict.fromkeys([*self._faults, *(check.fault for check in self._requirements)])]
        self._checks = [check for check in scenario.settings.expect if not check.is_of_a_margin]
        for fault in self._faults:
            if fault not in FAULTS:
                raise InputError(f"vary: there is no fault {fault!r}; {suggest(fault, FAULTS)}")
        with located(scenario.path):
            self._steps = self._checked_steps()
        check_nodes(scenario)
        self._verdicts: dict[Trial, Verdict] = {}
        self._searcher = Searcher(self._verdicts, range(self._runs), self._strain)
        self._unlucky: list[int] = []
        self._earliest: dict[str, list[Trial]] = {}  # by fault
        self.edges: dict[str, Edge] = {}
        """By fault, once it is found."""

    def carry_out(self, workers: int | None, tick: Callable[[], None]) -> Margins:
        """`tick` is called after each run."""
        scenario, count = (
            self.scenario,
            pools.cores() if workers is None else whole("workers", workers, 1, 1024),
        )
        is_local = (
            count == 1
            or scenario.registered_kinds
            or any(isinstance(use, Factory) for use in scenario.own_code)
        )
        with pools.this_process() if is_local else pools.processes(count) as pool:
            work: Callable[[Trial], Verdict] = (
                Bench(scenario, self.links).run
                if is_local
                else functools.partial(run_elsewhere, pickle.dumps(scenario.recipe), self.links)
            )

            def submit(trial: Trial) -> Future[Verdict]:
                if len(some := self._earliest.setdefault(trial.fault, [])) < _REPEATED and trial not in some:
                    some.append(trial)
                return pool.executor.submit(work, trial)

            self._drive([self._as_it_is()], submit, tick)
            self._drive([self._again()], submit, tick)
            if not self.edges:
                self._drive([*map(self._search, reversed(self._faults))], submit, tick)
                self._drive([self._again()], submit, tick)
        margins = {fault: self._margin(fault) for fault in self._faults}
        required = [*self._required(margins)]
        return {
            "scenario": scenario.path.name,
            "links": [*self.links],
            "runs": self._runs,
            "seed": scenario.settings.seed,
            "total_runs": len(self._verdicts),
            "failing_seeds": [scenario.settings.seed + run for run in self._unlucky],
            "least_share": float(betaincinv(good, len(self._unlucky) + 1, 0.05))
            if (good := self._runs - len(self._unlucky))
            else 0.0,
            "margins": margins,
            "expectations": required,
            "passed": all(each["holds"] for each in required)
            and all(each["passes"] is not None for each in margins.values()),
        }

    def _checked_steps(self) -> int:
        scenario = self.scenario
        if not self._checks:
            raise InputError("margin needs an [[expect]] that says what a run must do to pass")
        if (
            scenario.has_devices
            or scenario.at_ip_level
            or any(isinstance(use, Udp) for use in scenario.own_code)
        ):
            raise InputError(
                "margin makes hundreds of runs on the virtual clock, which a real device, a program and "
                "the IP level cannot follow; use Python or an FMU"
            )
        if scenario.steps is None:
            raise InputError("steps: missing; each run needs an end")
        for check in self._requirements:
            reach = (
                scenario.steps // 2 if check.fault == "outage" else levels_of(check.fault, scenario.steps)[-1]
            )
            most = round(reach * (1 if check.fault == "loss" else scenario.model.dt), 9)
            if check.limits[0] > most:
                raise InputError(
                    f"{check.value}: in a run of this length the search goes up to {most:g}, so it cannot "
                    f"show {check.wanted}; ask for less, or raise steps"
                )
        Expectations(scenario)
        events = [
            *one_or_many(scenario.recipe.document.get("event", [])),
            Trial("outage", 1, 0).event(self.links, 1),
        ]
        try:
            Scenario(replace(scenario.recipe, document={**scenario.recipe.document, "event": events}))
        except InputError as error:
            raise InputError(f"link: {str(error).partition('].link: ')[2] or error}") from None
        return scenario.steps

    def _drive(
        self,
        searches: list[Search[None]],
        submit: Callable[[Trial], Future[Verdict]],
        tick: Callable[[], None],
    ) -> None:
        running: dict[Future[Verdict], Trial] = {}
        waiting: dict[Search[None], list[Trial]] = {search: [] for search in searches}
        try:
            while waiting:
                for search in [
                    each for each, trials in waiting.items() if self._verdicts.keys() >= {*trials}
                ]:
                    if (trials := next(search, None)) is None:
                        del waiting[search]
                    else:
                        waiting[search] = trials
                        running |= {
                            submit(trial): trial
                            for trial in dict.fromkeys(trials)
                            if trial not in self._verdicts
                        }
                if not any(self._verdicts.keys() >= {*trials} for trials in waiting.values()):
                    for done in wait(running, return_when=FIRST_COMPLETED).done:
                        self._verdicts[running.pop(done)] = done.result()
                        tick()
        except BrokenExecutor:
            raise RunError("a worker died in the middle of a run, as it does if an FMU crashes") from None
        finally:
            for future in running:
                future.cancel()

    def _as_it_is(self) -> Search[None]:
        """A few runs that fail already, by bad luck, would hide what a fault does to the rest."""
        yield (trials := self._searcher.every_run(AS_IT_IS))
        failed = [trial for trial in trials if not self._verdicts[trial].passes]
        self._unlucky = [trial.run for trial in failed]
        if len(failed) <= self._runs * _UNLUCKY:
            others = [run for run in range(self._runs) if run not in self._unlucky]
            self._searcher = Searcher(self._verdicts, others, self._strain)
        elif broke_off := self._verdicts[failed[0]].broke_off:
            raise RunError(
                f"with no fault added and seed {self.scenario.settings.seed + failed[0].run}, {broke_off}"
            )
        else:
            self.edges = dict.fromkeys(self._faults, Edge(0, failed[0]))

    def _again(self) -> Search[None]:
        """The first few runs with each fault and with none, since only a fault may leave a mark."""
        before = {trial: self._verdicts.pop(trial) for some in self._earliest.values() for trial in some}
        yield [*before]
        for trial, first in before.items():
            both = first, self._verdicts[trial]
            if not repeats(*([*each.effort, *(one["found"] for one in each.outcomes)] for each in both)):
                raise RunError(f"no margin can be found, because {UNREPEATABLE}")

    def _search(self, fault: str) -> Search[None]:
        if fault == "outage":
            is_required = any(check.fault == fault for check in self._requirements)
            starts = starts_of(self._changes(), self._steps, closely=is_required)
            edge = yield from self._searcher.place(starts, self._steps)
            levels = [*range(int(edge.passes) + 1, self._steps, int(edge.passes) // 10 + 1)]
        else:
            unit = 1.0 if fault == "loss" else self.scenario.model.dt
            required = [check.limits[0] / unit for check in self._requirements if check.fault == fault]
            levels = levels_of(fault, self._steps)
            levels += [each for each in required if each > 0 and not np.isclose(levels, each, 1e-12, 0).any()]
            levels.sort()
            edge = yield from self._searcher.climb(fault, levels)
        self.edges[fault] = edge
        if self._thorough and edge.fails:
            yield from self._searcher.beyond(edge.fails, levels)

    def _changes(self) -> list[int]:
        """The steps at which a set point moves, the largest move first; and then those of events."""
        scenario, dt = self.scenario, self.scenario.model.dt
        given = scenario.control.reference if scenario.control else None
        levels = Reference(given, scenario.model).at(0, self._steps)
        moves = np.abs(np.diff(levels, axis=0)) / (np.ptp(levels, axis=0) + 1e-300)
        sizes = moves.max(axis=1, initial=0)
        moved = [step + 1 for step in np.argsort(-sizes, kind="stable").tolist() if sizes[step] > 0.05]
        edges = [
            time for event in scenario.settings.event for time in event.span(dt) if time < self._steps * dt
        ]
        return [*dict.fromkeys([*moved, *(round(time / dt) for time in edges)])]

    def _strain(self, trial: Trial) -> float:
        rooms = [
            [
                min(each["found"] - check.limits[0], check.limits[1] - each["found"])
                for check, each in zip(self._checks, self._verdicts[which].outcomes, strict=True)
                if each["found"] is not None
            ]
            for which in (trial, AS_IT_IS._replace(run=trial.run))
        ]
        return max((1 - left / whole for left, whole in zip(*rooms, strict=True) if whole > 0), default=0.0)

    def _margin(self, fault: str) -> Margin:
        (passes, fails), scenario = self.edges[fault], self.scenario
        unit = 1.0 if fault == "loss" else scenario.model.dt
        own = [trial for trial in self._verdicts if trial.fault in (fault, "")]
        if fault == "outage" and fails:
            own = [trial for trial in own if trial.at == fails.at or not trial.fault]
        if not fails or fails.level:
            own = [trial for trial in own if trial.run not in self._unlucky]
        runs, passed = (
            Counter(t.level for t in own),
            Counter(t.level for t in own if self._verdicts[t].passes),
        )
        margin: Margin = {
            "passes": None if fails and not fails.level else round(passes * unit, 9),
            "fails": round(fails.level * unit, 9) if fails else None,
            "seed": scenario.settings.seed + fails.run if fails else None,
            "failure": _in_words(self._verdicts[fails]) if fails else None,
            "tried": [
                Level(level=round(level * unit, 9), runs=runs[level], passed=passed[level])
                for level in sorted(runs)
            ],
        }
        if fault == "outage":
            margin["at"] = round(fails.at * unit, 9) if fails and fails.level else None
        return margin

    def _required(self, margins: dict[str, Margin]) -> Iterator[Outcome]:
        for check in self._requirements:
            found = 0.0 if self._unlucky else margins[check.fault]["passes"] or 0.0
            holds = not self._unlucky and found >= check.limits[0]
            yield Outcome(name=check.title, holds=holds, found=found, time=None, wanted=check.wanted)


def _in_words(verdict: Verdict) -> str:
    """A run is given up soon after it fails, so its worst value is not told."""
    return verdict.broke_off or "; ".join(each["name"] for each in verdict.outcomes if not each["holds"])
