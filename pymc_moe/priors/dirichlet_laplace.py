"""The Dirichlet-Laplace prior."""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates.gig import draw_log_gig
from pymc_moe.priors.base import Prior, Scales, bounded, bounded_exp, bounded_root, log_square
from pymc_moe.validation import check_positive


@dataclass(frozen=True)
class DirichletLaplace(Prior):
    """The Dirichlet-Laplace prior (Bhattacharya, Pati, Pillai and Dunson 2015).

    Its Dirichlet weights times its gamma global scale are independent gammas. So, with those in
    shape and rate, the coefficient p of class k has

        β_kp ~ N(0, ψ_kp δ_kp²),   ψ_kp ~ Exponential(rate ½),   δ_kp ~ G(a, ½).

    The posterior gains ``local_scale`` (δ) and ``mixing`` (ψ).

    Parameters
    ----------
    concentration : float
        a. Smaller values expect fewer covariates to matter.
    """

    title = ("Dirichlet-Laplace", "Bhattacharya, Pati, Pillai and Dunson 2015")

    concentration: float = 0.2

    def __post_init__(self) -> None:
        check_positive(concentration=self.concentration)

    @property
    def local_names(self) -> tuple[str, ...]:
        return ("local_scale", "mixing")

    def add_variables(self, prefix: str, dims: tuple[str, str]) -> TensorVariable:
        delta = pm.Gamma(prefix + "local_scale", np.float64(self.concentration), 0.5, dims=dims)
        return pm.Exponential(prefix + "mixing", 0.5, dims=dims) * delta**2

    def start(self) -> tuple[list[float], list[float]]:
        return [1.0, 1.0], []

    def variance_of(self, local: Floats) -> Floats:
        delta = local[..., 0]
        mixing = local[..., 1]
        return bounded(mixing * delta**2)

    def draw_local(self, hyper: Floats, n: int, rng: np.random.Generator) -> Floats:
        delta = bounded_root(rng.gamma(self.concentration, 2.0, (len(hyper), n)))
        mixing = bounded(rng.exponential(2.0, delta.shape))
        return np.stack([delta, mixing], axis=-1)

    def update(self, beta: Floats, scales: Scales, rng: np.random.Generator) -> Scales:
        """Draw δ ~ GIG(a − 1, 2|β|, 1) with ψ integrated out, then ψ ~ GIG(½, β²/δ², 1)."""
        log_beta_square = log_square(beta)
        # The last argument of both distributions is 1, in every class.
        log_one = np.zeros(len(beta))

        order = np.full(len(beta), self.concentration, dtype=float) - 1.0
        log_delta = draw_log_gig(order, math.log(2.0) + 0.5 * log_beta_square, log_one, rng)
        delta = bounded_root(bounded_exp(log_delta))

        order = np.full(len(beta), 0.5)
        log_mixing = draw_log_gig(order, log_beta_square - log_square(delta), log_one, rng)
        return Scales(np.stack([delta, bounded_exp(log_mixing)], axis=-1), scales.hyper)
