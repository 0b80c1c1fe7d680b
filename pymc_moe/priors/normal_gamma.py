"""The normal-gamma shrinkage prior."""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import gammaln, kve

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates.gig import draw_log_gig
from pymc_moe.priors.base import LARGEST, Prior, Scales, bounded, bounded_exp, log_square
from pymc_moe.validation import check_choice, check_positive


@dataclass(frozen=True)
class NormalGamma(Prior):
    """The normal-gamma prior (Griffin and Brown 2010), with one global scale for each class.

    With gammas in shape and rate,

        β_kp ~ N(0, v_kp),   v_kp ~ G(θ, θλ_k/2),   λ_k ~ G(c0, c1).

    The posterior gains ``variance`` (v) and ``shrinkage`` (λ).

    Parameters
    ----------
    theta : float
        Smaller values put more mass near zero and in the tails; 1 is the Bayesian lasso.
    c0, c1 : float
        Shape and rate of the global shrinkage's prior.
    learn_theta : bool
        Give each class its own θ, with an exponential prior whose mean is ``theta``. The
        posterior then gains ``theta``.
    """

    title = ("normal-gamma", "Griffin and Brown 2010")

    theta: float = 0.1
    c0: float = 0.01
    c1: float = 0.01
    learn_theta: bool = False

    def __post_init__(self) -> None:
        check_positive(theta=self.theta, c0=self.c0, c1=self.c1)
        check_choice((False, True), learn_theta=self.learn_theta)

    @property
    def local_names(self) -> tuple[str, ...]:
        return ("variance",)

    @property
    def hyper_names(self) -> tuple[str, ...]:
        return ("shrinkage", "theta") if self.learn_theta else ("shrinkage",)

    def add_variables(self, prefix: str, dims: tuple[str, str]) -> TensorVariable:
        theta = np.float64(self.theta)
        shrinkage = pm.Gamma(
            prefix + "shrinkage", np.float64(self.c0), np.float64(self.c1), dims=dims[0]
        )
        if self.learn_theta:
            theta = pm.Exponential(prefix + "theta", scale=theta, dims=dims[0])[:, None]
        # G(0.01, 0.01) underflows to zero once in a thousand prior draws.
        rate = pm.math.maximum(theta * shrinkage[:, None] / 2, 1e-200)
        return pm.Gamma(prefix + "variance", theta, rate, dims=dims)

    def start(self) -> tuple[list[float], list[float]]:
        hyper = [2.0, self.theta] if self.learn_theta else [2.0]
        return [1.0], hyper

    def variance_of(self, local: Floats) -> Floats:
        return local[..., 0]

    def _theta(self, hyper: Floats) -> Floats:
        """Return each class's θ, (R,), whether it is learnt or fixed."""
        return hyper[:, 1] if self.learn_theta else np.full(len(hyper), float(self.theta))

    def draw_local(self, hyper: Floats, n: int, rng: np.random.Generator) -> Floats:
        theta = hyper[:, 1:] if self.learn_theta else self.theta
        draws = rng.standard_gamma(theta, size=(len(hyper), n))
        draws *= 2.0 / (theta * hyper[:, :1])
        return bounded(draws)[..., None]

    def update(self, beta: Floats, scales: Scales, rng: np.random.Generator) -> Scales:
        """Draw v_kp ~ GIG(θ − ½, β_kp², θλ_k), then λ_k ~ G(c0 + Pθ, c1 + (θ/2) Σ_p v_kp)."""
        theta = self._theta(scales.hyper)
        log_psi = np.log(theta * scales.hyper[:, 0])
        log_variance = draw_log_gig(theta - 0.5, log_square(beta), log_psi, rng)
        return self._update_hyper(log_variance, theta, rng)

    def _update_hyper(
        self, log_variance: Floats, theta: Floats, rng: np.random.Generator
    ) -> Scales:
        """Return the scales with these new variances, (R, C), and with θ and λ drawn given them."""
        variance = bounded_exp(log_variance)
        if self.learn_theta:
            theta = self._update_theta(theta, variance, rng)
        rate = self.c1 + 0.5 * theta * variance.sum(axis=1)
        shape = self.c0 + variance.shape[1] * (theta if self.learn_theta else self.theta)
        shrinkage = np.minimum(
            np.maximum(rng.standard_gamma(shape, len(rate)) / rate, 1e-150), LARGEST
        )
        hyper = np.column_stack([shrinkage, theta]) if self.learn_theta else shrinkage[:, None]
        return Scales(variance[..., None], hyper)

    def _update_theta(self, theta: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        """Take Metropolis steps on log θ given v, with λ integrated out."""
        n = variance.shape[1]
        total = variance.sum(axis=1)
        sum_of_logs = np.log(variance).sum(axis=1)

        def log_density(theta: Floats) -> Floats:
            """Return log p(log θ | v) up to a constant, (R,). The first term is the Jacobian."""
            shape = self.c0 + n * theta
            return (
                np.log(theta)
                - theta / self.theta
                + n * (theta * np.log(theta / 2) - gammaln(theta))
                + theta * sum_of_logs
                + gammaln(shape)
                - shape * np.log(self.c1 + 0.5 * theta * total)
            )

        current_density = log_density(theta)
        for _ in range(3):
            proposal = theta * np.exp(2.0 / math.sqrt(n + 1) * rng.standard_normal(len(theta)))
            proposal_density = log_density(proposal)
            # A standard exponential is −log u for a uniform u, so this is the usual test.
            accept = rng.standard_exponential(len(theta)) > current_density - proposal_density
            theta = np.where(accept, proposal, theta)
            current_density = np.where(accept, proposal_density, current_density)
        return theta

    def log_hyperprior(self, hyper: Floats) -> Floats:
        """Return c0 log(c1 λ) − c1 λ − log Γ(c0); plus log(θ/theta) − θ/theta, if θ is learnt."""
        scaled = self.c1 * hyper[..., 0]
        log_density = self.c0 * np.log(scaled) - scaled - math.lgamma(self.c0)
        if self.learn_theta:
            relative_theta = hyper[..., 1] / self.theta
            log_density = log_density + np.log(relative_theta) - relative_theta
        return log_density

    def log_marginal(self, beta: Floats, hyper: Floats) -> Floats | None:
        """With r = √(θλ), p(β | λ) = r (r|β|/2)^(θ−½) K_(θ−½)(r|β|) / (√π Γ(θ))."""
        theta = self._theta(hyper)[:, None]
        r = np.sqrt(theta * hyper[:, :1])
        argument = np.clip(r * np.abs(beta), 1e-200, 1e8)
        # kve(order, x) is K(x) exp(x), which does not underflow.
        log_bessel = np.log(kve(theta - 0.5, argument)) - r * np.abs(beta)
        return (
            np.log(r / math.sqrt(math.pi))
            + (theta - 0.5) * np.log(argument / 2)
            + log_bessel
            - gammaln(theta)
        )
