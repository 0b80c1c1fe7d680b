"""Tell a vector's draws from their mirror images."""

import numpy as np

from pymc_moe.kernels.arrays import Floats


def main_axis(draws: Floats) -> Floats:
    """Return the direction, (J,), along which draws, (S, J), lie furthest out. Its sum is positive.

    >>> main_axis(np.array([[3.0, 4.0], [-3.0, -4.0]])).round(1)
    array([0.6, 0.8])
    """
    _, eigenvectors = np.linalg.eigh(draws.T @ draws)
    axis = eigenvectors[:, -1]
    return axis if axis.sum() > 0 else -axis
