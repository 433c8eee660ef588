"""Independent, repeatable random streams."""

import zlib

import numpy as np


def stream(seed: int, *names: str) -> np.random.Generator:
    """The stream of one source of randomness. It depends on the seed and the names, and on nothing else."""
    key = tuple(zlib.crc32(name.encode()) for name in names)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
