"""Estimators side by side on the same packets, and the account of every packet's fate."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from estimator_node.ages import Newest
from estimator_node.prior_check import PriorCheck
from estimator_node.report import PacketCounts
from runtime.arrays import Array, symmetric
from runtime.core import Event, Notice
from runtime.estimation.estimate import Estimate
from runtime.estimation.estimator import USED, Estimator
from runtime.estimation.series import Block
from runtime.estimation.starting import resume
from runtime.model.model import Model
from runtime.wire.messages import Data, Samples

_REMEDIES = {
    "too_early": "a packet claims a step that is still in the future; check the sender's step count and dt",
    "wrong_model": (
        "packets come from a node with another scenario or --speed; give every node the same [model], "
        "[sensor] and key, and export any firmware again"
    ),
    "wrong_version": "packets are in a newer format than this release of farstate reads; upgrade this node",
    "wrong_kind": (
        "packets are not of the kind expected; check sensor.send and transport.packets on every node"
    ),
    "malformed": "packets do not follow the wire format; check the sender against docs/wire.md",
    "unknown_sensor": "packets come from a sensor that this scenario lacks; give every node the same one",
    "needs_key": "packets are signed, and this node has no key; set transport.key_file",
    "unauthenticated": "packets fail authentication; they are forged or damaged, or the keys differ",
    "unproven": "packets are replayed, or their sender gets no probes; if so, set transport.one_way",
    "not_finite": "a reading is infinite and was not used; check the source",
}


class Claim(NamedTuple):
    """For a P that ignores what a trigger implies: by these outputs' age, the M that makes M P M' true."""

    outputs: list[int]
    by_age: Array


Claims = Mapping[str, list[Claim]]
"""By estimator. Each of its claims is of an unrelated part of the model."""


@dataclass(slots=True)
class Published(Event):
    """Every estimator's estimate of one step, by name."""

    step: int
    estimates: Mapping[str, Estimate]
    ahead: tuple[int, Array] | None = None
    """For an outside controller: the step at which its answer will act, and the state predicted for then."""
    stream: str | None = None
    """In a fleet, whose they are."""
    lag: int = 0
    """Nanoseconds from the step's sampling to these estimates."""
    newest: Newest | None = None


@dataclass(slots=True)
class Saved:
    """What carries a bank over a restart: each estimator's mean and covariance at one step."""

    step: int
    age: int
    estimates: Mapping[str, tuple[Array, Array]]

    @classmethod
    def of(cls, published: Published) -> "Saved | None":
        """Estimates that are still waiting, or have diverged, are not worth having."""
        sound, ages = {}, []
        for name, estimate in published.estimates.items():
            if estimate.status in ("ok", "stale"):
                sound[name] = estimate._full or (estimate.x, estimate.P)
                ages.append(estimate.age or 0)
        return cls(published.step, min(ages), sound) if sound else None


@dataclass(slots=True)
class PublishedBlock(Event):
    """The same for many steps, from `step` on."""

    step: int
    blocks: Mapping[str, Block]
    stream: str | None = None


class Bank:
    __slots__ = ("_heard_before", "_refused", "_warned", "claims", "estimators", "notices", "prior_check")

    def __init__(self, estimators: Mapping[str, Estimator], model: Model | None = None) -> None:
        """It needs the `model` only if it has no estimators."""
        self.estimators = estimators
        self.claims: Claims = {}
        self._refused: Counter[str] = Counter()
        self.notices: list[Notice] = []
        self._warned: tuple[str, ...] = ()
        self._heard_before: int | None = None  # the step of the newest reading in an earlier life
        self.prior_check = PriorCheck(model or next(iter(estimators.values())).model)

    def deliver(self, message: Data, excused: bool = False, users: list[str] | None = None) -> str:
        """Give a packet to every estimator. Returns its fate at the first.

        If it is `excused`, its lateness says nothing of the link, and gets no warning. The names of those
        that use it are added to `users`.
        """
        if not self.estimators:
            return USED
        first = None
        if not self.prior_check.is_done:
            self._check_prior(message)
        for name, estimator in self.estimators.items():
            fate = estimator.deliver(message)
            first = first or fate
            if fate == USED:
                if users is not None:
                    users.append(name)
            elif fate == "too_late":
                # Beside an estimator that waits for late packets, one that cannot is there for comparison.
                is_baseline = not estimator.max_delay and any(e.max_delay for e in self.estimators.values())
                if not (excused or is_baseline):
                    self.warn(_too_late(name, estimator))
            elif fate in _REMEDIES:
                self.warn(_REMEDIES[fate])
        if estimator.infinite_values:
            self.warn(_REMEDIES["not_finite"])
        return first or fate

    def refuse(self, reason: str) -> None:
        """Count a datagram that reached no estimator."""
        self._refused[reason] += 1
        if reason in _REMEDIES:
            self.warn(_REMEDIES[reason])

    def command(self, step: int, u: Array) -> None:
        for estimator in self.estimators.values():
            estimator.command(step, u)

    def acknowledge(self, step: int, applied: bool) -> list[str]:
        return [estimator.acknowledge(step, applied) for estimator in self.estimators.values()]

    def start_at(self, step: int, look_back: int = 0) -> None:
        """Each takes packets of up to `look_back` steps before, as far as its buffer reaches."""
        for estimator in self.estimators.values():
            estimator.start_at(max(step - min(look_back, estimator.max_delay), 0))

    def resume(self, saved: Saved, gap: int, step: int = 0) -> None:
        """In place of `start_at`: begin at `step`, which is `gap` steps after the saved estimates."""
        for name, estimator in self.estimators.items():
            resume(
                estimator.buffer, step, *saved.estimates.get(name, next(iter(saved.estimates.values()))), gap
            )
        self._heard_before, self.prior_check.is_done = step - gap - saved.age, True

    def count_with(self, earlier: "Bank", *, used: bool) -> None:
        """Take over the counts of one that this replaces."""
        self._refused += earlier._refused
        for name, estimator in self.estimators.items():
            estimator.rejected += earlier.estimators[name].rejected
            estimator.used += earlier.estimators[name].used * used

    def readings_at(self, step: int) -> int:
        return max([estimator.buffer.readings_at(step) for estimator in self.estimators.values()])

    def pass_to(self, step: int) -> None:
        """Close the steps before this one, without publishing them."""
        for estimator in self.estimators.values():
            if estimator.buffer.open < step:
                estimator.estimate(step - 1)

    def publish(self, step: int) -> Published:
        estimates = {}
        for name, estimator in self.estimators.items():
            estimates[name] = estimate = estimator.estimate(step)
            if self._heard_before is not None and estimate.age is None:
                estimate.age = age = step - self._heard_before
                if estimate.status == "waiting":
                    estimate.status = "stale" if age > estimator.stale_after else "ok"
        for name, claims in self.claims.items():
            estimate, newest = estimates[name], self.estimators[name].buffer.newest.tolist()
            for outputs, by_age in claims:
                heard = max(newest[output] for output in outputs)
                if (last := self._heard_before if heard < 0 else heard) is not None and step - last < len(
                    by_age
                ):
                    estimate.P = symmetric(by_age[step - last] @ estimate.P @ by_age[step - last].T)
        return Published(step, estimates)

    def take_notices(self) -> list[Notice]:
        notices, self.notices = self.notices, []
        return notices

    def report(self) -> dict[str, PacketCounts]:
        return {
            name: {
                "kind": estimator.kind,
                "max_delay": estimator.max_delay,
                "nis": estimator.nis,
                "used": estimator.used,
                "rejected": dict(estimator.rejected + self._refused),
                "infinite_values": estimator.infinite_values,
            }
            for name, estimator in self.estimators.items()
        }

    def _check_prior(self, message: Data) -> None:
        model = next(iter(self.estimators.values())).model
        if not isinstance(message, Samples) and len(message.x) < len(model.A):  # it is of a sensor's own part
            return
        y = message.samples[-1].y if isinstance(message, Samples) else model.C @ message.x + model.offset
        if warning := self.prior_check.look(message.step, y):
            self.warn(warning)

    def warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned += (text,)
            self.notices.append(Notice(text))


def remedy_for(reason: str) -> str | None:
    return _REMEDIES.get(reason)


def _too_late(name: str, estimator: Estimator) -> str:
    if estimator.max_delay:
        return f"{name} discards packets later than max_delay = {estimator.max_delay}; raise it to use them"
    return f'{name} discards packets that miss their own step; kind = "buffered" with a max_delay uses them'
