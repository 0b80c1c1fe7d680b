"""An importance density for the priors' global scales."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales, bounded_root

_DOF = 6.0
_LOG_CONSTANT = math.lgamma((_DOF + 1) / 2) - math.lgamma(_DOF / 2) - 0.5 * math.log(_DOF * math.pi)


class HyperDensity:
    """Independent Student-t densities for the logarithms of the global scales, fitted to draws."""

    def __init__(self, arrays: Mixture, states: Sequence[State]) -> None:
        self._shrinkages = arrays.shrinkages
        logs = [
            np.log([state.scales[s].hyper for state in states])
            for s in range(len(self._shrinkages))
        ]
        self._fits = [(values.mean(axis=0), 0.9 * values.std(axis=0) + 0.01) for values in logs]

    def draw(self, rng: np.random.Generator) -> list[Scales]:
        """Draw the global scales, and the local ones from their prior."""
        scales = []
        for shrinkage, (centre, spread) in zip(self._shrinkages, self._fits, strict=True):
            hyper = bounded_root(
                np.exp(np.minimum(centre + spread * rng.standard_t(_DOF, centre.shape), 700))
            )
            scales.append(
                Scales(shrinkage.prior.draw_local(hyper, len(shrinkage.sizes), rng), hyper)
            )
        return scales

    def log_weight(self, scales: Sequence[Scales]) -> float:
        """Return the log ratio of the global scales' prior to this density."""
        total = 0.0
        for shrinkage, (centre, spread), (_, hyper) in zip(
            self._shrinkages, self._fits, scales, strict=True
        ):
            z: Floats = (np.log(hyper) - centre) / spread
            log_q = _LOG_CONSTANT - np.log(spread) - 0.5 * (_DOF + 1) * np.log1p(z**2 / _DOF)
            total += shrinkage.prior.log_hyperprior(hyper).sum() - log_q.sum()
        return total
