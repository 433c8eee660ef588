"""What was learnt, in words."""

from collections.abc import Iterator

from farstate.learning.results import Learnt
from farstate.reports.wording import counted, figure

_NOISE = {
    "white": "Q and R are those of greatest likelihood, for white Gaussian noise.",
    "outliers": (
        "The readings have outliers, so Q and R were fitted with Student's t, for damp_outliers = true."
    ),
    "coloured": (
        "The noise is not white, so Q and R were fitted to readings ten ahead, for damp_outliers = true."
    ),
}


def learn_remarks(found: Learnt) -> Iterator[str]:
    if found["model"]:
        error = found["simulation_rms"]
        simulated = "" if error is None else f" Driven by the inputs alone, its RMS error is {figure(error)}."
        yield f"The model is {found['model']}.{simulated}"
    yield _NOISE[found["noise"]]
    for each in found["intervals"]:
        span = "unknown" if each["high"] is None else f"{each['low']:.3g} to {each['high']:.3g}"
        yield f"{each['name']}: {each['value']:.4g} (95%: {span})"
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
