"""The rows of an experiment's result: measurement beside theory."""

import platform
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

from farstate import __version__
from farstate.assembly.conditions import conditions_of
from farstate.assembly.nodes import check_nodes
from farstate.experiments.choosing import choose
from farstate.experiments.plan import Case, Experiment
from farstate.experiments.results import Choosing, Comparison, Row, SensorResult
from farstate.experiments.tally import METRICS, Tally, interval
from farstate.experiments.trial import bounds_of
from farstate.prediction.forecast import Forecast
from farstate.prediction.results import ControlVerdict, Verdict
from farstate.prediction.simulation import Effort
from farstate.prediction.stability import Setting
from farstate.prediction.theories import theory_for
from farstate.prediction.verdicts import prediction, verdicts
from farstate.scoring.expectations import Expectations
from runtime.errors import InputError


class Theory(NamedTuple):
    """Of one case, by estimator."""

    verdicts: dict[str, Verdict]
    control: ControlVerdict | None
    within_bound: dict[str, tuple[float, float]]


_NO_VERDICT: Verdict = {  # for the one row of a case that has no estimator
    "kind": "",
    "max_delay": 0,
    **prediction(Forecast(None)),
    "predicted_mse_error": None,
    "method": None,
    "bound_mse": None,
    "predicted_by_state": None,
    "advice": "",
    "assumes": [],
}
_SECONDS_A_CASE = 1.5
_DOMINANT = 0.2  # of all the error, from one run among many
_MANY_RUNS = 30
_CONGESTION_CONTROL = Path("/proc/sys/net/ipv4/tcp_congestion_control")


def theory_of(case: Case, runs: int, warm_up: int = 0, *, simulate: bool = True) -> Theory:
    """It also builds the nodes, so that a mistake in any case is told before the first run."""
    scenario = case.scenario
    try:
        check_nodes(scenario)
        Expectations(scenario)
        effort = Effort(_SECONDS_A_CASE, runs * (scenario.steps or 0) // 2, warm_up=warm_up)
        if scenario.is_bare:
            return Theory({"": _NO_VERDICT}, None, {})
        found = verdicts(scenario, effort if simulate else None)
        theory = Theory(found.estimators, found.control, {})
    except InputError as error:
        raise InputError(f"{case.label}: {str(error).removeprefix(f'{scenario.path}: ')}") from None
    for name in bounds_of(scenario) if Setting(scenario).is_plain else ():
        details = theory_for(scenario.estimators[name]).details(conditions_of(scenario))
        if chance := details.get("probability_for_bound"):
            theory.within_bound[name] = float(chance["low"]), float(chance["high"])
    return theory


def results(
    experiment: Experiment, tallies: Sequence[Tally], theories: Sequence[Theory], live: bool, reused: int = 0
) -> Comparison:
    cases, rows = experiment.cases, []
    for case, tally, theory in zip(cases, tallies, theories, strict=True):
        first = next(index for index, other in enumerate(cases) if other.shared is case.shared)
        rows += [
            _row(case, name, tally, theory, cases[first], tallies[first], experiment)
            for name in theory.verdicts
        ]
    notes = [*_notes(cases)]
    if reused:
        notes.append(f"{reused:,} runs were reused from an earlier call")
    return {
        "title": experiment.title,
        "version": __version__,
        "runs": experiment.runs,
        "reused_runs": reused,
        "warm_up": experiment.warm_up,
        "seed": cases[0].scenario.settings.seed,
        "live": live,
        "score": experiment.score,
        "notes": notes,
        "links": experiment.links,
        "results": rows,
        "choose": cast(Choosing, experiment.choose.model_dump()) if experiment.choose else None,
        "choice": choose(rows, experiment.choose) if experiment.choose else None,
    }


def _row(
    case: Case, name: str, tally: Tally, theory: Theory, first: Case, baseline: Tally, experiment: Experiment
) -> Row:
    own, verdict = tally.each("mse", name), theory.verdicts[name]
    mse, low, high = interval(own)
    names = list(first.scenario.estimators) or [""]
    rival = name if name in names and case is not first else names[0]
    is_baseline, other = case is first and name == rival, baseline.each("mse", rival)
    cost, scored = interval(tally.each("cost")), own
    if experiment.score == "cost":
        is_baseline, scored, other = case is first, tally.each("cost"), baseline.each("cost")
    difference = interval(None if is_baseline or scored is None or other is None else scored - other)
    late = tally.each("late_ticks")
    passed = (
        tally.passed()
        if any(not check.is_of_a_margin for check in case.scenario.settings.expect)
        else (None, None, None)
    )

    notes = []
    if verdict["stable"] is False:
        notes.append(verdict["advice"])
    if theory.control and theory.control["stable"] is False:
        notes.append(f"the controller is {theory.control['advice']}")
    if own is not None and len(own) >= _MANY_RUNS and own.max() > _DOMINANT * own.sum():
        notes.append("one run gave over a fifth of all the error, so the interval is not to be trusted")
    row: Row = {
        "variant": case.variant,
        "estimator": name,
        "sweep": case.sweep,
        "mse": mse,
        "mse_low": low and max(low, 0.0),
        "mse_high": high,
        "baseline": None if is_baseline else {"variant": first.variant, "estimator": rival},
        "difference": difference[0],
        "difference_low": difference[1],
        "difference_high": difference[2],
        "rms_by_state": tally.rms_by_state(name),
        "error_p99": tally.error_quantile(name, 0.99),
        "predicted_mse": verdict["predicted_mse"] if case.scenario.simulated else None,
        "predicted_is_bound": verdict["predicted_is_bound"] and case.scenario.simulated,
        "predicted_mse_error": verdict["predicted_mse_error"] if case.scenario.simulated else None,
        "method": verdict["method"] if case.scenario.simulated else None,
        "stable": verdict["stable"],
        "assumes": verdict["assumes"],
        "mean_trace": tally.mean("mean_trace", name),
        "nees": tally.mean("nees", name),
        "age": tally.mean("age", name),
        "peak_age": tally.mean("peak_age", name),
        "energy": tally.mean("energy"),
        "sensors": {
            each.name: cast(
                SensorResult,
                {key: tally.mean(key, (name, each.name)) for key in SensorResult.__annotations__},
            )
            for each in case.scenario.sensors
        },
        "packets_per_second": tally.mean("packets_per_second"),
        "bytes_per_second": tally.mean("bytes_per_second"),
        "late_ticks": None if late is None else int(late.sum()),
        "cost": cost[0],
        "cost_low": cost[1] and max(cost[1], 0.0),
        "cost_high": cost[2],
        "predicted_cost_error": theory.control["predicted_cost_error"] if theory.control else None,
        "predicted_cost": theory.control["predicted_cost"] if theory.control else None,
        "loop_stable": theory.control["stable"] if theory.control else None,
        "passed": passed[0],
        "passed_low": passed[1],
        "passed_high": passed[2],
        "metrics": {
            key: {"mean": mean, "low": least, "high": most}
            for key in experiment.metrics
            for mean, least, most in [interval(tally.each(key, METRICS))]
        },
        "failed_runs": len(tally.failures),
        "failure": tally.failures[min(tally.failures)] if tally.failures else None,
        "notes": notes,
    }
    if name in theory.within_bound:
        within = interval(tally.each("within_bound", name))
        row["within_bound"], row["within_bound_low"], row["within_bound_high"] = within
        row["predicted_within_low"], row["predicted_within_high"] = theory.within_bound[name]
    return row


def _notes(cases: Sequence[Case]) -> Iterator[str]:
    mqtt = [case.scenario for case in cases if case.scenario.settings.transport.kind == "mqtt"]
    if not all(scenario.at_ip_level for scenario in mqtt):
        yield (
            "MQTT messages are dropped whole here, and their bytes are the least that they could be; "
            'channel.level = "ip" shows what TCP really does'
        )
    if any(scenario.at_ip_level for scenario in mqtt) and _CONGESTION_CONTROL.exists():
        kernel = ".".join(platform.release().split(".")[:2])
        control = _CONGESTION_CONTROL.read_text().strip()
        yield f"TCP is that of Linux {kernel}, with {control} congestion control"
