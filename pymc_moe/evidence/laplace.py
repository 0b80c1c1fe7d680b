"""Approximate the evidence from the posterior's modes, with no chains.

This is Laplace's method, summed over the modes and the baselines, with two repairs. Only the
likelihood is taken to be Gaussian: a shrinkage prior is integrated as it is, since a null covariate
costs far less under it than BIC or a normal prior would charge. And conjugate families, whose small
classes are far from Gaussian, are corrected by the error that the method would make if the classes
were known, for which they have an exact answer.

A *part* of the evidence is that around one mode, with one class as the gate's baseline.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_moe.evidence.prior_integral import PriorIntegral, definite, shrunk_places
from pymc_moe.evidence.regions import baseline_orders, log_copies
from pymc_moe.experts.base import Data, Experts
from pymc_moe.experts.protocols import log_marginal
from pymc_moe.experts.updates import given_classes
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.starts import is_conjugate
from pymc_moe.model.within_spread import expected_counts
from pymc_moe.priors.base import Scales
from pymc_moe.priors.shrinkage import Shrinkage
from pymc_moe.sampling.curvature import measure_curvature

# Along a flat direction a quadratic would gain without end under a prior with heavy tails. So each
# shrunk coefficient gets at least this curvature.
_LEAST_CURVATURE = 0.1
# The logarithm of a global scale is tried up to this far to either side of its usual start.
_HYPER_RANGE = 12.0
# The points tried for one global scale. Each further one makes them eight times as many.
_HYPER_POINTS = 32
# The simulations of the prior's scales: for every part, and then for one that is less than
# ``_NEGLIGIBLE`` log units behind the best so far.
_FIRST_RUNS = 1
_MORE_RUNS = 12
_NEGLIGIBLE = 6.0
# A mode that is this many log units behind the best part is not tried with further baselines.
_HOPELESS = 25.0
# The variances among which each coefficient's is chosen.
_N_CANDIDATES = 256
# The ceiling allows so much for modes that were not found, and for the method's own error.
_ALLOWANCE = 2.0
# The true log likelihood is compared with the Gaussian one at this many draws.
_N_CHECKS = 16
# Its excess is twice the upper quartile of the differences. Past this there is no ceiling.
_MOST_EXCESS = 4.0
# If it is this much lower at half of the draws, the approximation is far too high.
_MOST_SHORTFALL = 15.0


class Approximation(NamedTuple):
    """What the modes tell of a model's log evidence.

    Attributes
    ----------
    by_mode : the approximate log evidence around each, with all its labellings
    value : the log of their sum
    ceiling : the most that the sum could be; infinite if the approximation cannot say
    is_close : whether the likelihood is as good as Gaussian in the coefficients
    """

    by_mode: Floats
    value: float
    ceiling: float
    is_close: bool


def _complete_data_error(family: Experts[Data], theta: Floats, data: Data, counts: Floats) -> float:
    """Return a conjugate family's exact log marginal given the ``counts``, less Laplace's."""
    log_joint = given_classes(family, data, counts, variance=np.full(len(theta), np.inf))
    value, gradient = log_joint(theta)
    curvature = hamiltonian.curvature(log_joint, theta, np.full(len(theta), 1e-5))
    information = definite(hamiltonian.make_semidefinite(curvature))
    laplace = (
        value
        + 0.5 * gradient @ np.linalg.solve(information, gradient)
        - 0.5 * np.linalg.slogdet(information / (2 * math.pi))[1]
    )
    exact = log_marginal(family, data, counts)
    assert exact is not None
    return float(exact - laplace)


def _conjugate_correction(arrays: Mixture, x: Floats) -> float:
    """Return what Laplace's method would miss if the classes expected at ``x`` were known."""
    if not is_conjugate(arrays):
        return 0.0
    counted = arrays.emissions.with_counts(expected_counts(arrays, x))
    return sum(
        _complete_data_error(family, x[places], data, counts)
        for family, places, data, counts in counted
    )


class _HyperGrid:
    """G values of one prior's H global scales, spread evenly over a wide box of their logarithms.

    Attributes
    ----------
    hyper : (G, H)
    log_prior : (G,), the log of the prior mass that each stands for
    """

    def __init__(self, shrinkage: Shrinkage, rng: np.random.Generator) -> None:
        self._shrinkage = shrinkage
        prior = shrinkage.prior
        centre = np.log(shrinkage.start().hyper[0])
        n_points = _HYPER_POINTS * 8 ** (len(centre) - 1) if len(centre) else 1
        # A Latin hypercube.
        cells = rng.permuted(np.tile(np.arange(n_points), (len(centre), 1)), axis=1).T
        uniform = (cells + rng.random(cells.shape)) / n_points
        self.hyper = np.exp(centre + _HYPER_RANGE * (2.0 * uniform - 1.0))
        log_volume = len(centre) * math.log(2.0 * _HYPER_RANGE) - math.log(n_points)
        self.log_prior = prior.log_hyperprior(self.hyper) + log_volume
        self._variances = prior.variance_of(prior.draw_local(self.hyper, 48, rng))

    def chances(self, linear: Floats, precision: Floats) -> Floats:
        """Return a rough posterior over the grid, (R, G), for each of the prior's R rows.

        A row, such as one class's, has C coefficients. Their likelihoods are taken as independent,
        exp(linear·b − precision·b²/2) with both arguments (R, C). To make up for that, the
        posterior is widened by a power of 0.7.
        """
        chances = np.ones((len(linear), len(self.hyper)))
        if len(self.hyper) == 1:
            return chances
        for row in range(len(linear)):
            # By coefficient, point of the grid and local variance.
            kept = 1.0 / (1.0 + precision[row, :, None, None] * self._variances)
            exponent = 0.5 * linear[row, :, None, None] ** 2 * self._variances * kept
            top = exponent.max(axis=2)
            total = (np.sqrt(kept) * np.exp(exponent - top[..., None])).sum(axis=2)
            chances[row] = softmax(0.7 * (self.log_prior + (top + np.log(total)).sum(axis=0)))
        return chances

    def draw(self, chances: Floats, rng: np.random.Generator) -> tuple[Scales, float]:
        """Draw scales, the global ones by ``chances``, (R, G). Return their log weight too."""
        points = np.array([rng.choice(len(row), p=row) for row in chances])
        hyper = self.hyper[points]
        local = self._shrinkage.prior.draw_local(hyper, len(self._shrinkage.sizes), rng)
        log_chances = np.log(chances[np.arange(len(points)), points])
        return Scales(local, hyper), float((self.log_prior[points] - log_chances).sum())


class _Part:
    """The evidence around one mode, with one class as the baseline.

    Parameters
    ----------
    arrays
    centre : (A,), the mode's active parameters
    value, gradient, information : of ``log_target`` there
    grids : one for each of ``arrays.shrinkages``
    """

    def __init__(
        self,
        arrays: Mixture,
        centre: Floats,
        value: float,
        gradient: Floats,
        information: Floats,
        grids: Sequence[_HyperGrid],
    ) -> None:
        linear = gradient + information @ centre
        self._log_height = value - 0.5 * float((gradient + linear) @ centre)
        self._arrays = arrays
        self._centre = centre
        self._gradient = gradient
        self._information = information
        self._grids = grids
        self._log_weights: list[float] = []

        shrunk = np.searchsorted(arrays.active, shrunk_places(arrays))
        variance = arrays.variance(arrays.start().scales)[arrays.active]
        self._integral = PriorIntegral(arrays, information, linear, variance)
        self._chances: list[Floats] = []
        if not grids:
            return
        # Move each reference variance of the integral to that which maximises its coefficient's
        # marginal likelihood, but not below 0.3 of the likelihood's own variance.
        for _ in range(2):
            pull, precision = self._integral.marginal_likelihoods()
            variance[shrunk] = np.maximum(pull**2 / precision - 1.0, 0.3) / precision
            self._integral = PriorIntegral(arrays, information, linear, variance)
        pull, precision = self._integral.marginal_likelihoods()
        first = 0
        for shrinkage, grid in zip(arrays.shrinkages, grids, strict=True):
            block = first + np.arange(shrinkage.index.size).reshape(shrinkage.index.shape)
            self._chances.append(grid.chances(pull[block], precision[block]))
            first += block.size

    def _draw_scales(self, rng: np.random.Generator) -> tuple[list[Scales], float]:
        """Draw the prior's scales, with a weight whose mean is the part's evidence."""
        scales = []
        log_weight = self._log_height
        for grid, chances in zip(self._grids, self._chances, strict=True):
            of_block, log_hyper_weight = grid.draw(chances, rng)
            scales.append(of_block)
            log_weight += log_hyper_weight
        scales, log_integral = self._integral.choose(scales, _N_CANDIDATES, rng, keep=False)
        return scales, log_weight + log_integral

    def simulate(self, n_runs: int, rng: np.random.Generator) -> float:
        """Draw the prior's scales so many more times, and return the part's log evidence."""
        for _ in range(n_runs if self._grids else 1):
            self._log_weights.append(self._draw_scales(rng)[1])
        return float(logsumexp(self._log_weights)) - math.log(len(self._log_weights))

    def misfits(self, rng: np.random.Generator) -> Floats:
        """Return the true log likelihood less the Gaussian one, at draws of the coefficients.

        They are far from zero where covariates separate the classes.
        """
        arrays = self._arrays
        if not self._grids:
            return np.zeros(1)
        active = arrays.active
        is_moved = (active < arrays.layout.n_leading) | np.isin(active, shrunk_places(arrays))
        x = np.zeros(arrays.size)
        x[active] = self._centre
        at_centre, _ = arrays.log_target(x)
        misfits = np.empty(_N_CHECKS)
        for check in range(_N_CHECKS):
            drawn = self._integral.draw(self._draw_scales(rng)[0], rng)[active]
            step = np.where(is_moved, drawn - self._centre, 0.0)
            x[active] = self._centre + step
            gaussian = at_centre + step @ (self._gradient - 0.5 * self._information @ step)
            misfits[check] = arrays.log_target(x)[0] - gaussian
        return misfits


def _parts_around(arrays: Mixture, x: Floats, grids: Sequence[_HyperGrid]) -> Iterator[_Part]:
    """Yield the parts of the evidence around a mode, one for each possible baseline."""
    value, gradient = arrays.log_target(x)
    value += _conjugate_correction(arrays, x)
    information = definite(hamiltonian.make_semidefinite(measure_curvature(arrays, x)))
    shrunk = shrunk_places(arrays.with_gate(baseline=None))
    information[shrunk, shrunk] += _LEAST_CURVATURE / arrays.units[shrunk] ** 2

    for order in baseline_orders(arrays):
        # The likelihood and its derivatives are the same whichever class the gate is set against.
        places = arrays.places(order)
        centre = arrays.gate.rebase(x[places])[arrays.active]
        active = places[arrays.active]
        yield _Part(
            arrays, centre, value, gradient[active], information[np.ix_(active, active)], grids
        )


def approximate(
    arrays: Mixture, modes: Sequence[Floats], rng: np.random.Generator
) -> Approximation:
    """Approximate the evidence that lies around these modes of the posterior, each (D,).

    That leaves out where a class is as good as empty, which no Gaussian covers.
    """
    grids = [_HyperGrid(shrinkage, rng) for shrinkage in arrays.shrinkages]
    by_mode = np.full(len(modes), -math.inf)
    highest = -math.inf
    best_part = None
    for place, x in enumerate(modes):
        # A mode at which the curvature cannot be factored adds nothing.
        with suppress(np.linalg.LinAlgError):
            log_likelihood, _ = arrays.classify(x)
            for part in _parts_around(arrays, x, grids):
                value = part.simulate(_FIRST_RUNS, rng)
                # An evidence above the likelihood comes from a direction with no curvature.
                if not value < log_likelihood:
                    break
                if value > highest - _NEGLIGIBLE:
                    value = part.simulate(_MORE_RUNS, rng)
                if value > highest:
                    highest = value
                    best_part = part
                if math.isfinite(value):
                    by_mode[place] = np.logaddexp(by_mode[place], value)
                if by_mode[place] < highest - _HOPELESS:
                    break
    by_mode += log_copies(arrays)
    total = float(logsumexp(by_mode))
    if best_part is None or not math.isfinite(by_mode[0]):
        return Approximation(by_mode, total, ceiling=math.inf, is_close=False)
    misfits = best_part.misfits(rng)
    # The largest misfits say little: a heavy tail reaches where any quadratic has long failed.
    excess = 2.0 * float(np.quantile(misfits, 0.75).clip(0.0))
    if not excess < _MOST_EXCESS:
        return Approximation(by_mode, total, ceiling=math.inf, is_close=False)
    is_close = bool(np.median(misfits) > -_MOST_SHORTFALL)
    return Approximation(by_mode, total, total + _ALLOWANCE + excess, is_close)
