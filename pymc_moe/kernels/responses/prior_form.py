"""The priors of a regression's intercepts and further parameters, all in one form."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.compiled import strict_kernel


@strict_kernel
def log_prior_form(form: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the log density of each row of ``values``, (B, d), and its gradient.

    The rows of ``form``, (5, d), are the five numbers in a value u's log density,

        constant + linear · u − square · u² − rate · eᵘ − trials · log(1 + eᵘ).

    That takes in the normal, the log of a gamma and the logit of a beta.
    """
    total = np.empty(len(values))
    slope = np.empty(values.shape)
    for b in range(len(values)):
        total[b] = 0.0
        for j in range(values.shape[1]):
            u = values[b, j]
            constant = form[0, j]
            linear = form[1, j]
            square = form[2, j]
            rate = form[3, j]
            trials = form[4, j]
            grown = rate * math.exp(u) if rate > 0.0 else 0.0
            small = math.exp(-abs(u)) if trials > 0.0 else 0.0
            total[b] += constant + (linear - square * u) * u - grown
            total[b] -= trials * (max(u, 0.0) + math.log1p(small))
            chance = (1.0 if u > 0.0 else small) / (1.0 + small)
            slope[b, j] = linear - 2.0 * square * u - grown - trials * chance
    return total, slope
