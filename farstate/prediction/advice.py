"""Why a design is unstable, and what would cure it, in words."""

from dataclasses import replace

import numpy as np

from estimator_node.estimators.settings import Conditions, DelayBufferSettings, EstimatorSettings
from farstate.prediction import critical
from farstate.prediction.forecast import Forecast, kalman_forecast, least_passing, survives_outages
from farstate.prediction.theories import theory_for
from farstate.prediction.theories.theory import Theory
from runtime import limits
from runtime.model.model import Model
from runtime.theory import structure
from runtime.theory.traffic import Cadence, Habit

_FINE = 2**20  # parts into which a chance is cut to search it


def remedy(
    settings: EstimatorSettings,
    conditions: Conditions,
    forecast: Forecast,
    least_delay: int | None,
    reason: str | None,
) -> str:
    """`least_delay` is the least `max_delay` with which this estimator is stable, if there is one.

    `reason` is given where the closed forms do not describe the scenario.
    """
    model, traffic = conditions.model, conditions.traffic
    if forecast.stable:
        return "stable"
    if type(theory_for(settings)) is Theory:
        return "undecided: only a run can tell, for an estimator of your own"
    if not structure.detectable(model.A, model.C):
        return f"unstable: the model is undetectable, since {hidden_part(model)}; measure that part"
    verdict = "undecided" if forecast.stable is None else "unstable"
    if conditions.overload:
        return f"{verdict}: {conditions.overload}; raise the rate, or send less"
    if least_delay is not None and isinstance(settings, DelayBufferSettings):
        return f"{verdict}: max_delay must be at least {least_delay}" + " to be sure" * (
            forecast.stable is None
        )
    if least_delay is not None:
        return f'{verdict}: too many packets are late; use kind = "buffered" with max_delay >= {least_delay}'
    if reason:
        return f"{verdict}: {reason}"
    outages = survives_outages(model, traffic, limits.MAX_DELAY)
    if outages is None:
        longest = _longest_period(conditions, limits.SILENCE)
        learn = "set ack = true, or " * (traffic.habit.usual is None and len(traffic.habit.assured) < 2)
        return (
            f"undecided: the sensor may stay silent for too long; {learn}set max_silence to at most {longest}"
        )
    if not outages:
        return f"unstable: {_outage_remedy(conditions)}"
    return f"{verdict}: {_filter_remedy(conditions, forecast)}"


def hidden_part(model: Model) -> str:
    modes, directions = structure.hidden_modes(model.A, model.C)
    involved = [
        name for name, share in zip(model.states, np.abs(directions).max(axis=0), strict=True) if share > 1e-6
    ]
    values = ", ".join(f"{mode:.4g}" if abs(mode.imag) > 1e-6 else f"{mode.real:.4g}" for mode in modes)
    return f"no output shows the mode{'s' * (len(modes) > 1)} {values} of A (in {', '.join(involved)})"


def _outage_remedy(conditions: Conditions) -> str:
    model, traffic = conditions.model, conditions.traffic
    chain, cadence, needed = traffic.link.chain, traffic.habit.busiest, critical.outage_arrival(model)
    if chain.mean_loss == 1:
        return "no packet arrives"

    if _survives(conditions, Cadence()) and cadence.every > 1:
        return (
            f"the sensor sends too seldom; every must be at most {_longest_period(conditions, cadence.every)}"
        )
    if _survives(conditions, Cadence()):
        share = least_passing(lambda share: _survives(conditions, Cadence(chance=share / _FINE)), _FINE - 1)
        rate = -np.log1p(-(share or _FINE - 1) / _FINE) / model.dt
        return f"the sensor sends too seldom; its rate must be above {rate:.4g} a second"
    if chain.bursty:
        recover = 1 - traffic.persistence(Cadence(), limits.MAX_DELAY)
        return f"bursts are too long for any estimator; recover must be above {needed:.4g}, not {recover:.4g}"
    return f"any estimator needs more than {needed:.1%} of the packets, and {1 - chain.mean_loss:.1%} arrive"


def _survives(conditions: Conditions, cadence: Cadence) -> bool | None:
    traffic = replace(conditions.traffic, habit=Habit(cadence, cadence, (cadence,)))
    return survives_outages(conditions.model, traffic, limits.MAX_DELAY)


def _longest_period(conditions: Conditions, most: int) -> int:
    too_rare = least_passing(lambda every: every and not _survives(conditions, Cadence(every)), most)
    return most if too_rare is None else too_rare - 1


def _filter_remedy(conditions: Conditions, forecast: Forecast) -> str:
    """The link would do for a better estimator than this one."""
    model, traffic = conditions.model, conditions.traffic
    index = structure.observability_index(model.A, model.C)
    sure = 'send = "estimate" with kind = "smart"'
    if forecast.stable is False and structure.undriven_modes(model).size:
        return (
            "a mode that does not decay has no noise, so its fixed gain is 0; add noise to Q, or use kalman"
        )
    if forecast.stable is None and traffic.habit.usual is None:
        return f"theory does not cover this estimator with this trigger; {sure} is stable"
    if forecast.stable is None:
        cures = sure + (f', or window = {index} with kind = "buffered",' if index else "")
        return f"theory does not settle this plant with these gaps; {cures} is stable"
    better = (
        'kind = "buffered"' if kalman_forecast(model, traffic, len(traffic.link.on_time)).stable else sure
    )
    needed = critical.static_gain_arrival(model) or 0.0
    arrival = traffic.link.arrival(limits.MAX_DELAY) * traffic.cadence.chance / traffic.cadence.every
    if arrival <= needed and traffic.plain:
        return f"fixed gains need over {needed:.1%} of the samples, and get {arrival:.1%}; {better} is stable"
    return f"these fixed gains do not survive these gaps; {better} is stable"
