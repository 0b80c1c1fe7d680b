"""Thin an array of draws, and take its intervals."""

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints


def evenly(count: int, among: int) -> Ints:
    """Return ``count`` evenly spaced positions in ``range(among)``, with repeats if need be."""
    return np.linspace(0, among - 1, count).astype(int)


def interval(values: Floats, level: float) -> Floats:
    """Return the equal-tailed interval's two ends, over the first axis."""
    return np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0)
