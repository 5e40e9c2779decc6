"""Random numbers as a function of a count, whatever the order in which they are asked for."""

import numpy as np


def scrambled(values: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash of unsigned 64-bit values."""
    values = values * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        values = (values ^ (values >> np.uint64(shift))) * np.uint64(factor)
    return values ^ (values >> np.uint64(31))
