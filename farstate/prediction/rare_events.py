"""The rarest events that weigh on a mean. A simulation that meets none of them shows no scatter either."""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from channel_emulator.profile import profile
from farstate.assembly.loop import loop_of
from farstate.prediction.outages import Route
from farstate.prediction.routes import control_route
from farstate.prediction.stability import Setting
from runtime.core import CONTROL_ACK
from runtime.theory.link import LossChain
from runtime.theory.structure import spectral_radius

_WEIGHTY = 0.015  # steps added to the mean age of the newest packet
_BEYOND = 0.1  # where events come in all sizes, the share of the mean that is left to still rarer ones
_TAIL = np.logspace(-1, -9, 33)  # shares of the packets


class Rare(NamedTuple):
    every: float = 0.0
    """The steps from one to the next."""
    what: str = ""


def rarest(setting: Setting, max_delay: int, *, of_the_loop: bool) -> Rare:
    """For an estimator with this `max_delay`, or for the loop that it feeds."""
    scenario, conditions = setting.scenario, setting.conditions
    radius, found = spectral_radius(conditions.model.A), [Rare()]
    if jumps := scenario.model.jumps:
        found.append(Rare(1 / jumps.chance, "jumps"))
    traffics = [traffic for _, traffic in conditions.alone] or [conditions.traffic]
    links = [
        (route, each.link.chain, max_delay) for route, each in zip(setting.routes, traffics, strict=True)
    ]
    for each in traffics:
        loss = each.link.chain.mean_loss
        found.append(Rare(each.cadence.every, "packets of a sensor"))
        if loss > _WEIGHTY and each.cadence.every > 1:
            found.append(Rare(each.cadence.every / loss, "lost packets"))
    if len(links) == 1:  # with more sensors, one may cover for another
        found += _growth(*links[0], radius)
    if of_the_loop:
        route = control_route(scenario)
        links.append(
            (route, profile(route.settings, route.timing).chain, loop_of(scenario).playback.horizon - 1)
        )
        if CONTROL_ACK in scenario.links:
            found += _bursts(
                profile(scenario.lasting_settings(CONTROL_ACK), scenario.timing(CONTROL_ACK)).chain
            )
    for route, chain, patience in links:
        pace = 1 if route.settings.per == "step" else route.habit.busiest.every
        found += [
            each._replace(every=each.every * pace) for each in (*_bursts(chain), *_spells(route, patience))
        ]
        found += _stalls(route, radius)
    return max(found)


def _bursts(whole: LossChain) -> Iterator[Rare]:
    chain = whole.recurrent()
    for share, leaves, loss in zip(
        chain.stationary, 1 - chain.transition.diagonal(), chain.loss, strict=True
    ):
        # Its share of the steps times its length is what it adds to the mean age.
        if loss > chain.mean_loss and leaves and share * loss / leaves > _WEIGHTY:
            yield Rare(1 / (share * leaves), "outages")


def _growth(route: Route, whole: LossChain, max_delay: int, radius: float) -> Iterator[Rare]:
    """An outage of k steps has a chance like p^k, and leaves an error like radius^2k.

    The scatter of a simulation misleads where that error has a mean, but no variance.
    """
    if radius <= 1 or not (p := route.outages(max_delay).low) or not 1 / radius**2 < p * radius**2 < 1:
        return
    chain, weight = whole.recurrent(), p * radius**2
    fail = chain.fail_and_recover()[0] * (1 - chain.mean_loss)
    starts = [1 / each.every for each in _bursts(chain)] or [fail if chain.bursty else 1 - p]
    length = math.log(_BEYOND) / math.log(weight)
    yield Rare(math.exp(min(-length * math.log(p), 100)) / min(starts), "long outages")


def _stalls(route: Route, radius: float) -> Iterator[Rare]:
    """Behind a rate, a packet that is held for k steps holds up all that follow."""
    if not (delay := route.settings.delay) or route.settings.rate is None:
        return
    usual = max(delay.quantile(0.5), 0) / route.timing.dt
    held = np.maximum([delay.quantile(1 - share) / route.timing.dt - usual for share in _TAIL], 0)
    memory = 1 / (1 - radius**2) if radius < 1 else math.inf  # the steps after which the error grows no more
    added = np.cumsum((-np.gradient(_TAIL) * held * np.minimum(held / 2, memory))[::-1])[::-1]
    if (weighty := added > _BEYOND * (1 + usual + added[0])).any():
        yield Rare(route.habit.busiest.every / _TAIL[weighty][-1], "long stalls of the queue")


def _spells(route: Route, max_delay: int) -> Iterator[Rare]:
    """The normal score of a correlated delay stays above z for about 1 / ((1 - c)(1 + z^2)) packets."""
    if not (delay := route.settings.delay) or not delay.correlation:
        return
    on_time = profile(route.settings, route.timing).on_time
    if 0 < (late := 1 - on_time[min(max_delay, len(on_time) - 1)]) < 0.5:
        length = 1 / ((1 - delay.correlation) * (1 + NormalDist().inv_cdf(late) ** 2))
        if late * length > _WEIGHTY:
            yield Rare(length / late, "spells of long delay")
    if ((on_time > 1e-12) & (on_time < 1 - 1e-12)).any():
        yield Rare(2 / (1 - delay.correlation), "spells of delay")
