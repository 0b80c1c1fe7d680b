"""The spike-and-slab prior of stochastic search variable selection."""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_moe.kernels.arrays import Floats
from pymc_moe.priors.base import Prior, Scales, log_normal
from pymc_moe.validation import check_positive, check_probability


@dataclass(frozen=True)
class SSVS(Prior):
    """A mixture of a narrow and a wide normal (George and McCulloch 1993).

    The posterior gains ``included``, whose mean is each coefficient's inclusion probability.

    Parameters
    ----------
    spike_variance, slab_variance : float
        Variance of a coefficient that is out of the model, and of one that is in it.
    inclusion : float
        Prior probability that a coefficient is in the model.
    """

    title = ("spike-and-slab", "George and McCulloch 1993")

    spike_variance: float = 0.01
    slab_variance: float = 1.0
    inclusion: float = 0.5

    def __post_init__(self) -> None:
        check_positive(spike_variance=self.spike_variance, slab_variance=self.slab_variance)
        check_probability(inclusion=self.inclusion)
        if self.spike_variance >= self.slab_variance:
            raise ValueError(
                f"spike_variance ({self.spike_variance}) must be smaller than "
                f"slab_variance ({self.slab_variance})."
            )

    @property
    def local_names(self) -> tuple[str, ...]:
        return ("included",)

    def add_variables(self, prefix: str, dims: tuple[str, str]) -> TensorVariable:
        included = pm.Bernoulli(prefix + "included", np.float64(self.inclusion), dims=dims)
        return pm.math.switch(
            included, np.float64(self.slab_variance), np.float64(self.spike_variance)
        )

    def start(self) -> tuple[list[float], list[float]]:
        return [1.0], []

    def variance_of(self, local: Floats) -> Floats:
        return np.where(local[..., 0] > 0, float(self.slab_variance), float(self.spike_variance))

    def draw_local(self, hyper: Floats, n: int, rng: np.random.Generator) -> Floats:
        return (rng.random((len(hyper), n, 1)) < self.inclusion).astype(float)

    def update(self, beta: Floats, scales: Scales, rng: np.random.Generator) -> Scales:
        """Draw each indicator, with odds w N(β | 0, slab) : (1 − w) N(β | 0, spike)."""
        slab, spike = self._log_parts(beta)
        # A standard logistic draw is below the log odds with just their probability.
        included = rng.logistic(size=beta.shape) < slab - spike
        return Scales(included[..., None].astype(float), scales.hyper)

    def _log_parts(self, beta: Floats) -> tuple[Floats, Floats]:
        """Return log w N(β | 0, slab) and log (1 − w) N(β | 0, spike), where w is ``inclusion``."""
        slab = math.log(self.inclusion) + log_normal(beta, self.slab_variance)
        spike = math.log1p(-self.inclusion) + log_normal(beta, self.spike_variance)
        return slab, spike

    def log_marginal(self, beta: Floats, hyper: Floats) -> Floats | None:
        slab, spike = self._log_parts(beta)
        return np.logaddexp(slab, spike)

    def included(self, local: Floats) -> Floats | None:
        return local[..., 0]
