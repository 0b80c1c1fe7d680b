"""Climb all the way to a maximum, however the parameters are correlated."""

from functools import partial

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.climbing import Objective, Peak, climb, even_units
from pymc_moe.sampling.curvature import measure_curvature

# With more parameters, measuring and factoring the curvature would cost more than it saves.
_MOST_PARAMETERS = 400
# The steps of L-BFGS that such a model gets instead, at the default tolerance.
_PLAIN_STEPS = 300
# How often the curvature may be measured in one climb.
_MOST_ROUNDS = 8
# The least curvature in any direction, in units of the diagonal's.
_FLATTEST = 1e-5


def _whitening(objective: Objective, x: Floats) -> Floats | None:
    """Return a matrix W, (D, D), such that the curvature at ``x`` is 1 along each of its columns.

    It is None where the curvature is not finite.
    """
    curvature = measure_curvature(objective.arrays, x)
    if not np.isfinite(curvature).all():
        return None
    # The likelihood is flat where all classes' coefficients move alike, and the objective may have
    # no prior, so a mild one is added.
    curvature += np.diag(objective.precision + 0.01 / objective.arrays.units**2)
    root = np.sqrt(np.abs(curvature.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh(curvature / root / root[:, None])
    return vectors / root[:, None] / np.sqrt(np.maximum(np.abs(values), _FLATTEST))


def climb_to_top(objective: Objective, x: Floats, flat: float = 1e-2) -> Peak:
    """Return the peak that quasi-Newton steps reach from ``x``, where no slope is above ``flat``.

    L-BFGS alone takes thousands of steps if responses are strongly correlated. So whenever it has
    spent about as much as a measurement of the curvature costs, it goes on in coordinates that are
    whitened by the curvature at the point that it has reached.
    """
    arrays, precision, prior_weight = objective
    if len(x) > _MOST_PARAMETERS:
        n_steps = round(_PLAIN_STEPS * (1e-2 / flat) ** 0.5)
        x, value = climb(arrays, x, precision, prior_weight, n_steps, flat=flat)
        return Peak(value, x)

    n_steps = 10 + len(x) // 4
    # ``ascend`` takes a change of coordinates and its transpose. The first is diagonal.
    scale = partial(np.multiply, even_units(arrays))
    peak, is_top = objective.ascend(x, scale, scale, n_steps, flat)
    for _ in range(_MOST_ROUNDS):
        if is_top:
            break
        with np.errstate(all="ignore"):
            whitening = _whitening(objective, peak.x)
        if whitening is None:
            break
        before = peak.value
        peak, is_top = objective.ascend(peak.x, whitening.dot, whitening.T.dot, n_steps, flat)
        is_top = is_top or peak.value - before < flat
    return peak
