"""The rows of an experiment's result: measurement beside theory."""

import platform
from collections.abc import Iterator, Sequence
from pathlib import Path

from farstate import __version__
from farstate.assembly import BUILDERS, Start
from farstate.conditions import conditions_of
from farstate.design import verdicts
from farstate.experiments.plan import Case, Experiment
from farstate.experiments.tally import Tally, interval
from farstate.experiments.trial import bounds_of
from runtime.core import Report
from runtime.errors import InputError

Theory = dict[str, Report]
"""By estimator."""

_DOMINANT = 0.2  # of all the error, from one run among many
_MANY_RUNS = 30
_CONGESTION_CONTROL = Path("/proc/sys/net/ipv4/tcp_congestion_control")


def theory_of(case: Case) -> Theory:
    """It also builds the nodes, so that a mistake in any case is told before the first run."""
    scenario = case.scenario
    try:
        for build in BUILDERS.values():
            build(scenario, Start())
        theory = verdicts(scenario)
    except InputError as error:
        raise InputError(f"{case.label}: {str(error).removeprefix(f'{scenario.path}: ')}") from None
    for name in bounds_of(scenario):
        if found := scenario.estimators[name].details(conditions_of(scenario)).get("probability_for_bound"):
            theory[name]["within_bound"] = float(found["low"]), float(found["high"])
    return theory


def results(
    experiment: Experiment, tallies: Sequence[Tally], theories: Sequence[Theory], live: bool
) -> Report:
    cases, rows = experiment.cases, []
    for case, tally, theory in zip(cases, tallies, theories, strict=True):
        first = next(index for index, other in enumerate(cases) if other.shared is case.shared)
        rows += [_row(case, name, tally, theory[name], cases[first], tallies[first]) for name in theory]
    return {
        "title": experiment.title,
        "version": __version__,
        "runs": experiment.runs,
        "warm_up": experiment.warm_up,
        "seed": cases[0].scenario.settings.seed,
        "live": live,
        "notes": list(_notes(cases)),
        "results": rows,
    }


def _row(case: Case, name: str, tally: Tally, theory: Report, first: Case, baseline: Tally) -> Report:
    own = tally.each("mse", name)
    mse, low, high = interval(own)
    names = list(first.scenario.estimators)
    rival = name if name in names and case is not first else names[0]
    is_baseline, other = case is first and name == rival, baseline.each("mse", rival)
    difference = interval(None if is_baseline or own is None or other is None else own - other)
    late = tally.each("late_ticks")

    notes = [theory["advice"]] * (theory["stable"] is False)
    if own is not None and len(own) >= _MANY_RUNS and own.max() > _DOMINANT * own.sum():
        notes.append("one run gave over a fifth of all the error, so the interval is not to be trusted")
    row = {
        "variant": case.variant,
        "estimator": name,
        "sweep": case.sweep,
        "mse": mse,
        "mse_low": low and max(low, 0.0),
        "mse_high": high,
        "baseline": None if is_baseline else {"variant": first.variant, "estimator": rival},
        **dict(zip(("difference", "difference_low", "difference_high"), difference, strict=True)),
        "error_p99": tally.error_quantile(name, 0.99),
        "predicted_mse": theory["predicted_mse"] if case.scenario.simulated else None,
        "predicted_is_bound": theory["predicted_is_bound"] and case.scenario.simulated,
        "stable": theory["stable"],
        "assumes": theory["assumes"],
        **{key: tally.mean(key, name) for key in ("mean_trace", "nees", "age")},
        **{key: tally.mean(key) for key in ("packets_per_second", "bytes_per_second")},
        "late_ticks": None if late is None else int(late.sum()),
        "failed_runs": len(tally.failures),
        "failure": tally.failures[min(tally.failures)] if tally.failures else None,
        "notes": notes,
    }
    if "within_bound" in theory:
        keys = ("within_bound", "within_bound_low", "within_bound_high")
        row |= zip(keys, interval(tally.each("within_bound", name)), strict=True)
        row |= zip(("predicted_within_low", "predicted_within_high"), theory["within_bound"], strict=True)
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
