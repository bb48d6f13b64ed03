"""Random bits that can be had in any order."""

from typing import Any

import numpy as np

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def scrambled(counters: np.ndarray) -> np.ndarray:
    """SplitMix64's output function. Unlike a stateful generator, it gives any sample without those before it."""
    bits = counters + GOLDEN
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def split_mix(key: Any, places: np.ndarray) -> np.ndarray:
    """The words at these places in the sequence of a key."""
    return scrambled(key + places.astype(np.uint64) * GOLDEN)
