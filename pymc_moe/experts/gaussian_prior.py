"""The conjugate prior of Gaussian experts, and how their parameters are laid out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, multigammaln

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.responses import normal, normal_wishart
from pymc_moe.kernels.updates.gig import draw_log_gamma


class _Posterior(NamedTuple):
    """The conjugate posterior of K classes that have C distinct covariance matrices.

    Attributes
    ----------
    means : (K, d), the mean of each μ
    weights : (K,), how many observations that mean is worth
    counts : (C,), the degrees of freedom that the data add
    scales : (C, d, d), the inverse Wishart's scale matrices
    """

    means: Floats
    weights: Floats
    counts: Floats
    scales: Floats


@dataclass(frozen=True, eq=False)
class NormalWishart:
    """Λ ~ Wishart(dof, scale⁻¹) and μ_k | Λ ~ N(0, (weight · Λ)⁻¹), for standardised responses.

    ``covariance`` says whether each class has its own Λ ("full"), all have one ("shared"), or each
    has a diagonal one ("diagonal"), whose variances have the full prior's marginal distributions.
    "shared_diagonal" is both.

    The vector ``theta`` holds for each class μ and then the free entries of the lower triangular
    T, where Λ = TT', with its diagonal as logarithms. A shared T follows all classes.
    """

    n_classes: int
    covariance: str
    weight: float
    dof: float
    scale: Floats

    @property
    def d(self) -> int:
        """Number of responses."""
        return len(self.scale)

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """Rows and columns of T's free entries."""
        rows, columns = np.diag_indices(self.d) if self.is_diagonal else np.tril_indices(self.d)
        return rows, columns

    @property
    def is_diagonal(self) -> bool:
        """Whether the responses are independent within a class."""
        return self.covariance.endswith("diagonal")

    @property
    def is_shared(self) -> bool:
        """Whether all classes have one Λ."""
        return self.covariance.startswith("shared")

    @property
    def n_factors(self) -> int:
        """Number of distinct covariance matrices."""
        return 1 if self.is_shared else self.n_classes

    @property
    def width(self) -> int:
        """Number of parameters of each class."""
        return self.d + (0 if self.is_shared else len(self.entries[0]))

    @cached_property
    def index(self) -> Ints:
        """Each class's places in ``theta``, (K, d + 1, d): those of T (−1 for none), then of μ."""
        first = self.width * np.arange(self.n_classes)[:, None]
        factor = self.n_classes * self.width if self.is_shared else first + self.d
        index = np.full((self.n_classes, self.d + 1, self.d), -1)
        index[:, *self.entries] = factor + np.arange(len(self.entries[0]))
        index[:, self.d] = first + np.arange(self.d)
        return index

    @cached_property
    def size(self) -> int:
        """Length of ``theta``."""
        return int(self.index.max()) + 1

    @cached_property
    def chi_square_dof(self) -> Floats:
        """Degrees of freedom of the squared diagonal in Bartlett's decomposition, (d,)."""
        if self.is_diagonal:
            return self.dof - np.full(self.d, self.d - 1.0)
        return self.dof - np.arange(self.d, dtype=float)

    @cached_property
    def root(self) -> Floats:
        """The lower triangular L with LL' = scale⁻¹."""
        return np.linalg.cholesky(np.linalg.inv(self.scale))

    def unpack(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return μ, (..., K, d), and T, (..., K, d, d)."""
        values = np.where(self.index >= 0, theta[..., self.index], 0.0)
        factor = values[..., : self.d, :]
        diagonal = np.arange(self.d)
        factor[..., diagonal, diagonal] = np.exp(factor[..., diagonal, diagonal])
        return values[..., self.d, :], factor

    def pack(self, mean: Floats, factor: Floats) -> Floats:
        """Return ``theta`` from μ, (..., K, d), and T, (..., K, d, d)."""
        theta = np.empty((*mean.shape[:-2], self.size))
        diagonal = np.arange(self.d)
        theta[..., self.index[:, self.d]] = mean
        theta[..., self.index[:, *self.entries]] = factor[..., *self.entries]
        theta[..., self.index[:, diagonal, diagonal]] = np.log(factor[..., diagonal, diagonal])
        return theta

    def _log_constant(self, weight: Floats, dof: Floats, scale: Floats) -> float:
        """Return the log normalising constant of the density of ``theta``, prior or posterior.

        ``weight`` is (K,). With C distinct covariances, ``dof`` is (C,) and ``scale`` (C, d, d).
        """
        if self.is_diagonal:
            shape = (dof[:, None] - self.d + 1) / 2
            variances = np.einsum("kii->ki", scale)
            wishart = shape * np.log(variances / 2) - gammaln(shape)
        else:
            log_determinant = np.linalg.slogdet(scale / 2).logabsdet
            wishart = dof / 2 * log_determinant - multigammaln(dof / 2, self.d)
        means = self.d * (0.5 * np.log(weight) - normal.LOG_ROOT_2PI)
        # The Jacobian from each Λ to its T has the constant factor 2^d.
        return float(means.sum() + wishart.sum() + self.n_factors * self.d * math.log(2.0))

    @cached_property
    def _power(self) -> Floats:
        """The vector c of the density's factor exp(c'theta). It is zero off T's diagonal."""
        diagonal = np.arange(self.d)
        power = np.zeros(self.size)
        power[self.index[:, diagonal, diagonal]] = self.chi_square_dof
        return power

    @cached_property
    def _prior_constant(self) -> float:
        """The prior's log normalising constant."""
        return self._log_constant(
            weight=np.full(self.n_classes, self.weight),
            dof=np.full(self.n_factors, self.dof),
            scale=np.tile(self.scale, (self.n_factors, 1, 1)),
        )

    @cached_property
    def _each_scale(self) -> Floats:
        """``scale``, or a K-th of it if Λ is shared, since the kernel adds it for each class."""
        return self.scale * (self.n_factors / self.n_classes)

    def log_density(self, theta: Floats) -> tuple[float, Floats]:
        """Return the log density of ``theta`` and its gradient."""
        value, gradient = normal_wishart.log_density(
            theta, self.index, self._each_scale, self.weight, self._power
        )
        return value + self._prior_constant, gradient

    def _posterior(self, theta: Floats, sums: Floats) -> _Posterior:
        """Return the posterior, given the data's moments about the means in ``theta``.

        ``sums``, (K, d + 1, d + 1), adds up (r, 1)(r, 1)' over each class's residuals r = y − μ.
        """
        class_sizes = sums[:, -1, -1]
        means = np.empty((self.n_classes, self.d))
        scales = self.scale[None].repeat(self.n_factors, axis=0)
        normal_wishart.update(theta, self.index, sums, self.weight, means, scales)
        counts = class_sizes.sum(keepdims=True) if self.is_shared else class_sizes
        return _Posterior(means, self.weight + class_sizes, counts, scales)

    def log_marginal(self, sums: Floats) -> float:
        """Return the log density of complete data with these moments about zero."""
        _, weights, counts, scales = self._posterior(np.zeros(self.size), sums)
        value = self._prior_constant - self._log_constant(weights, self.dof + counts, scales)
        return value - float(counts.sum()) * self.d * normal.LOG_ROOT_2PI

    def draw(self, theta: Floats, sums: Floats, rng: np.random.Generator) -> Floats:
        """Draw from the conditional posterior, given the data's moments about the current means."""
        means, weights, counts, scales = self._posterior(theta, sums)
        log_gamma = draw_log_gamma(0.5 * (self.chi_square_dof + counts[:, None]), rng)
        noise = rng.standard_normal(self.index.shape)
        new = np.empty(self.size)
        normal_wishart.draw(self.index, means, weights, scales, log_gamma, noise, new)
        return new
