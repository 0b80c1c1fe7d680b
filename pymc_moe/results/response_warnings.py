"""Classes that the responses cannot identify, and variances that they do not set.

Shapes: K classes, and G distinct rows: sets of individuals with the same covariates and responses.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from pymc_moe.data.screening import few_values
from pymc_moe.data.wording import listed
from pymc_moe.experts.protocols import answers_per_item, is_poisson
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.within_spread import Measure, measures
from pymc_moe.results.draws import Draws
from pymc_moe.results.row_membership import mean_membership


def n_learnable(answers: Sequence[int], n_classes: int) -> int:
    """Return how many parameters of a latent class model the items' cross-table can tell apart.

    ``answers`` has each item's number of possible answers. The result is the rank, at a random
    point, of the Jacobian of the table's cells. It can be below both the number of parameters and
    that of free cells, as with four yes/no items in three classes (Goodman 1974).

    >>> n_learnable([2, 2], 2), n_learnable([2, 2, 2], 2), n_learnable([2, 2, 2, 2], 3)
    (3, 7, 13)
    """
    rng = np.random.default_rng(0)
    tangents = []
    for _ in range(n_classes):
        # A class's table is the Kronecker product of a vector for each item.
        point: list[Floats] = [rng.standard_normal((1, n)) for n in answers]
        for j, n in enumerate(answers):
            factors = point.copy()
            factors[j] = np.eye(n)  # The derivatives by item j's vector.
            tangents.append(reduce(np.kron, factors))
    # Less one, because the table's cells must add up to one.
    return int(np.linalg.matrix_rank(np.vstack(tangents))) - 1


def identification_warnings(bound: BoundModel) -> Iterator[str]:
    """Yield a warning if the responses are all items, and too few for the classes."""
    arrays = bound.arrays
    if arrays.gate.n_pinned or not all(answers_per_item(family) for family in arrays.experts):
        return
    answers = [n for family in arrays.experts for n in answers_per_item(family)]
    n_cells = math.prod(answers)
    n_per_class = sum(family.width for family in arrays.experts)
    n_shared = sum(family.n_shared for family in arrays.experts)
    # A large table is costly to check. And repeated rows of a unit act as further items, so the
    # table of one row would understate what the data can identify.
    if n_cells > 4096 or arrays.observations.members is not None:
        return
    has_covariates = bool(np.ptp(arrays.rows.x, axis=1).any())

    def n_parameters(k: int) -> int:
        return k * n_per_class + (k - 1) + n_shared

    def n_told_apart(k: int) -> int:
        if n_shared:
            return min(n_parameters(k), n_cells - 1)
        return n_learnable(answers, k)

    def is_identified(k: int) -> bool:
        # As covariates move the shares, the items' table moves over the plane through the k
        # classes' own tables. So the data reveal that whole plane, and not just one point of it.
        is_revealed = has_covariates and n_cells - k >= n_per_class
        return k == 1 or is_revealed or n_told_apart(k) == n_parameters(k)

    n_classes = arrays.n_classes
    if not is_identified(n_classes):
        most = next(k for k in range(n_classes - 1, 0, -1) if is_identified(k))
        noun = "classes" if most > 1 else "class"
        yield (
            f"The items {listed(bound.specification.responses)} cannot identify {n_classes} "
            f"classes: their table of {n_cells} cells tells apart only "
            f"{n_told_apart(n_classes)} of the {n_parameters(n_classes)} parameters. "
            "Quite different shares and profiles fit equally well, and the prior chooses among "
            f"them. Add items, or use at most {most} {noun}."
        )


def _measures(bound: BoundModel, draws: Draws, probability: Floats) -> Iterator[Measure]:
    """Yield each continuous response's values, with its fitted and residual variances by class.

    ``probability``, (K, G), is the distinct rows' memberships.
    """
    rows = bound.arrays.rows
    return measures(bound.arrays, draws.thinned(20), rows.by_pattern(probability * rows.weight))


def _collapses(draws: Draws, measure: Measure) -> Iterator[str]:
    """Yield a warning for each class that has collapsed onto one value of a response."""
    values, piles = measure.largest_piles
    for k in np.flatnonzero(measure.is_collapsed):
        yield (
            f"Class {draws.classes[k]} has collapsed onto the value {values[k]:g} of "
            f"{measure.name!r} ({piles[k]:,.0f} individuals). It stands for a pile of "
            "equal values, not a group, and the prior sets its variance and the evidence. If "
            "that value means no answer, declare it missing; if it is a floor or a ceiling, "
            "use a Regression with censored=, or group the values and use Ordinal."
        )


def collapse(bound: BoundModel, draws: Draws) -> str:
    """Return a warning if a class with a variance of its own rests on one value, or else ""."""
    probability = mean_membership(bound.arrays, draws.thinned(20))
    if bound.arrays.n_classes > max(bound.arrays.gate.n_pinned, 1):
        for measure in _measures(bound, draws, probability):
            if measure.is_collapsed.any() and np.ptp(measure.fitted) > 0:
                return next(_collapses(draws, measure))
    return ""


def degeneracy(bound: BoundModel, draws: Draws) -> str:
    """Return a warning if a class can raise a response's density without bound, or else ""."""
    probability = mean_membership(bound.arrays, draws.thinned(20))
    names = []
    for measure in _measures(bound, draws, probability):
        n_individuals = measure.counts.sum(axis=0).round().astype(int)
        if measure.is_collapsed.any() or len(few_values(measure.values.repeat(n_individuals))):
            names.append(measure.name)
    if not names:
        return ""
    return (
        f"Many rows share single values of {listed(names)}, so the evidence rewards classes that "
        "sit on those values, by as much as the prior allows. Group the values and use Ordinal."
    )


def variance_warnings(
    bound: BoundModel, draws: Draws, probability: Floats, chains_agree: bool
) -> Iterator[str]:
    """Yield a warning for each class on one value, and each variance that is mostly the prior's.

    A variance is mostly the prior's if it differs from that of the members' residuals by a factor
    of over two. That is judged only if the ``chains_agree``, as otherwise a class's members are a
    blend of several solutions'. ``probability``, (K, G), is the distinct rows' memberships.
    """
    for measure in _measures(bound, draws, probability):
        if collapses := list(_collapses(draws, measure)):
            yield from collapses
            continue
        log_inflation = np.abs(np.log(measure.inflation))
        if chains_agree and log_inflation.max() > math.log(2.0):
            k = int(log_inflation.argmax())
            members_sd = measure.residual[k] ** 0.5
            yield (
                f"The prior sets the variance of {measure.name!r} more than the data do: class "
                f"{draws.classes[k]} gets a standard deviation of {measure.fitted[k] ** 0.5:.3g}, "
                f"where its members show {members_sd:.2g}. Intervals, memberships and the "
                "evidence are off accordingly. Give the family a guess of the spread within a "
                f"class, as sd={{{measure.name!r}: {members_sd:.2g}}}."
            )


def dispersion_warnings(bound: BoundModel, draws: Draws, probability: Floats) -> Iterator[str]:
    """Yield a warning for each count whose Pearson residuals are too wide for a Poisson's.

    Their mean square, of (y − μ)² / μ, must exceed 1 by 0.2 and by four standard errors.
    ``probability``, (K, G), is the distinct rows' memberships.
    """
    arrays = bound.arrays
    rows = arrays.rows
    for (family, places, _), encoded in zip(
        arrays.families(), arrays.observations.encoded, strict=True
    ):
        if not is_poisson(family):
            continue
        values = family.outcome_values(encoded)
        mean = np.median([family.expected(x[places], encoded) for x in draws.thinned(20)], axis=0)
        by_record = arrays.record_counts(draws.x[-1], rows.by_pattern(probability * rows.weight))
        # One event where hardly any is expected has a residual that would swamp all others.
        is_used = ~np.isnan(values) & (mean > 0.1)
        weight = np.where(is_used, by_record[..., None], 0.0)  # By class, record and response.
        mean = np.maximum(mean, 0.1)
        n = np.maximum(weight.sum(axis=(0, 1)), 1.0)
        ratio = (weight * np.nan_to_num(values - mean) ** 2 / mean).sum(axis=(0, 1)) / n
        # A Poisson's squared Pearson residual has mean 1 and variance 2 + 1 / mean.
        error = np.sqrt((weight * (2.0 + 1.0 / mean)).sum(axis=(0, 1))) / n
        for j in np.flatnonzero(ratio > np.maximum(1.2, 1.0 + 4.0 * error)):
            yield (
                f"The counts in {family.outcomes[j].response!r} are overdispersed: within classes "
                f"their variance is {ratio[j]:.1f} times their mean, where a Poisson's equals it. "
                "Intervals are too narrow, and further classes may only stand in for that spread. "
                "Use a Regression with family='negativebinomial', or add predictors or an exposure."
            )
