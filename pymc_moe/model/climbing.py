"""Climb to a local maximum, with the classes summed out."""

import math

import numpy as np
from scipy.optimize import minimize

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.mixture import Mixture


def climb(
    arrays: Mixture,
    x: Floats,
    precision: Floats | float,
    prior_weight: float,
    n_iterations: int,
    free: Ints | None = None,
    flat: float = 1e-2,
) -> tuple[Floats, float]:
    """Return the point that L-BFGS reaches from ``x``, and the objective there.

    The objective is ``arrays.log_target(x, prior_weight) − Σ precision · x² / 2``. Only the
    ``free`` parameters move, by default all. It ends where no scaled slope is above ``flat``.
    """
    # In these units every parameter has roughly the same curvature.
    unit = arrays.units / math.sqrt(1.0 + 0.1 * arrays.design.n / arrays.n_classes)
    unit = unit if free is None else unit * np.isin(np.arange(len(x)), free)

    def loss(step: Floats) -> tuple[float, Floats]:
        point = x + unit * step
        value, gradient = arrays.log_target(point, prior_weight)
        value -= 0.5 * float((precision * point) @ point)
        return (
            (-value, unit * (precision * point - gradient))
            if math.isfinite(value)
            else (1e100, 0 * step)
        )

    options = {"maxiter": n_iterations, "maxcor": 20, "gtol": flat, "ftol": 1e-12}
    with np.errstate(all="ignore"):
        best = minimize(loss, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=options)
    return x + unit * best.x, -float(best.fun)
