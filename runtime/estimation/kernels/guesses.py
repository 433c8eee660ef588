"""One explanation of the readings so far, and the table in which a step's explanations are kept."""

import math
from dataclasses import dataclass

import numpy as np

from runtime.arrays import Array

MOST_GUESSES = 6
NEGLIGIBLE = 0.1  # share of a variance
BITS = 52  # that a float holds exactly
HEADER = 6  # the fields of a Guess before x


@dataclass(slots=True, eq=False)
class Guess:
    weight: float
    """As a logarithm. For the rival it is instead its lead, in readings."""
    parent: int = 0
    """Its row in the table of the step before."""
    jumped: int = 0
    """If it has the state jump, the number of steps within which that was."""
    widened: float = 0.0
    """For the rival: the multiple of its parent's covariance that was added to that."""
    wild: int = 0
    """A bit for each value read in this step, in order, which is set if the value was left out."""
    odd: int = 0
    """Likewise for values beyond the usual threshold. For the rival, a bit for each such output."""
    x: Array = None  # type: ignore[assignment]
    P: Array = None  # type: ignore[assignment]


def as_table(rival: Guess | None, guesses: list[Guess]) -> Array:
    """A row for each, with the rival's first. That is NaN if there is none. The best guess is second."""
    rows = [
        np.concatenate([[g.weight, g.parent, g.jumped, g.widened, g.wild, g.odd], g.x, g.P.ravel()])
        for g in (rival or guesses[0], *guesses)
    ]
    if rival is None:
        rows[0][:] = np.nan
    return np.array(rows)


def from_row(row: Array, n: int) -> Guess:
    weight, parent, jumped, widened, wild, odd = row[:HEADER].tolist()
    x, P = row[HEADER : HEADER + n], row[HEADER + n :].reshape(n, n)
    return Guess(weight, int(parent), int(jumped), widened, int(wild), int(odd), x, P)


def has_rival(table: Array) -> bool:
    return not math.isnan(table[0, 0])


def likeliest(guesses: list[Guess]) -> list[Guess]:
    return sorted(guesses, key=lambda guess: -guess.weight)[:MOST_GUESSES]


def thinned(guesses: list[Guess]) -> list[Guess]:
    """The likeliest. Any that would hardly change the best one's mean and variances is merged into it."""
    best, *others = likeliest(guesses)
    kept, merged = [best], [best]
    for guess in others:
        change = (guess.x - best.x) ** 2 + np.abs(guess.P.diagonal() - best.P.diagonal())
        is_slight = (math.exp(guess.weight - best.weight) * change <= NEGLIGIBLE * best.P.diagonal()).all()
        (merged if is_slight else kept).append(guess)
    total, best.x, best.P = moments(merged)
    for guess in kept[1:]:
        guess.weight -= total
    best.weight = 0.0
    return kept


def moments(guesses: list[Guess]) -> tuple[float, Array, Array]:
    """Their weight together, and the mean and the covariance of the whole. The likeliest comes first."""
    best = guesses[0]
    shares = np.exp([guess.weight - best.weight for guess in guesses])
    total = shares.sum()
    offsets = np.array([guess.x - best.x for guess in guesses])
    shift = shares @ offsets / total
    P = sum(
        share * (g.P + np.outer(d, d)) for share, g, d in zip(shares, guesses, offsets - shift, strict=True)
    )
    return best.weight + math.log(total), best.x + shift, P / total
