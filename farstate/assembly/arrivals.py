"""A rehearsal with no nodes, for covariances that depend on nothing but when each packet arrives."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from channel_emulator.link import Link
from channel_emulator.sampling import never_queues, steps_late
from farstate.assembly.sensor import build_sender
from farstate.scenario.scenario import Scenario
from runtime.core import DATA, lane
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import Estimator
from runtime.wire.messages import Data


def only_arrivals_matter(scenario: Scenario) -> bool:
    """Whether each sensor just sends, and each packet meets a fate that no other has a part in."""
    links = [lane(DATA, index) for index in range(len(scenario.sensors))]
    return not (
        scenario.control
        or scenario.settings.event
        or scenario.settings.schedule
        or any(grid.outputs is None for grid in scenario.packets.grids)  # its decoder adds to the covariance
        or scenario.settings.emit != "deadline"
        or any(sensor.ack or sensor.std for sensor in scenario.sensors)
        or any(scenario.link_settings(link).shared for link in links)
        or not all(never_queues(scenario.link_settings(link), scenario.timing(link)) for link in links)
    )


def estimates_by_arrival(
    scenario: Scenario, estimators: Mapping[str, Estimator], at_once: int
) -> Iterator[dict[str, list[Estimate]]]:
    """For so many steps at a time. The packets and their luck are those that the nodes would have."""
    model, seed, end = scenario.model, scenario.settings.seed, scenario.settings.steps
    sensors = []
    for index, sensor in enumerate(scenario.sensors):
        name, reading = lane(DATA, index), np.where([*map(sensor.measures, model.outputs)], 0.0, np.nan)
        link = Link(name, scenario.link_settings(name), seed, scenario.timing(name), 0)
        sensors.append((build_sender(scenario, index), [reading], link, scenario.timing(name)))
    due: defaultdict[float, list[Data]] = defaultdict(list)
    for first in range(0, end, at_once) if end else itertools.count(0, at_once):
        steps = range(first, min(first + at_once, end) if end else first + at_once)
        patience = max((estimator.max_delay for estimator in estimators.values()), default=0)
        for sender, readings, link, timing in sensors:
            if sender.is_plain:  # so a packet that nobody would use need not be made
                late = steps_late(link.transits(steps), timing)
                sent = first + np.flatnonzero(late <= patience)
                messages = [sender.step(step, readings)[0] for step in sent.tolist()]
                arrivals = sent + late[late <= patience]
            else:
                messages = [message for step in steps for message in sender.step(step, readings)]
                sent = np.array([message.step for message in messages], int)
                arrivals = sent + steps_late(link.transits(sent.tolist()), timing)
            for arrival, message in zip(arrivals.tolist(), messages, strict=True):
                due[arrival].append(message)
        due.pop(np.inf, None)
        arriving = [(step, due.pop(step, ())) for step in steps]
        found: dict[str, list[Estimate]] = {name: [] for name in estimators}
        for name, estimator in estimators.items():
            deliver, estimate, keep = estimator.deliver, estimator.estimate, found[name].append
            for step, arrived in arriving:
                for message in arrived:
                    deliver(message)
                keep(estimate(step))
        yield found
