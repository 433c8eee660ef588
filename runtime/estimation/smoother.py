"""The estimate of each step given all the readings, later ones too.

    x = x + P r        P = P - P N P        r = i + M' r        N = I + M' N M

That is Bierman's form, run backwards over the notes of a filter. It inverts nothing, so singular covariances
do no harm. Where it would cancel too many digits, or there is no prior yet, a step is instead conditioned on
the next one's smoothed state, as Rauch, Tung and Striebel do.

Where far readings are weighed, it follows the explanation that won. Each jump is then placed afresh: with
the jump left out, r and N give the likelihood of one of covariance J at every step, as

    exp(r' J (I + N J)^-1 r / 2) / sqrt(det(I + N J))
"""

import copy
from bisect import bisect_left
from dataclasses import replace
from itertools import groupby

import numpy as np

from runtime.arrays import Array, symmetric
from runtime.balancing import in_units, sizes_from
from runtime.estimation.blocks import full_block, prepared
from runtime.estimation.hindsight import Break, Hindsight, added_by, look_back
from runtime.estimation.kernels import no_prior, reference
from runtime.estimation.kernels.buffers import Evidence
from runtime.estimation.kernels.delay_buffer import DelayBuffer
from runtime.estimation.series import STATUSES, Block, Series

_EARLIER, _LATER = 100, 10  # steps by which a jump may have come before or after the filter saw it
_WAITING = STATUSES.tolist().index("waiting")
_FAINT = 1e-3  # of the likeliest step's chance


def smooth(buffer: DelayBuffer, series: Series) -> Block:
    """`buffer` must be that of a Kalman filter which has not started."""
    if buffer.system.odds:
        found = explained(buffer, series)
        block = replace(
            _smoothed(_unweighing(buffer, damps=True), found.applied_to(series)), totals=found.filtered.totals
        )
        for subject, step in found.unsettled:
            states, steps = subject.states, np.arange(step, len(series))
            steps = steps[found.filtered.status[steps] != _WAITING, None]
            block.x[steps, states] = found.filtered.x[steps, states]
            part = steps[:, :, None], states[:, None], states
            block.P[part] = found.filtered.P[part]
    else:
        block = _smoothed(buffer, series)
    _judge(block, series, buffer)
    return block.visible(buffer.model.shown)


def explained(buffer: DelayBuffer, series: Series) -> Hindsight:
    """What the far readings were, with each jump where the readings on both sides of it put it."""
    found = look_back(buffer, series)
    if not buffer.model.is_linear:  # with a jump left out, its filter might never find the state again
        return found
    sound, placed = replace(series, readings=np.where(found.wild, np.nan, series.readings)), list[Break]()
    for _, breaks in groupby(found.breaks, key=lambda each: each.subject):
        placed += _placed_in_turn(buffer, sound, [*breaks])
    return replace(found, breaks=placed)


def _placed_in_turn(buffer: DelayBuffer, series: Series, breaks: list[Break]) -> list[Break]:
    """Those of one subject. Each is placed with all the others in place, from a stretch of steps round it."""
    start, known, behind = 0, None, 0  # the stretch's first step, the estimate there, and the breaks before
    for place, jump in enumerate(breaks):
        earliest = max(jump.first - _EARLIER, breaks[place - 1].step + 1 if place else 0)
        latest = min(jump.end + _LATER, breaks[place + 1].step if place + 1 < len(breaks) else len(series))
        plain, stretch = _unweighing(buffer, damps=False), series.part(start, latest + _EARLIER)
        if known:
            plain.begin(0, known)
            stretch = replace(
                stretch, readings=np.where(stretch.steps[:, None] > 0, stretch.readings, np.nan)
            )
        ahead = bisect_left(breaks, start + len(stretch), place + 1, key=lambda each: each.first)
        others = [each.shifted(-start) for each in breaks[behind:place] + breaks[place + 1 : ahead]]
        stretch = replace(stretch, added=added_by(others, len(stretch), len(buffer.model.A)))
        block = full_block(plain, stretch, notes=True)
        assert block.notes is not None
        known_from, x, P = max(block.undetermined, default=-1) + 1, block.x.copy(), block.P.copy()
        _go_back(plain, stretch, block)
        steps = range(max(earliest - start, known_from + 1), latest - start)
        moved = _placed(jump.shifted(-start), steps, block.notes)
        breaks[place] = moved.shifted(start)
        if (last := moved.first - 1) >= known_from:
            start, known = start + last, (x[last], P[last])
        while breaks[behind].end <= start:
            behind += 1
    return breaks


def _placed(jump: Break, steps: range, notes: Array) -> Break:
    subject, first, end = jump.subject, steps.start, steps.stop
    if jump.step not in steps:
        return jump
    states, sizes = subject.states, sizes_from(subject.A, np.sqrt(jump.covariance.diagonal()))
    back = in_units(np.asarray(np.linalg.pinv(in_units(subject.A, sizes))), 1 / sizes)
    J = back @ jump.covariance @ back.T  # as if it had come just after the step before, which r and N are of
    r, N = notes[first:end, -1, states], notes[first:end, notes.shape[2] + states[:, None], states]
    with np.errstate(all="ignore"):
        spread = np.eye(len(J)) + N @ J
        signs, logarithms = np.linalg.slogdet(spread)
        if not (signs > 0).all():
            return jump
        odds = (((r @ J) * np.linalg.solve(spread, r[:, :, None])[:, :, 0]).sum(axis=1) - logarithms) / 2
    if not np.isfinite(odds).all():
        return jump
    none = -np.log(subject.chance) if jump.is_foreseen else -np.inf
    chances = np.exp(odds - np.logaddexp.reduce(np.append(odds, none)))
    likely = np.flatnonzero(odds >= odds.max() + np.log(_FAINT))
    return replace(jump, first=first + int(likely[0]), chances=chances[likely[0] : likely[-1] + 1])


def _unweighing(buffer: DelayBuffer, *, damps: bool) -> DelayBuffer:
    """A fresh one with the same start, which takes every reading as it comes."""
    beliefs = buffer.beliefs
    plain = type(buffer)(buffer.model, 0, 1, 0, buffer.evidence.applied_probability)
    plain.system = copy.copy(buffer.system)
    plain.system.odds, plain.system.outlying = None, buffer.system.outlying if damps else np.inf
    plain.begin(beliefs.start, None if beliefs.no_prior else (beliefs.x0, beliefs.P0))
    return plain


def _smoothed(buffer: DelayBuffer, series: Series) -> Block:
    if series.added is not None:
        buffer.beliefs.P0 = buffer.beliefs.P0 + series.added[0]
    block = full_block(buffer, series, notes=True)
    _go_back(buffer, series, block)
    return block


def _go_back(buffer: DelayBuffer, series: Series, block: Block) -> None:
    assert block.notes is not None
    model, vague, sizes = buffer.model, block.undetermined, buffer.system.sizes
    n, unshifted = block.x.shape[1], prepared(model, series)
    r, N, evidence = np.zeros(n), np.zeros((n, n)), Evidence(1, model, buffer.evidence.applied_probability)
    step, known_from = len(series) - 1, max(vague, default=-1) + 1
    while (step := buffer.smooth_back(block.x, block.P, block.notes, r, N, step, known_from)) > 0:
        step -= 1
        evidence.fill(0, unshifted, step, model.B)
        P, U = vague.pop(step, (block.P[step], np.zeros((n, 0))))
        expected, A, Q = reference.transition(buffer.system, evidence, 0, block.x[step], P)
        Q = Q if series.added is None else Q + series.added[step + 1]
        P_after, U_after = vague.get(step + 1, (block.P[step + 1], U[:, :0]))
        G, U, _ = no_prior.gain(P, U, A, symmetric(A @ P @ A.T + Q), sizes)
        block.x[step] += G @ (block.x[step + 1] - expected)
        block.P[step] = P = symmetric(reference.joseph(buffer.system, P, G, A, Q) + G @ P_after @ G.T)
        if (U := no_prior.carried(np.eye(n), np.hstack([U, G @ U_after]), sizes)).size:
            vague[step] = P, U
            block.P[step] = P + no_prior.VAST * U @ U.T


def _judge(block: Block, series: Series, buffer: DelayBuffer) -> None:
    """A step is stale if it is far from the readings on both sides. Its age stays that of the filter."""
    steps, distances, is_fresh = np.arange(len(series)), {}, {}
    for output, most, _ in buffer.freshness.table.tolist():
        edges = np.concatenate([[-np.inf], series.steps[~np.isnan(series.readings[:, output])], [np.inf]])
        after = np.searchsorted(edges, steps)
        distances[output] = np.minimum(edges[after] - steps, steps - edges[after - 1])
        is_fresh[output] = distances[output] <= most
    parts = buffer.freshness.parts
    is_unheard = any(all(np.isinf(distances[output]).all() for output in part) for part in parts)
    cases = {
        "waiting": np.isin(steps, [*block.undetermined]) | is_unheard,
        "diverged": (block.P.diagonal(0, 1, 2) >= buffer.system.diverged).any(axis=1),
        "stale": ~np.all([np.any([is_fresh[output] for output in part], axis=0) for part in parts], axis=0),
    }
    code = STATUSES.tolist().index
    block.status[:] = np.select([*cases.values()], [*map(code, cases)], code("ok"))
