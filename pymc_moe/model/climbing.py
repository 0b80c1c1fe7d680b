"""Climb to a local maximum, with the classes summed out."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.mixture import Mixture

# Climbs that end within so many log units of each other have reached the same peak.
SAME_HEIGHT = 0.05


class Peak(NamedTuple):
    """Where a climb ended: the log density that it raised, and the parameters, (D,)."""

    value: float
    x: Floats


def highest_first(peaks: Iterable[Peak]) -> list[Peak]:
    """Return the peaks in order of height."""
    return sorted(peaks, key=lambda peak: -peak.value)


def distinct_peaks(peaks: Iterable[Peak]) -> list[Peak]:
    """Return the peaks in order of height, and only one of those that are equally high."""
    kept: list[Peak] = []
    for peak in highest_first(peaks):
        if not kept or peak.value < kept[-1].value - SAME_HEIGHT:
            kept.append(peak)
    return kept


def even_units(arrays: Mixture) -> Floats:
    """Return units, (D,), in which every parameter has roughly the same curvature."""
    return arrays.units / math.sqrt(1.0 + 0.1 * arrays.design.n / arrays.n_classes)


class Objective(NamedTuple):
    """What a climb maximises: ``arrays.log_target(x, prior_weight) − Σ precision · x² / 2``."""

    arrays: Mixture
    precision: Floats | float
    prior_weight: float

    def ascend(
        self,
        x: Floats,
        scale: Callable[[Floats], Floats],
        transposed: Callable[[Floats], Floats],
        n_iterations: int,
        flat: float,
    ) -> tuple[Peak, bool]:
        """Run L-BFGS over the points x + scale(step), from a step of zero.

        ``scale`` is a linear map that evens out the curvature, and ``transposed`` its transpose.
        Return where the climb ends, and whether it stopped before ``n_iterations``: because no
        slope in the step was above ``flat``, or because no step gained.
        """

        def loss(step: Floats) -> tuple[float, Floats]:
            point = x + scale(step)
            value, gradient = self.arrays.log_target(point, self.prior_weight)
            pull = self.precision * point
            value -= 0.5 * float(pull @ point)
            if not math.isfinite(value):
                return 1e100, 0 * step
            return -value, transposed(pull - gradient)

        options = {"maxiter": n_iterations, "maxcor": 20, "gtol": flat, "ftol": 1e-12}
        with np.errstate(all="ignore"):
            best = minimize(loss, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=options)
        return Peak(-float(best.fun), x + scale(best.x)), bool(best.nit < n_iterations)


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
    unit = even_units(arrays)
    if free is not None:
        unit = unit * np.isin(np.arange(len(x)), free)
    scale = partial(np.multiply, unit)
    objective = Objective(arrays, precision, prior_weight)
    peak, _ = objective.ascend(x, scale, scale, n_iterations, flat)
    return peak.x, peak.value
