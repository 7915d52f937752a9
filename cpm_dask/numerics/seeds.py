"""Generators. Each is a function of the seed and its purpose, and of nothing else.

Whatever tunes the sampler uses generators that no counted pair uses.
"""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """The first word of a generator's key. The numbers fix a seed's results: never change one."""

    ADAPTATION = 0
    PILOT = 1
    PAIR = 2
    TUNING = 3
    PLAIN_SMC = 4
    CHECK = 5
    LANE = 6
    THINNING = 10
    DRAWS = 11
    EXPECTATIONS = 12


def generator(seed: int, *key: int) -> np.random.Generator:
    """The generator for one key, independent of that for any other."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))
