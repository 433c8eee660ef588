"""The real sender, links and estimators on the virtual clock, before any run and with luck of their own."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from channel_emulator.core import ChannelCore
from estimator_node.bank import Bank, Claims, Published
from estimator_node.estimators import ESTIMATORS
from estimator_node.estimators.buffered import KalmanEstimator
from estimator_node.estimators.settings import EstimatorSettings
from estimator_node.estimators.stationary import StationarySettings, is_fixed_gain
from farstate.assembly.arrivals import estimates_by_arrival, only_arrivals_matter
from farstate.assembly.channel import build_channel
from farstate.assembly.conditions import conditions_of
from farstate.assembly.estimator import build_bank, build_estimator
from farstate.assembly.sensor import build_sensor
from farstate.assembly.start import Start
from farstate.scenario.scenario import Scenario
from runtime.arrays import Array
from runtime.core import ESTIMATOR, SENSOR, Core, Event, NodeReport, reverse, sender_of
from runtime.drivers.virtual import VirtualNetwork
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import Estimator
from runtime.features import Feature
from runtime.model.model import Model, with_prior
from runtime.model.parts import unrelated_parts
from runtime.settings.section import Own
from runtime.theory.riccati import ideal_prior
from runtime.theory.structure import spectral_radius
from sensor_node.actuator import Applied
from sensor_node.core import Truth
from sensor_node.plants.model import SimulatedPlant

_FIRST_SEED = 2**61  # far from any run's
_BLOCK, _BLOCK_OF_ARRIVALS = 250, 1000
_WARM_UP = 200
_GROWTH = 1e9  # that an unstable plant is allowed in one episode, before rounding matters
_MICROSECONDS = {"smart": 40, "bounded": 120, "stationary": 320, "nack": 40}  # for a step of a small model


@dataclass(frozen=True, eq=False)
class Block:
    """Some steps of a rehearsal. Each dict is by estimator."""

    claims: dict[str, Array]
    ages: dict[str, NDArray[np.intp]]
    """With a noisy plant: of each output, and -1 before its first value."""
    moments: dict[str, Array]
    """With a noisy plant: E[e e'], given all the readings and all that the network did.

    It is the covariance of a filter that gets every reading, plus the square of its distance from this
    estimator. That has the mean of the squared error, and far less scatter.
    """


class Rehearsal:
    """`plant` is a noisy simulation; a quiet one, for covariances alone; or the scenario's own logs.

    It goes on in episodes of `length` steps, each from the scenario's own start. With no `length` it is of
    the steady state.
    """

    def __init__(
        self,
        scenario: Scenario,
        plant: Literal["noisy", "quiet", "logs"],
        length: int | None,
        warm_up: int = 0,
        claims: Claims | None = None,
    ) -> None:
        self._claims = claims or {}
        self.steps = 0
        self.on_episode: Callable[[int], Callable[[Event], None]] | None = None
        """Is given the steps to leave out at an episode's start, and returns what is to hear its events."""
        self._scenario, self._plant = copy.copy(scenario), plant
        self._length, self._warm_up = length, warm_up
        self._channel: ChannelCore | None = None
        self._at_work: dict[str, Estimator] = {}
        self._earlier_counts = defaultdict[str, Counter[str]](Counter)
        self._scenario.running = list(range(len(scenario.sensors)))
        self._scenario.estimators = {
            name: each for name, each in scenario.estimators.items() if not isinstance(each, Own)
        }
        if length is None:
            self._scenario.settings = scenario.settings.model_copy(update={"event": []})
            self._warm_up = _WARM_UP
            self._scenario.model, self._scenario.measured_model = _settled(scenario)
        self.skips_nodes = plant == "quiet" and only_arrivals_matter(self._scenario)
        radius, control = spectral_radius(scenario.model.A), scenario.control
        if (
            plant == "noisy"
            and radius > 1
            and not scenario.model.dynamics
            and not (control and control.has_feedback)
        ):
            life = max(int(math.log(_GROWTH) / math.log(radius)), 4)
            self._length, self._warm_up = min(length or life, life), min(self._warm_up, life // 4)

    def seconds_a_step(self, *, calibrating: bool = False) -> float:
        """Roughly, on a desktop. Work is shared out by this and not by the clock, so that results repeat.

        A replay repeats the calibration of its run, so when `calibrating` this must stay as it was released.
        """
        scenario, conditions = self._scenario, conditions_of(self._scenario)
        depth = 1 + min(conditions.traffic.link.delay_quantile(0.5), 1000) + conditions.window // 4
        kernel = 1 + len(scenario.model.full.A) ** 3 / 1500
        senders = sum(
            (3 if self.skips_nodes else 45)
            + 6 * s.window
            + 35 * (s.ack + s.retries**0.5)
            + (40 + kernel) * (2 * s.trigger.watches_error + (s.send == "estimate"))
            for s in scenario.sensors
        )
        total = senders + (90 if scenario.control else 0) + (15 + 3 * kernel) * (self._plant == "noisy")
        for settings in scenario.estimators.values():
            kind = ESTIMATORS.kind_of(settings)
            steps = (
                1 + settings.delay(conditions)
                if kind == "static-gain"
                else min(depth, 1 + settings.delay(conditions))
            )
            each = _own_microseconds(settings, scenario.model, calibrating) * (1 + kernel / 5)
            if self.skips_nodes:
                total += 1 + kernel + steps * (kernel / 8 + each)
                continue
            total += 10 + 2 * kernel + steps * (kernel + each)
            total += (
                70
                * (steps + 2)
                * (not conditions.inputs_known and (conditions.plans or conditions.control.bursty))
            )
        model = scenario.model
        calls = (2 * len(model.A) + 1) * (bool(model.dynamics) + bool(model.measurement))
        calls += 100 * bool(model.dynamics and model.dynamics.is_continuous)
        return (total + 10 * calls * depth * (1 + len(scenario.estimators))) / 1e6

    def blocks(self) -> Iterator[Block]:
        """Without end. Raises RunError if the plant runs away."""
        bank = build_bank(self._scenario, None, acknowledged=True)
        shared = {
            id(each): each for each in (self._scenario.measured_model, self._scenario.measured_model.full)
        }
        for episode in range(2**32):
            scenario = self._scenario.with_seed(_FIRST_SEED + episode, self._length)
            yield from (self._by_arrival if self.skips_nodes else self._by_nodes)(
                scenario, copy.deepcopy(bank, shared.copy())
            )

    def spare(self, name: str) -> None:
        """Enough is known of this estimator. Where there are no nodes, later blocks go without it."""
        self._at_work.pop(name, None)

    def link_counts(self) -> defaultdict[str, Counter[str]]:
        """The emulator's, over all episodes so far."""
        counts = copy.deepcopy(self._earlier_counts)
        for link, latest in self._channel.report()["links"].items() if self._channel else ():
            counts[link].update(latest)
        return counts

    def _by_arrival(self, scenario: Scenario, bank: Bank) -> Iterator[Block]:
        self._at_work = dict(bank.estimators)
        for estimates in estimates_by_arrival(scenario, self._at_work, _BLOCK_OF_ARRIVALS):
            some = next(iter(estimates.values()))
            self.steps += len(some)
            if some[0].step < self._warm_up or scenario.model.no_prior:
                rows = zip(*estimates.values(), strict=True)
                counted = [self._counts(row[0].step, row) for row in rows]
                estimates = {name: [*compress(each, counted)] for name, each in estimates.items()}
            if all(estimates.values()):
                yield _block(estimates, [], {})

    def _counts(self, step: int, estimates: Iterable[Estimate]) -> bool:
        waiting = self._scenario.model.no_prior and any(each.status == "waiting" for each in estimates)
        return step >= self._warm_up and not waiting

    def _by_nodes(self, scenario: Scenario, bank: Bank) -> Iterator[Block]:
        plant = (
            None
            if self._plant == "logs"
            else SimulatedPlant(scenario.model, scenario.settings.seed, quiet=self._plant == "quiet")
        )
        start, informed = (
            Start(rehearsal=True, plant=plant, claims=self._claims),
            KalmanEstimator(scenario.measured_model),
        )
        listen = self.on_episode(self._warm_up) if self.on_episode else None
        best: dict[int, Estimate] = {}
        published: list[Published] = []
        newest: defaultdict[str, list[list[int]]] = defaultdict(list)

        def note(event: Event) -> None:
            if isinstance(event, Published):
                self.steps += 1
                if self._counts(event.step, event.estimates.values()):
                    published.append(event)
                    for name, each in bank.estimators.items() if self._plant == "noisy" else ():
                        newest[name].append(each.buffer.newest.tolist())
            elif self._plant == "noisy" and isinstance(event, Truth) and not is_gaussian(scenario.model):
                x = event.values[
                    : len(scenario.model.A)
                ]  # no filter is exact, so the truth itself must serve
                best[event.step] = Estimate(event.step, x, np.zeros_like(scenario.model.A), "ok", 0)
            elif plant and self._plant == "noisy" and isinstance(event, Truth):
                informed.receive(event.step, plant.sample(event.step)[0])
                best[event.step] = informed.estimate(event.step)
            elif self._plant == "noisy" and isinstance(event, Applied):
                informed.command(event.step, event.u)
            if listen:
                listen(event)

        ends: dict[str, Core[NodeReport]] = {
            SENSOR: build_sensor(scenario, start),
            ESTIMATOR: build_estimator(scenario, start, bank),
        }
        destinations = {link: ends[sender_of(reverse(link))] for link in scenario.lanes}
        self._earlier_counts = self.link_counts()
        channel = self._channel = build_channel(scenario, start)
        network = VirtualNetwork(channel, list(ends.values()), destinations, note)
        while not ends[ESTIMATOR].finished and network.advance():
            if published and (len(published) >= _BLOCK or ends[ESTIMATOR].finished):
                by_name = {name: [each.estimates[name] for each in published] for name in bank.estimators}
                yield _block(
                    by_name, [best.pop(each.step) for each in published if each.step in best], newest
                )
                published.clear()
                newest.clear()


def is_gaussian(model: Model) -> bool:
    """Whether the Kalman filter is exact for a simulation of it."""
    return model.is_linear and not (model.jumps or model.outliers or model.resolution.any())


def has_logs(scenario: Scenario) -> bool:
    return any(isinstance(sensor.source, Path) for sensor in scenario.sensors)


def _own_microseconds(settings: EstimatorSettings, model: Model, calibrating: bool) -> int:
    """What a kind of estimator adds to the filtering of one step."""
    memory = getattr(settings, "memory", 0)
    if isinstance(settings, StationarySettings) and memory is None and not calibrating:
        memory = 0
        if is_fixed_gain(model.full, settings.compensation):
            return 0
    doublings = min(max(memory - 2, 0), 8) if isinstance(memory, int) else 8
    return _MICROSECONDS.get(ESTIMATORS.kind_of(settings), 0) << doublings


def _settled(scenario: Scenario) -> tuple[Model, Model]:
    """Both models, with a prior that is already near the steady one."""
    prior = ideal_prior(scenario.measured_model.full)
    P0 = scenario.model.full.P0 if prior is None else prior
    if Feature.FUSION in scenario.features:  # rounding must not tie unrelated parts together
        parts, dense, P0 = unrelated_parts(scenario.measured_model, inputs_tie=False), P0, np.zeros_like(P0)
        for block in (np.ix_(part.states, part.states) for part in parts):
            P0[block] = dense[block]
    # A linear plant settles at 0, or else errs alike anywhere. Any other may be far from home there.
    is_placed = not scenario.model.is_linear or (scenario.control and scenario.control.reference)
    x0 = scenario.model.full.x0 if is_placed else np.zeros(len(P0))
    return with_prior(scenario.model, x0, P0), with_prior(scenario.measured_model, x0, P0)


def _block(
    by_name: dict[str, list[Estimate]], informed: list[Estimate], newest: Mapping[str, list[list[int]]]
) -> Block:
    block = Block({}, {}, {})
    for name, estimates in by_name.items():
        block.claims[name] = np.array([e.P for e in estimates])
        if name in newest:
            heard = np.array(newest[name])
            block.ages[name] = np.where(heard < 0, -1, np.array([[e.step] for e in estimates]) - heard)
        if len(informed) == len(estimates):
            apart = np.array([e.x for e in estimates]) - [e.x for e in informed]
            with np.errstate(over="ignore", invalid="ignore"):
                block.moments[name] = apart[:, :, None] * apart[:, None, :] + [e.P for e in informed]
    return block
