"""The result of `farstate design`, for people."""

from collections.abc import Iterator, Mapping, Sequence

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.text import Text

from farstate.prediction.results import (
    Axis,
    ControlVerdict,
    Design,
    EstimatorDesign,
    Matrix,
    Method,
    Point,
    curve,
)
from farstate.reports.wording import counted, each_state, figure, spread, table

_STYLES = {True: "green", False: "bold red", None: "yellow"}
_AXES: dict[Axis, str] = {"max_delay": "buffer length", "window": "window"}
_GAINS_SHOWN, _MANY_LATE = 4, 0.2
_WIDEST_MATRIX = 16  # entries; a larger one is left to --json


def design_view(title: str, report: Design) -> Group:
    parts: list[RenderableType] = [Text(title, style="bold"), "", *_setting(report)]
    if control := report["control"]:
        parts += ["", _headline("control", control), _indented(list(_control(control)))]
    for name, entry in report["estimators"].items():
        label = name if name == entry["kind"] else f"{name} ({entry['kind']})"
        parts += ["", _headline(label, entry), _indented(list(_estimator(entry)))]
    if comparisons := [line for entry in report["estimators"].values() for line in _comparisons(entry)]:
        parts += ["", *dict.fromkeys(comparisons)]
    for key, heading in _AXES.items():
        if curves := _curves(report["estimators"], key):
            parts += ["", Text(f"Mean squared error against {heading}", style="bold"), curves]
    return Group(*parts)


def _setting(report: Design) -> Iterator[RenderableType]:
    model, link, critical = report["model"], report["link"], report["critical"]
    radius = model["spectral_radius"]
    growth = "unstable" if radius > 1 else "marginally stable" if radius == 1 else "stable"
    if model["min_window"] is not None:
        sight = f"observable from {counted(model['min_window'], 'sample')}"
    else:
        sight = (
            f"{'unobservable, but detectable' if model['detectable'] else 'undetectable'}: {model['hidden']}"
        )
    yield f"The plant is {growth} (spectral radius {radius:.4g}), and {sight}."

    bursts = f" in bursts (fail {link['fail']:.3g}, recover {link['recover']:.3g})" if link["bursty"] else ""
    delays = link["delay_steps"]
    late = f"; its delay is {counted(delays['p50'], 'step')} at the median and {delays['p99']} at p99"
    which = (
        "The link"
        if len(report["sensors"]) == 1
        else "Counting a step as lost if any sensor's packet is, the link"
    )
    yield f"{which} loses {link['loss']:.1%}{bursts}{late if delays['p99'] else ''}."
    if full := link["queue_full"]:
        shares = ", ".join(f"{share:.0%} of those of {name}" for name, share in full.items())
        yield f"Of the packets that remain, its shared queue drops {shares}."
    for name, each in report["sensors"].items():
        if (rate := each["packets_per_second"]) is not None:
            who = name if len(report["sensors"]) > 1 else "The sensor"
            power = "" if each["power"] is None else f", and takes {figure(each['power'])} W"
            span, seconds = ("second", 1) if rate >= 0.1 else ("day", 86_400)
            yield (
                f"{who} sends {figure(rate * seconds)}{spread(rate, each['packets_per_second_error'])} "
                f"packets a {span}, of about {each['packet_bytes']} bytes each{power}."
            )
    if report["ideal_mse"] is not None:
        least = report["least_mse"]
        floor = f"; on this one nothing can beat {figure(least)}" if least is not None else ""
        yield f"On a perfect link the mean squared error is {figure(report['ideal_mse'])}{floor}."
    if radius > 1 and critical["static_gain"] is not None:
        yield f"Fixed gains need more than {critical['static_gain']:.2%} of the samples."
        yield "For a moment of the error to be bounded, even a smart sensor needs more than:"
        rows = [
            (str(moment["order"]), f"{moment['arrival']:.4f}", figure(moment["poisson_rate"]))
            for moment in critical["moments"]
        ]
        yield _indented([table(("Moment", "Arrival, or recover", "Poisson rate received, per second"), rows)])
        if not model["non_degenerate"]:
            yield "One reading cannot tell apart modes that grow alike, so a Kalman filter may need more."


def _headline(label: str, entry: EstimatorDesign | ControlVerdict) -> Text:
    return Text.assemble((f"{label}: ", "bold"), (entry["advice"], _STYLES[entry["stable"]]))


def _control(control: ControlVerdict) -> Iterator[RenderableType]:
    if (cost := control["predicted_cost"]) is not None:
        yield f"Mean cost {_found(cost, control['predicted_cost_error'], control['method'])}."
    yield f"With a horizon of {control['horizon']}, {1 - control['loss']:.1%} of steps get an input."
    if control["late"] >= _MANY_LATE:
        late = f"{control['late']:.0%} of the inputs that arrive are too late to be used"
        yield Text(f'Note: {late}; try horizon = "auto".', style="yellow")
    yield f"gain = {_matrix(control['gain'])}"
    yield from (
        Text(f"Note: {note}.", style="yellow") for note in (*control["warnings"], *control["assumes"])
    )


def _found(value: float, error: float | None, method: Method | None) -> str:
    return figure(value) + (f" ± {error:.2g}" if error else "") + f", by {method}"


def _estimator(entry: EstimatorDesign) -> Iterator[RenderableType]:
    if entry["predicted_mse"] is not None:
        found = _found(entry["predicted_mse"], entry["predicted_mse_error"], entry["method"])
        yield (
            f"Mean squared error {'at most ' * entry['predicted_is_bound']}{found}; "
            f"{figure(entry['predicted_prior_trace'])} one step ahead."
        )
    if len(by_state := entry["predicted_by_state"] or {}) > 1:
        yield (
            "RMS error of each state: "
            f"{each_state({name: max(mse, 0) ** 0.5 for name, mse in by_state.items()})}."
        )
    if entry["bound_mse"] is not None and not entry["predicted_is_bound"]:
        yield f"Theory bounds it by {figure(entry['bound_mse'])}."
    if entry["stable"] and entry.get("min_max_delay"):
        yield f"It is stable with max_delay = {entry['min_max_delay']} or more."
    yield from _gains(entry.get("gains"))
    if switched := entry.get("gains_by_history"):
        yield f"--json gives its {len(switched)} gains, one for each history of losses."
    if "bound_trace" in entry:
        yield from _guarantees(entry)
    if "predicted_target_mse" in entry:
        yield f"The target's mean squared error is {figure(entry['predicted_target_mse'])}."
    for assumption in (each for each in entry["assumes"] if each not in entry["advice"]):
        yield Text(f"Note: {assumption}.", style="yellow")


def _comparisons(entry: EstimatorDesign) -> Iterator[str]:
    """What is the same for all estimators of a kind."""
    if errors := entry.get("error_by_compensation"):
        yield "By compensation: " + ", ".join(f"{kind} {figure(mse)}" for kind, mse in errors.items()) + "."
        verdicts = {"zero": "Zero beats hold", "hold": "Hold beats zero"}
        yield verdicts.get(entry["zero_or_hold"], "Neither zero nor hold is better") + " for every target."
    if (bounds := entry.get("nack_bounds")) and bounds["with_ack"] is not None:
        span = f"{figure(bounds['lower'])} to {figure(bounds['with_ack'])}"
        yield f"With acknowledgements the error would be from {span}."
        if bounds["upper"] is not None:
            holds = (
                "an upper bound" if bounds["upper_holds"] else "no bound here, as inputs are lost in bursts"
            )
            yield f"Taking lost inputs as noise gives {figure(bounds['upper'])}, which is {holds}."


def _gains(gains: list[Matrix] | dict[str, Matrix] | None) -> Iterator[str]:
    if isinstance(gains, dict):
        yield from (f"{name} = {_matrix(gain)}" for name, gain in gains.items())
    elif gains:
        for age in [*range(min(len(gains) - 1, _GAINS_SHOWN - 1)), len(gains) - 1]:
            yield f"K_{age} = {_matrix(gains[age])}"
        if len(gains) > _GAINS_SHOWN:
            yield f"--json gives all {len(gains)} gains."


def _guarantees(entry: EstimatorDesign) -> Iterator[str]:
    most = figure(entry["bound_trace"])
    yield f"After any packet, the mean squared error one step ahead is at most {most}."
    if found := entry.get("bound_for_probability"):
        size = "no finite bound" if found["bound"] is None else figure(found["bound_trace"])
        yield f"In any step, with probability {found['probability']:g}, it is below {size}."
    if chance := entry.get("probability_for_bound"):
        yield f"It is below your bound with a probability from {chance['low']:.6g} to {chance['high']:.6g}."
    if link := entry.get("link_for_both"):
        if link["max_loss"] is None:
            yield "Even a packet does not restore your bound, so no link can; widen the window or raise it."
        else:
            recover = link["min_recover"]
            bursts = f", or with this link's fail a recover of at least {recover:.4g}" if recover else ""
            yield f"Both together need independent loss of at most {link['max_loss']:.2%}{bursts}."


def _curves(estimators: Mapping[str, EstimatorDesign], key: Axis) -> RenderableType | None:
    curves = {
        name: {point[key]: point for point in points}
        for name, entry in estimators.items()
        if len(points := curve(entry, key)) > 1
        and any(point["predicted_mse"] is not None for point in points)
    }
    places = sorted({place for each in curves.values() for place in each})
    rows = [(str(place), *(_cell(each.get(place)) for each in curves.values())) for place in places]
    headings = [name + ", at most" * _is_bound(each) for name, each in curves.items()]
    return _indented([table((key, *headings), rows)]) if curves else None


def _is_bound(points: Mapping[int, Point]) -> bool:
    return any(point["predicted_is_bound"] for point in points.values())


def _cell(point: Point | None) -> str:
    if point is None:
        return ""
    scatter = f" ± {error:.2g}" if (error := point.get("predicted_mse_error")) else ""
    return "unstable" if point["stable"] is False else figure(point["predicted_mse"]) + scatter


def _matrix(rows: Sequence[Sequence[float]]) -> str:
    if len(rows) * len(rows[0]) > _WIDEST_MATRIX:
        return f"a {len(rows)} by {len(rows[0])} matrix; see --json"
    return "[" + ", ".join("[" + ", ".join(f"{value:.6g}" for value in row) + "]" for row in rows) + "]"


def _indented(parts: Sequence[RenderableType]) -> RenderableType:
    return Padding(Group(*parts), (0, 0, 0, 2), expand=False)
