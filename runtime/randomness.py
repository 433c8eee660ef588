"""Independent, repeatable random streams."""

import itertools
import zlib
from collections.abc import Callable

import numpy as np


def stream(seed: int, *names: str) -> np.random.Generator:
    """The stream of one source of randomness. It depends on the seed and the names, and on nothing else."""
    key = tuple(zlib.crc32(name.encode()) for name in names)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def uniforms(random: np.random.Generator) -> Callable[[], float]:
    """The same numbers as `random.random`, at a tenth of the cost, by drawing many at a time."""
    return itertools.chain.from_iterable(random.random(256).tolist() for _ in itertools.count()).__next__
