"""Weighing the explanations of a far reading: nothing happened, the state jumped, or the reading is wild.

Each is a Gaussian, weighted by its chance and by its likelihood, and the estimate is the mean and the
covariance of the whole. While no reading is far there is only one, and the ordinary filter's step stands.

The estimate itself may be what is wrong, in a way that the model gives no chance for. So readings that are
left out also start a *rival*, which believes them. A sensor can be wrong for a spell, and then agrees with
itself, so each reading counts as one vote and no more. The rival takes over once its lead outnumbers the
readings that bore the estimate out, or reaches LONGEST_SPELL. Until then it does not move the estimate, but
the band reaches to it.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from runtime.arrays import Array, nearest_turn, symmetric
from runtime.errors import RunError
from runtime.estimation.kernels import reference
from runtime.estimation.kernels.buffers import SUPPORT, UNSEEN, Beliefs, Evidence, System
from runtime.estimation.kernels.guesses import (
    BITS,
    Guess,
    as_table,
    from_row,
    has_rival,
    likeliest,
    moments,
    thinned,
)
from runtime.estimation.kernels.odds import LIKELY, MAY_HAVE_JUMPED, USUAL_THRESHOLD, WILD_TAIL, Odds, Subject

LONGEST_SPELL, SHORTEST_SPELL = 10, 2  # readings
REFUTED = -3.0  # the least lead, from which a rival can soon recover
COVER = 1 / 3  # of the square of the rival's distance, so that the 95% band reaches a little beyond it
_RELINEARISINGS = 6


def weigh(system: System, evidence: Evidence, beliefs: Beliefs, step: int) -> None:
    """Call after the ordinary filter's step, whose result it replaces wherever a reading is or was far."""
    odds, slot, earlier = system.odds, step % beliefs.slots, (step - 1) % beliefs.slots
    assert odds is not None
    is_first = step == beliefs.start
    beliefs.tables[slot], beliefs.extra[slot] = None, odds.lurking
    if beliefs.no_prior if is_first else beliefs.vague[earlier]:  # there is nothing yet to be far from
        beliefs.tallies[slot] = 0
        return
    beliefs.tallies[slot] = 0 if is_first else beliefs.tallies[earlier]
    heard = ~np.asarray(np.isnan(reference.readings(evidence, step)).all(axis=0))
    before, tables = {} if is_first else beliefs.tables[earlier] or {}, {}
    for place, subject in enumerate(odds.subjects):
        block, tally = np.ix_(subject.states, subject.states), beliefs.tallies[slot, place]
        span, risk = 0, np.zeros_like(subject.A)
        if subject.chance and not is_first:
            span, risk = (
                int(tally[UNSEEN]) + 1,
                _risk(system, subject, beliefs.risk[earlier][block], tally[UNSEEN]),
            )
            if (heard & odds.shows_jumps)[subject.outputs].any():
                tally[UNSEEN] = 0
            else:
                tally[UNSEEN], span, beliefs.risk[slot][block] = span, 0, risk
                beliefs.extra[slot][block] += risk
        chance = -math.expm1(span * math.log1p(-subject.chance))
        far = np.minimum(odds.may_be_wild, MAY_HAVE_JUMPED if span else math.inf)
        if _is_open(before.get(place)) or chance > LIKELY or (beliefs.surprise > far)[subject.outputs].any():
            weighing = _Weighing(system, odds, evidence, beliefs, step, subject)
            if (table := weighing.table(before.get(place), tally, span, chance, risk)) is not None:
                tables[place] = table
        elif heard[subject.outputs].any():
            tally[SUPPORT] += 1
    beliefs.tables[slot] = tables or None
    if tables and beliefs.trail is not None:
        beliefs.trail[step] = tables


def _is_open(table: Array | None) -> bool:
    return table is not None and (len(table) > 2 or has_rival(table))


def _risk(system: System, subject: Subject, before: Array, unseen: int) -> Array:
    """The covariance that is to be expected of the jumps which no reading has ruled out."""
    if not unseen:
        return subject.chance * subject.jump
    if (before.diagonal() > system.diverged[subject.states]).any():
        return before
    return symmetric(subject.A @ before @ subject.A.T + subject.chance * subject.jump)


class _Value(NamedTuple):
    """One component of a reading, as y = c x + white noise."""

    output: int
    y: float
    c: Array
    variance: float


class _Weighing:
    """One step of one subject."""

    def __init__(
        self, system: System, odds: Odds, evidence: Evidence, beliefs: Beliefs, step: int, subject: Subject
    ) -> None:
        self._system, self._odds, self._evidence, self._beliefs = system, odds, evidence, beliefs
        self._step, self._subject, self._block = step, subject, np.ix_(subject.states, subject.states)

    def table(
        self, before: Array | None, tally: Array, span: int, chance: float, risk: Array
    ) -> Array | None:
        """None if the ordinary filter's step must stand, because an explanation has run out of range."""
        rival, priors = self._priors(before)
        if not all(self._is_sound(guess) for guess in priors):
            return None
        guesses = []
        for prior in priors:
            values = [*self._values(prior.x, prior.P)]
            stay = math.log(max(1 - chance, 1e-300))
            steady, worst = self._explained(replace(prior, weight=prior.weight + stay), values)
            guesses += steady
            if span and (worst > MAY_HAVE_JUMPED or chance > LIKELY):
                either = chance + self._subject.recent_chance
                P = prior.P + (risk + self._subject.recent_risk) / either
                jumped = replace(prior, weight=prior.weight + math.log(either), jumped=span, P=P)
                guesses += self._explained(jumped, self._refined(jumped, values))[0]
        guesses = thinned(guesses)
        best = guesses[0]
        if not best.wild and values:
            tally[SUPPORT] += 1
        if rival or best.wild:
            parent = next(prior for prior in priors if prior.parent == best.parent)
            rival = self._challenge(rival, parent, best)
        if rival and rival.weight >= min(max(tally[SUPPORT] + 1, SHORTEST_SPELL), LONGEST_SPELL):
            tally[SUPPORT], guesses, rival = rival.weight, [replace(rival, weight=0.0)], None
        self._publish(rival, guesses)
        return as_table(rival, guesses)

    def _publish(self, rival: Guess | None, guesses: list[Guess]) -> None:
        beliefs, slot = self._beliefs, self._step % self._beliefs.slots
        _, x, P = moments(guesses)
        beliefs.x[slot, self._subject.states], beliefs.P[slot][self._block] = x, P
        if rival and rival.weight >= 0:
            beliefs.extra[slot][self._block] += cover(
                rival.x - x, self._system.diverged[self._subject.states]
            )

    def _priors(self, before: Array | None) -> tuple[Guess | None, list[Guess]]:
        beliefs, states, earlier = self._beliefs, self._subject.states, (self._step - 1) % self._beliefs.slots
        if self._step == beliefs.start:
            return None, [Guess(0.0, 1, x=beliefs.x0[states], P=beliefs.P0[self._block])]
        if before is None:
            return None, [
                self._moved(Guess(0.0, x=beliefs.x[earlier, states], P=beliefs.P[earlier][self._block]), 1)
            ]
        rival = None
        with contextlib.suppress(RunError):  # a wild reading may lead to where the user's function fails
            if has_rival(before):
                rival = self._moved(was := from_row(before[0], len(states)), 0)
                rival.odd = was.odd
        guesses = [self._moved(from_row(row, len(states)), place) for place, row in enumerate(before[1:], 1)]
        return rival if rival and self._is_sound(rival) else None, guesses

    def _moved(self, guess: Guess, row: int) -> Guess:
        beliefs, states = self._beliefs, self._subject.states
        x = beliefs.x[(self._step - 1) % beliefs.slots].copy()
        x[states] = guess.x
        x, A, Q = reference.transition(self._system, self._evidence, self._step - 1, x, guess.P)
        A = A[self._block]
        return Guess(guess.weight, row, x=x[states], P=symmetric(A @ guess.P @ A.T + Q[self._block]))

    def _is_sound(self, guess: Guess) -> bool:
        ceiling = self._system.ceiling[self._subject.states]
        return bool((guess.P.diagonal() < ceiling).all() and (np.abs(guess.x) < 1e100).all())

    def _values(self, x: Array, P: Array) -> Iterator[_Value]:
        """This step's, linearised at x. Noises that are correlated are made independent first."""
        system, evidence = self._system, self._evidence
        states, outputs = self._subject.states, self._subject.outputs
        if not len(readings := reference.readings(evidence, self._step)):
            return
        if system.measurement:
            expected, C, scatter = system.measurement(x, P)
        else:
            C, scatter = system.C[:, states], None
            expected = C @ x
        for row, reading in enumerate(readings):
            rows, R = outputs[~np.isnan(reading[outputs])], system.R
            if evidence.variances is not None:
                R = reference.with_variances(R, evidence.variances[self._step % evidence.slots, row])
            R = (R if scatter is None else R + scatter)[np.ix_(rows, rows)]
            y, c = nearest_turn(reading, expected, system.turns)[rows], C[rows]
            if system.measurement:
                y += c @ x - expected[rows]
            for place, output in enumerate(rows.tolist()):
                yield _Value(output, y[place], c[place], R[place, place])
                if R[place, place] > 0 and (shares := R[place + 1 :, place] / R[place, place]).any():
                    y[place + 1 :] -= shares * y[place]
                    c[place + 1 :] -= np.outer(shares, c[place])
                    R[place + 1 :] -= np.outer(shares, R[place])

    def _refined(self, guess: Guess, values: list[_Value]) -> list[_Value]:
        """A guess that has become vague may be far from where it was linearised, so that is done again."""
        with contextlib.suppress(RunError):
            for _ in range(_RELINEARISINGS if self._system.measurement else 0):
                fitted = guess
                for value in values:
                    fitted = self._updated(fitted, value, 0.0)
                values = [*self._values(fitted.x, fitted.P)]
        return values

    def _surprise(self, guess: Guess, value: _Value) -> tuple[float, float, float]:
        """The innovation, its variance, and its NIS beyond what rounding could explain."""
        innovation = float(value.y - value.c @ guess.x)
        S = max(float(value.c @ guess.P @ value.c) + value.variance, 1e-300)
        beyond = max(abs(innovation) - self._system.slack[value.output], 0.0)
        return innovation, S, min(beyond, 1e50 * math.sqrt(S)) ** 2 / S

    def _updated(self, guess: Guess, value: _Value, nis: float) -> Guess:
        variance, cross = value.variance * max(nis / self._system.outlying, 1), guess.P @ value.c
        K = cross / max(float(value.c @ cross) + variance, 1e-300)
        remainder = np.eye(len(K)) - np.outer(K, value.c)
        P = symmetric(remainder @ guess.P @ remainder.T + variance * np.outer(K, K))
        return replace(guess, x=guess.x + K * (value.y - value.c @ guess.x), P=P)

    def _explained(self, prior: Guess, values: list[_Value]) -> tuple[list[Guess], float]:
        """Each value that is far is taken both as sound and as wild. Also returns the greatest NIS."""
        odds, guesses, worst = self._odds, [prior], 0.0
        for place, value in enumerate(values):
            bit, children = 1 << place % BITS, []
            for guess in guesses:
                innovation, S, nis = self._surprise(guess, value)
                worst, odd = max(worst, nis), guess.odd | bit if nis > USUAL_THRESHOLD else guess.odd
                sound = self._updated(guess, value, nis)
                sound.weight, sound.odd = guess.weight - (nis + math.log(2 * math.pi * S)) / 2, odd
                children.append(sound)
                if nis > odds.may_be_wild[value.output]:
                    weight = guess.weight + _wild_density(odds, value.output, innovation, S)
                    children.append(replace(guess, weight=weight, wild=guess.wild | bit, odd=odd))
            guesses = likeliest(children)
        return guesses, worst

    def _challenge(self, rival: Guess | None, parent: Guess, best: Guess) -> Guess | None:
        """The rival after this step. `parent` is what `best` was before its readings."""
        values, contradicted = [*self._values(parent.x, parent.P)], rival.odd if rival else 0
        is_wild, is_odd = (
            [bool(bits >> place % BITS & 1) for place in range(len(values))] for bits in (best.wild, best.odd)
        )
        for value, odd in zip(values, is_odd, strict=True):
            bit = 1 << value.output % BITS
            contradicted = contradicted | bit if odd else contradicted & ~bit
        if not contradicted:
            return None
        try:
            rival, values = self._renewed(rival, parent, values, is_wild)
        except RunError:
            return None
        if rival is None:
            return None
        votes = 0
        for place in sorted(range(len(values)), key=lambda place: not is_odd[place]):
            nis = self._surprise(rival, values[place])[2]
            if nis > self._odds.may_be_wild[values[place].output]:
                votes, rival.wild = votes - 1, rival.wild | 1 << place % BITS
            else:
                votes, rival = votes + is_odd[place], self._updated(rival, values[place], nis)
        return replace(rival, weight=max(rival.weight + min(max(votes, -1), 1), REFUTED), odd=contradicted)

    def _renewed(
        self, rival: Guess | None, parent: Guess, values: list[_Value], is_wild: list[bool]
    ) -> tuple[Guess | None, list[_Value]]:
        """A rival with no clear lead, which cannot explain the wild values, is made vague enough to."""
        lead, source = rival.weight if rival else 0.0, parent
        if rival:
            own = [*self._values(rival.x, rival.P)]
            wild_ones = compress(own, is_wild)
            misses = any(self._surprise(rival, v)[2] > self._odds.may_be_wild[v.output] for v in wild_ones)
            if lead > 1 or not misses:
                return rival, own
            if lead == 1:
                source, values = rival, own
        is_shown = self._subject.states < self._system.shown
        shown = source.P * np.outer(is_shown, is_shown)
        factor = 0.0
        for value in compress(values, is_wild):
            if (variance := float(value.c @ shown @ value.c)) > 0:
                miss = min(abs(float(value.y - value.c @ source.x)), 1e100 * math.sqrt(variance))
                factor = max(factor, miss * miss / variance)
        if not factor:
            return None, values
        factor = min(factor, 1 / (shown.diagonal() / self._system.diverged[self._subject.states]).max())
        rival = Guess(min(lead, 0.0), source.parent, widened=factor, x=source.x, P=source.P + factor * shown)
        return rival, self._refined(rival, values)


def cover(distance: Array, diverged: Array) -> Array:
    """What the band needs, to reach a rival. It stops short of what would count as diverged."""
    reach = distance * min(0.1 / max((np.abs(distance) / np.sqrt(diverged)).max(), 1e-150), 1)
    return COVER * np.outer(reach, reach)


def _wild_density(odds: Odds, output: int, innovation: float, S: float) -> float:
    """The logarithm of the chance that a value is wild, times the density of this innovation if it is."""
    tail, chance = math.log(WILD_TAIL / abs(innovation)), odds.wild_chance[output]
    if not chance:
        return tail
    spread = S + odds.wild_variance[output]
    size = min(abs(innovation) / math.sqrt(spread), 1e50)
    # A few of them are still wilder than the model says.
    return math.log(chance) + max(-(size * size + math.log(2 * math.pi * spread)) / 2, tail)
