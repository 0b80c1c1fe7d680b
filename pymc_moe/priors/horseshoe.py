"""The horseshoe prior."""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_moe.kernels.arrays import Floats
from pymc_moe.priors.base import Prior, Scales, bounded_root
from pymc_moe.validation import check_positive


@dataclass(frozen=True)
class Horseshoe(Prior):
    """The horseshoe (Carvalho, Polson and Scott 2010), with one global scale for each class:

        β_kp ~ N(0, s_kp²),   s_kp ~ HalfCauchy(τ_k),   τ_k ~ HalfCauchy(scale).

    The posterior gains ``local_scale`` (s) and ``global_scale`` (τ).

    Parameters
    ----------
    scale : float
        Smaller values expect fewer covariates to matter.
    """

    title = ("horseshoe", "Carvalho, Polson and Scott 2010")

    scale: float = 1.0

    def __post_init__(self) -> None:
        check_positive(scale=self.scale)

    @property
    def local_names(self) -> tuple[str, ...]:
        return ("local_scale",)

    @property
    def hyper_names(self) -> tuple[str, ...]:
        return ("global_scale",)

    def add_variables(self, prefix: str, dims: tuple[str, str]) -> TensorVariable:
        tau = pm.HalfCauchy(prefix + "global_scale", np.float64(self.scale), dims=dims[0])
        return pm.HalfCauchy(prefix + "local_scale", tau[:, None], dims=dims) ** 2

    def start(self) -> tuple[list[float], list[float]]:
        return [1.0], [self.scale]

    def variance_of(self, local: Floats) -> Floats:
        return local[..., 0] ** 2

    def draw_local(self, hyper: Floats, n: int, rng: np.random.Generator) -> Floats:
        return bounded_root(hyper * np.abs(rng.standard_cauchy((len(hyper), n))))[..., None]

    def update(self, beta: Floats, scales: Scales, rng: np.random.Generator) -> Scales:
        """Draw conjugately, by writing each half-Cauchy as a mixture (Makalic and Schmidt 2016).

        s ~ HalfCauchy(τ) is s² ~ InverseGamma(½, g) with g ~ G(½, 1/τ²). The g are drawn afresh.
        """
        s_square = scales.local[..., 0] ** 2
        tau_square = scales.hyper**2
        g = rng.standard_exponential(beta.shape) / (1.0 / s_square + 1.0 / tau_square)
        s_square = (g + 0.5 * beta**2) / rng.standard_exponential(beta.shape)
        # τ is half-Cauchy too, and has a g of its own.
        global_g = rng.standard_exponential(tau_square.shape) / (
            1.0 / tau_square + self.scale**-2.0
        )
        rate = g.sum(axis=1, keepdims=True) + global_g
        tau_square = rate / rng.standard_gamma(0.5 * (beta.shape[1] + 1), rate.shape)
        s = bounded_root(np.sqrt(s_square))
        tau = bounded_root(np.sqrt(tau_square))
        return Scales(local=s[..., None], hyper=tau)

    def log_hyperprior(self, hyper: Floats) -> Floats:
        """With r = τ / scale, the density of log τ is (2/π) / (r + 1/r)."""
        ratio = hyper[..., 0] / self.scale
        return math.log(2.0 / math.pi) - np.log(ratio + 1.0 / ratio)
