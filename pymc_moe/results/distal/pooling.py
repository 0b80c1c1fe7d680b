"""Estimate in each posterior draw, and pool the errors within and between the draws.

A draw *resolves* a class if the correction for errors of classification leaves enough information
to estimate that class's mean.

Shapes: N people, K classes, D estimates, and C columns of the outcome.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.distal.correction import Correction, choose_features
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.distal.estimates import NO_TEST, Estimates, Test, class_contrasts
from pymc_moe.results.distal.people import People
from pymc_moe.results.distal.variable import Coded
from pymc_moe.results.draws import Draws

# From a draw's correction to estimates, (D,), and each person's influence on them, (N, D).
Estimator = Callable[[Correction], tuple[Floats, Floats]]
# With less separation than this, or fewer individuals in a class, there is a warning.
_LEAST_SEPARATION = 0.35
_FEWEST_INDIVIDUALS = 20
# A class is not resolved if its corrected mean is noisier than a plain mean of this many people.
_FEWEST_EFFECTIVE = 2.5
# If every resolved class is worth this many people, the variance within a draw hardly changes from
# one draw to the next. It may then be computed only once in every so many draws.
_STEADY_SIZE = 500
_DRAWS_PER_VARIANCE = 10


@dataclass(eq=False)
class _Totals:
    """Sums over the draws that resolve the same classes.

    Attributes
    ----------
    n_draws
    latest : (D, D), the estimates' covariance in the last draw for which it was computed
    within : (D, D), the sum of that covariance
    noise : (K, K), the sum of the covariance that the classes' means would have in a simple random
        sample, for an outcome of variance 1
    """

    n_draws: int = 0
    latest: Floats | float = 0.0
    within: Floats | float = 0.0
    noise: Floats | float = 0.0


@dataclass(eq=False)
class Pool:
    """One analysis of some people, and what the draws have given so far.

    In a draw where a class is empty, or has the responses of another, its estimates are ratios of
    zeros, and one such draw would swamp all the others. So each draw records which classes it
    resolves, and the totals are kept apart by that.

    Attributes
    ----------
    people, estimator
    values_alone : a quicker way to the estimator's estimates, if there is one
    values : for each draw, the estimates, (D,)
    resolves : for each draw, which classes it resolves, (K,)
    totals : the sums over the draws with the same ``resolves``, whose bytes are the key
    separation : for each draw, how well the responses separate the classes, from 0 to 1
    sizes : (K,), the individuals in each class, summed over the draws
    membership : (N, K), the class probabilities, summed over the draws
    """

    people: People
    estimator: Estimator
    values_alone: Callable[[Correction], Floats] | None = None
    values: list[Floats] = field(default_factory=list)
    resolves: list[Flags] = field(default_factory=list)
    totals: dict[bytes, _Totals] = field(default_factory=dict)
    separation: list[float] = field(default_factory=list)
    sizes: Floats | float = 0.0
    membership: Floats | float = 0.0

    def add(self, correction: Correction) -> None:
        """Take in one draw."""
        design = self.people.design
        self.separation.append(correction.separation)
        self.sizes = self.sizes + correction.sizes / design.weight.sum() * design.n
        self.membership = self.membership + correction.membership
        shares = correction.weights / (correction.sizes + 1e-300)
        noise = (shares.T * design.weight) @ shares
        # The variance of each class's corrected mean, for an outcome of variance 1. It would be
        # 1 / n if the class's n members were known.
        variance = design.weight**2 @ shares**2 if design.is_survey else noise.diagonal()
        resolves = (variance * _FEWEST_EFFECTIVE < 1.0) & (correction.sizes > 0)
        self.resolves.append(resolves)
        totals = self.totals.setdefault(resolves.tobytes(), _Totals())
        correction = correction.setting_aside(~resolves)
        is_steady = (variance[resolves] * _STEADY_SIZE < 1.0).all()
        is_variance_due = totals.n_draws % _DRAWS_PER_VARIANCE == 0
        if self.values_alone and is_steady and not is_variance_due:
            values = self.values_alone(correction)
        else:
            values, influence = self.estimator(correction)
            deviations = design.deviations(influence)
            totals.latest = deviations.T @ deviations
        self.values.append(values)
        totals.n_draws += 1
        totals.within = totals.within + totals.latest
        totals.noise = totals.noise + noise * np.outer(resolves, resolves)

    @cached_property
    def is_resolved(self) -> Flags:
        """The classes, (K,), that most of the draws resolve together.

        Those that are least often resolved are dropped until over half of the draws resolve all
        that are left.
        """
        resolves = np.array(self.resolves)
        is_resolved = np.ones(resolves.shape[1], dtype=bool)
        for worst in np.argsort(resolves.sum(axis=0), kind="stable"):
            if resolves[:, is_resolved].all(axis=1).mean() > 0.5:
                break
            is_resolved[worst] = False
        return is_resolved

    @cached_property
    def is_kept(self) -> Flags:
        """Which draws resolve every class that ``is_resolved`` flags. Only they are pooled."""
        return np.asarray(np.array(self.resolves)[:, self.is_resolved].all(axis=1))

    @property
    def _kept_totals(self) -> list[_Totals]:
        return [
            totals
            for resolves, totals in self.totals.items()
            if np.frombuffer(resolves, dtype=bool)[self.is_resolved].all()
        ]

    def test(self, means: Estimates, outcome: Coded, is_known: Flags) -> Test:
        """Test that the classes flagged ``is_known``, (K,), have the same ``means``.

        The means are (K × C,), and are those of the last C columns of the ``outcome``.
        """
        if is_known.sum() < min(2, len(is_known)):
            return NO_TEST
        n_columns = len(means.values) // len(is_known)
        contrasts = class_contrasts(is_known)
        gaps = means.mapped(np.kron(contrasts, np.eye(n_columns)))
        design = self.people.design
        has_few_clusters = len(contrasts) > gaps.df
        if design.is_survey and (outcome.levels or has_few_clusters):
            noise = sum(totals.noise for totals in self._kept_totals)
            covariance = np.cov(outcome.values[:, -n_columns:].T, aweights=design.weight, ddof=0)
            return gaps.rao_scott(np.kron(contrasts @ noise @ contrasts.T, covariance))
        return gaps.test()

    @property
    def estimates(self) -> Estimates:
        """The mean over the kept draws, with the variance within them plus that between them."""
        values = np.array(self.values)[self.is_kept]
        centred = values - values.mean(axis=0)
        within = sum(totals.within for totals in self._kept_totals)
        covariance = (within + centred.T @ centred) / len(values)
        return Estimates(values.mean(axis=0), covariance, self.people.design.df)

    def warnings(self, classes: Sequence[str], what: str) -> Iterator[str]:
        """Yield each reason to doubt the corrected estimates of ``what``, an outcome's name."""
        separation = float(np.median(self.separation))
        if separation < _LEAST_SEPARATION:
            yield (
                "The classes are poorly separated: the responses keep only "
                f"{separation:.0%} of the least clear contrast between them. The correction for "
                f"that is large and unstable, so the estimates of {what} by class can be far off. "
                "Use fewer classes, or more responses."
            )
        if self.is_kept.mean() < 0.9:
            yield (
                f"In {1 - self.is_kept.mean():.0%} of the draws a class is nearly empty, or cannot "
                f"be told from another. The estimates of {what} are from the other draws."
            )
        sizes = np.divide(self.sizes, len(self.values))
        for name, size, is_resolved in zip(classes, sizes, self.is_resolved, strict=True):
            if is_resolved and size < _FEWEST_INDIVIDUALS:
                yield (
                    f"Only about {size:.0f} individuals in {name} have {what}. Its intervals rest "
                    "on a large sample, and may be too narrow."
                )


def fill_pools(
    bound: BoundModel, draws: Draws, pools: Sequence[Pool], max_draws: int | None
) -> None:
    """Give every pool the correction of each of at most ``max_draws`` draws."""
    arrays = bound.arrays
    x = draws.thinned(max_draws)

    def classify(draw: Floats) -> tuple[Floats, Floats]:
        """Return the class probabilities, (G, K): given all data, and given the responses alone."""
        membership = np.empty((arrays.n_classes, len(arrays.rows.weight)))
        _, shares = arrays.classify(draw, membership)
        by_pattern = softmax(arrays.log_density(draw).T + np.log(shares + 1e-300), axis=1)
        return membership.T, by_pattern[arrays.rows.pattern]

    with one_blas_thread():
        # The features, by which the errors of classification may differ between people, are chosen
        # once, at the posterior mean.
        membership, assignment = classify(x.mean(axis=0))
        features_of: dict[People, Floats] = {}
        for people in dict.fromkeys(pool.people for pool in pools):
            features_of[people] = choose_features(
                people.circumstances(bound),
                membership[people.row],
                assignment[people.row],
                people.design.weight,
            )
        for draw in x:
            membership, assignment = classify(draw)
            for people, features in features_of.items():
                correction = Correction(
                    membership[people.row], assignment[people.row], features, people.design.weight
                )
                for pool in pools:
                    if pool.people is people:
                        pool.add(correction)
