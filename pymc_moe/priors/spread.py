"""The prior of the gate's random intercepts."""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates.gig import draw_log_gig
from pymc_moe.priors.base import Prior, Scales, bounded, bounded_exp

# The shape of the gamma prior on τ².
SHAPE = 0.25


class Spread(Prior):
    """A class's G intercepts are N(0, τ²), with τ² ~ G(¼, ½).

    The gamma is in shape and rate. The data show only the standard deviation of the log odds
    between two classes, √(τ_k² + τ_l²), which under this prior is standard half-normal. A
    half-normal prior on each τ would give it no density at zero.
    """

    by_term = True

    @property
    def local_names(self) -> tuple[str, ...]:
        return ("variance",)

    def add_variables(self, prefix: str, dims: tuple[str, str]) -> TensorVariable:
        return pm.Gamma(prefix + "variance", np.float64(SHAPE), np.float64(0.5), dims=dims)

    def start(self) -> tuple[list[float], list[float]]:
        return [0.5], []

    def variance_of(self, local: Floats) -> Floats:
        return local[..., 0]

    def draw_local(self, hyper: Floats, n: int, rng: np.random.Generator) -> Floats:
        return bounded(rng.gamma(SHAPE, 2.0, (len(hyper), n, 1)))

    def update(self, beta: Floats, scales: Scales, rng: np.random.Generator) -> Scales:
        """Draw τ² ~ GIG(¼ − G/2, Σ_g β_g², 1), given each class's intercepts ``beta``, (R, G)."""
        order = np.full(len(beta), SHAPE - beta.shape[1] / 2)
        squares = (beta**2).sum(axis=1)
        if not squares.all():
            # Only a first state has intercepts of zero, and it says nothing of their spread.
            return scales
        log_variance = draw_log_gig(order, np.log(squares)[:, None], np.zeros(len(beta)), rng)
        return Scales(bounded_exp(log_variance)[..., None], scales.hyper)
