"""Several coefficients that share one prior variance, under a Gaussian likelihood."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates.candidates import pick


class SharedVariance:
    """The posterior of coefficients b that share one prior variance v, among ``candidates``.

    It is exp(linear'b − b' precision b / 2) times an equal mixture of the priors N(0, vI).

    For B coefficients and M candidates, the precision is given by its eigenvalues, ``values``,
    (B,), and eigenvectors, ``axes``, (B, B). Call :meth:`tilt` before the other methods.

    Attributes
    ----------
    log_total : the log of that product's integral over b
    """

    def __init__(self, candidates: Floats, values: Floats, axes: Floats) -> None:
        self._values = np.maximum(values, 0.0)
        self._axes = axes
        product = candidates[:, None] * self._values
        # The posterior variance along each axis, under each candidate, (M, B).
        self._variance = candidates[:, None] / (1.0 + product)
        self._log_width = -0.5 * np.log1p(product).sum(axis=1) - math.log(len(candidates))

    def tilt(self, linear: Floats) -> "SharedVariance":
        """Set the linear term, (B,), and return this same object."""
        self._linear = linear @ self._axes
        log_weight = self._log_width + 0.5 * self._variance @ self._linear**2
        self.log_total = float(np.logaddexp.reduce(log_weight))
        self._chance = np.exp(log_weight - self.log_total)
        return self

    def choose(self, uniform: float) -> tuple[int, Floats, Floats]:
        """Return a candidate, and under it the mean, (B,), and a root of the covariance, (B, B)."""
        m = pick(self._chance, uniform)
        variance = self._variance[m]
        return m, self._axes @ (variance * self._linear), self._axes * np.sqrt(variance)

    def log_ratio(self, b: Floats) -> float:
        """Return the log of the normalised density over its prior, at ``b``."""
        rotated = b @ self._axes
        return float(rotated @ (self._linear - 0.5 * self._values * rotated)) - self.log_total


def choose_shared(
    mean: Floats, cov: Floats, places: Ints, reference: Floats, candidates: Floats, uniform: float
) -> tuple[float, int]:
    """Pick the variance that some coefficients share, by its marginal likelihood.

    Parameters
    ----------
    mean, cov : (C,) and (C, C), the posterior under the variances ``reference``, (C,). They are
        changed in place to the posterior under the chosen variance.
    places : the coefficients that share it
    candidates : (M,)
    uniform : the uniform draw that makes the choice. Zero picks the first candidate

    Returns
    -------
    The log of the candidates' mean marginal likelihood over the reference's, and the choice.
    """
    block = cov[np.ix_(places, places)]
    inverse = np.linalg.inv(block)
    linear = inverse @ mean[places]
    _, log_determinant = np.linalg.slogdet(block)
    log_before = 0.5 * (linear @ mean[places] + log_determinant - np.log(reference[places]).sum())
    values, axes = np.linalg.eigh(inverse - np.diag(1.0 / reference[places]))
    mixture = SharedVariance(candidates, values, axes).tilt(linear)
    chosen, centre, root = mixture.choose(uniform)
    # The other coefficients follow by their regression on these.
    slopes = cov[:, places] @ inverse
    mean += slopes @ (centre - mean[places])
    cov -= slopes @ (block - root @ root.T) @ slopes.T
    return mixture.log_total - log_before, chosen
