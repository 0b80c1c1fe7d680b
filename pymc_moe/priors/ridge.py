"""The normal prior."""

from dataclasses import dataclass

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.priors.base import Prior, Scales, log_normal
from pymc_moe.validation import check_positive


@dataclass(frozen=True)
class Ridge(Prior):
    """β ~ N(0, variance): the paper's "standard prior", which selects nothing.

    Parameters
    ----------
    variance : float
        Prior variance of every coefficient.
    """

    title = ("normal",)

    variance: float = 10.0

    def __post_init__(self) -> None:
        check_positive(variance=self.variance)

    def add_variables(self, prefix: str, dims: tuple[str, str]) -> np.float64:
        return np.float64(self.variance)

    def start(self) -> tuple[list[float], list[float]]:
        return [], []

    def variance_of(self, local: Floats) -> Floats:
        return np.full(local.shape[:-1], float(self.variance))

    def draw_local(self, hyper: Floats, n: int, rng: np.random.Generator) -> Floats:
        return np.empty((len(hyper), n, 0))

    def update(self, beta: Floats, scales: Scales, rng: np.random.Generator) -> Scales:
        return scales

    def log_marginal(self, beta: Floats, hyper: Floats) -> Floats | None:
        return log_normal(beta, self.variance)
