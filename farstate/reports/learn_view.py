"""What was learnt, in words."""

from collections.abc import Iterator

from farstate.learning.results import Learnt
from farstate.reports.wording import counted, figure

_NOISE = {
    "white": "Q and R are those of greatest likelihood, for white Gaussian noise.",
    "outliers": "Some readings are wild. Q and R are fitted without them, and the filter leaves them out.",
    "jumps": "The state jumps now and then. Q and R are those of the time between.",
    "coloured": (
        "The readings stray from a smooth course for several steps at a time. That is taken for the "
        "sensor's error, which `wander` describes, and is filtered out. If it is real motion, use --noise "
        "white."
    ),
}
_FURTHER = {
    "resolution": "The readings are rounded coarsely, which `resolution` describes.",
    "angles": "The readings wrap round, so they are taken for angles.",
}
_BIAS = (
    "No readings can show a slow bias of their own, so the band leaves any out. "
    "With a reference instrument for one run, --truth allows for it."
)


def learn_remarks(found: Learnt) -> Iterator[str]:
    if found["model"]:
        error = found["simulation_rms"]
        simulated = "" if error is None else f" Driven by the inputs alone, its RMS error is {figure(error)}."
        yield f"The model is {found['model']}.{simulated}"
    yield _NOISE[found["noise"]]
    if found["noise"] == "coloured" and "jumps" in found["further"]:
        yield _NOISE["jumps"]
    yield from (words for key, words in _FURTHER.items() if key in found["further"])
    for each in found["intervals"]:
        span = "unknown" if each["high"] is None else f"{each['low']:.4g} to {each['high']:.4g}"
        unit = " s" * each["name"].startswith("time constant")
        yield f"{each['name']}: {each['value']:.4g}{unit} (95%: {span})"
    if verdict := found["judgement"]:
        before = (
            ""
            if verdict["rms_before"] is None
            else f"{figure(verdict['rms_before'])} with the old values, and "
        )
        yield (
            f"On {counted(verdict['steps'], 'step')} left out of a first fit, readings were foretold "
            f"{counted(verdict['steps_ahead'], 'step')} ahead with an RMS error of {figure(verdict['rms'])}, "
            f"against {before}{figure(verdict['rms_of_last_reading'])} for repeating the last one."
        )
    if coverage := found["coverage"]:
        yield f"Coverage of those readings by the 95% band, by how far ahead: {_shares(coverage)}."
    if second := found["check"]:
        error = second["simulation_rms"]
        simulated = "" if error is None else f" Driven by its inputs alone, the RMS error is {figure(error)}."
        fate = "passes" if second["passes"] else "fails"
        yield f"On the second log it {fate}, with a coverage of {_shares(second['coverage'])}.{simulated}"
    if truth := found["truth"]:
        yield (
            f"There the band held the truth {truth['inside']:.0%} of the time, and the RMS error was "
            f"{figure(truth['rms'])}."
        )
    else:
        yield _BIAS
    if not found["usable"]:
        yield "This model is NOT fit to be relied on, for the reasons that follow."


def _shares(coverage: dict[str, float]) -> str:
    return ", ".join(f"{share:.0%} at {counted(int(ahead), 'step')}" for ahead, share in coverage.items())
