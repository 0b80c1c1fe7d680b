"""An importance density for the priors' global scales.

A shrinkage prior has *local* scales, for each coefficient, and *global* ones, which a class's
coefficients share. A *block* is one of ``Mixture.shrinkages``.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales, bounded_root

# The Student-t's degrees of freedom, and the log of its normalising constant.
_DOF = 6.0
_LOG_CONSTANT = math.lgamma((_DOF + 1) / 2) - math.lgamma(_DOF / 2) - 0.5 * math.log(_DOF * math.pi)


class HyperDensity:
    """Independent Student-t densities for the logarithms of the global scales, fitted to draws."""

    def __init__(self, arrays: Mixture, states: Sequence[State]) -> None:
        self._shrinkages = arrays.shrinkages
        # The location and the scale of each block's densities.
        self._centres: list[Floats] = []
        self._widths: list[Floats] = []
        for block in range(len(self._shrinkages)):
            logs = np.log([state.scales[block].hyper for state in states])
            self._centres.append(logs.mean(axis=0))
            self._widths.append(0.9 * logs.std(axis=0) + 0.01)

    def draw(self, rng: np.random.Generator) -> list[Scales]:
        """Draw the global scales, and the local ones from their prior."""
        scales = []
        for block, shrinkage in enumerate(self._shrinkages):
            centre = self._centres[block]
            log_hyper = centre + self._widths[block] * rng.standard_t(_DOF, centre.shape)
            hyper = bounded_root(np.exp(np.minimum(log_hyper, 700)))
            local = shrinkage.prior.draw_local(hyper, len(shrinkage.sizes), rng)
            scales.append(Scales(local, hyper))
        return scales

    def log_weight(self, scales: Sequence[Scales]) -> float:
        """Return the log ratio of the global scales' prior to this density."""
        total = 0.0
        for block, shrinkage in enumerate(self._shrinkages):
            hyper = scales[block].hyper
            width = self._widths[block]
            z: Floats = (np.log(hyper) - self._centres[block]) / width
            log_q = _LOG_CONSTANT - np.log(width) - 0.5 * (_DOF + 1) * np.log1p(z**2 / _DOF)
            total += shrinkage.prior.log_hyperprior(hyper).sum() - log_q.sum()
        return total
