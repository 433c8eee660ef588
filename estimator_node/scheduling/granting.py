"""Deciding after each estimate who may send, and telling them."""

from collections.abc import Sequence

import numpy as np

from estimator_node.bank import Published
from estimator_node.estimators.settings import Speaker
from estimator_node.gate import Arrival
from estimator_node.replies import Replies
from estimator_node.scheduling.outlook import Outlook, prospects_of
from estimator_node.scheduling.settings import Rule
from runtime.core import Output
from runtime.estimation.estimator import Estimator
from runtime.rota import PATIENCE, rota, turns
from runtime.wire.messages import Grant


class Granting:
    """A grant goes back the way that its sensor's packets came, so a sensor must speak first.

    It does so on the rota until it hears from us. A turn that falls to a sensor which we have not heard is
    left empty, which makes room for that.
    """

    def __init__(
        self,
        rule: Rule,
        estimator: Estimator,
        speakers: Sequence[Speaker],
        replies: Replies,
        *,
        slots: int,
        lead: int,
        delay: int,
    ) -> None:
        """`delay` is the steps for which a granted packet may be under way."""
        self._rule, self._replies, self._slots, self._lead, self._delay = rule, replies, slots, lead, delay
        self._names, self._prospects = (
            tuple(each.name for each in speakers),
            prospects_of(estimator, speakers),
        )
        self._ways: dict[int, tuple[Arrival, int]] = {}  # a packet of each, and our step less its own
        self._told: dict[int, int] = {}  # when each was last sent a word
        self._pending: list[tuple[int, int]] = []
        self._granted: set[tuple[int, int]] = set()
        self._step = 0

    def heard(self, arrival: Arrival, step: int, now: int) -> list[Output]:
        """One that sent without a grant is told that we know of it."""
        place = arrival.packet.sensor
        self._ways[place] = arrival, step - arrival.packet.message.step
        return [] if (step, place) in self._granted else [self._tell(place, step, now, may_send=False)]

    def decide(self, published: Published, now: int) -> list[Output]:
        self._step, step = published.step, published.step + self._lead
        name, estimate = next(iter(published.estimates.items()))
        newest = np.array((published.newest or {})[name])
        self._pending = [
            (sent, place)
            for sent, place in self._pending
            if sent > max(self._step - self._delay, newest[place])
        ]
        for sent, place in self._pending:
            newest[place] = sent
        if step < turns(len(self._names), self._slots):
            chosen: Sequence[int] = rota(step, len(self._names), self._slots)
        else:
            known = estimate.x.copy(), estimate.P.copy(), self._step, self._pending, self._prospects
            chosen = self._rule(Outlook(step, self._names, self._slots, step - newest, *known))
        self._pending += [(step, place) for place in chosen]
        if not step % PATIENCE:
            self._granted = {each for each in self._granted if each[0] > self._step - PATIENCE}
        outputs: list[Output] = []
        for place in self._ways:
            if place in chosen:
                self._granted.add((step, place))
            if place in chosen or self._step - self._told.get(place, 0) >= PATIENCE // 8:
                outputs.append(self._tell(place, step, now, may_send=place in chosen))
        return outputs

    def _tell(self, place: int, step: int, now: int, *, may_send: bool) -> Output:
        (arrival, shift), self._told[place] = self._ways[place], self._step
        return self._replies.reply(
            arrival, Grant(max(step - shift, 0), arrival.packet.session, may_send), now
        )
