"""Effects that the data cannot size, or cannot tell apart.

Shapes: S draws, K classes, P model columns of the gate, n individuals, and G distinct rows: sets of
individuals with the same covariates and responses.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.wording import listed, plain
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.draws import Draws
from pymc_moe.results.tables import gate_table, term_table
from pymc_moe.results.terms import contrasts

# A column is collinear if the others explain all but this part of its variance.
_UNEXPLAINED = 0.2


class _Grouping(NamedTuple):
    """A factor or a dummy of the gate.

    Attributes
    ----------
    name : str
    levels : list of str
        As a warning prints them.
    codes : (n,)
        Each individual's level, or -1 for none.
    columns : list of int
        Its model columns.
    """

    name: str
    levels: list[str]
    codes: Ints
    columns: list[int]


def _separating(bound: BoundModel, probability: Floats, span: Floats) -> Flags:
    """Flag the model columns, (P,), on which the ranges of two classes do not overlap.

    ``probability``, (K, G), is the distinct rows' memberships. ``span``, (P,), is how far each
    column moves the log odds over its whole range.
    """
    rows = bound.arrays.rows
    likeliest = probability.argmax(axis=0)
    large_classes = np.flatnonzero(np.bincount(likeliest, rows.weight) >= 10)
    if len(large_classes) < 2:
        return np.zeros(len(span), dtype=bool)
    lowest = [rows.x.min(axis=1, where=likeliest == k, initial=np.inf) for k in large_classes]
    highest = [rows.x.max(axis=1, where=likeliest == k, initial=-np.inf) for k in large_classes]
    has_gap = np.min(highest, axis=0) < np.max(lowest, axis=0)
    # Where the responses say little, the likeliest class follows any covariate without a break.
    # So the effect must be large too.
    return has_gap & (span > 8)


def _groupings(bound: BoundModel) -> Iterator[_Grouping]:
    """Yield the data's factors and two-valued columns, then other model columns with two values."""
    matrix = bound.matrix
    rows = bound.arrays.rows
    sources = [matrix.columns_behind(name) for name in matrix.names]
    covered: set[int] = set()
    for name in matrix.terms.columns:
        covariate = bound.frame[name].iloc[bound.individuals]
        columns = [p for p, source in enumerate(sources) if source == (name,)]
        if columns and name in matrix.levels:
            codes = matrix.levels[name].codes(covariate)
            values = matrix.levels[name].values
        elif columns and covariate.nunique() == 2:
            codes, values = pd.factorize(covariate)
        else:
            continue
        covered.update(columns)
        yield _Grouping(name, [repr(plain(value)) for value in values], codes, columns)
    for p in range(int(matrix.has_intercept), len(sources)):
        if p in covered:
            continue
        distinct, codes = np.unique(rows.x[p], return_inverse=True)
        if len(distinct) == 2:
            yield _Grouping(matrix.names[p], ["false", "true"], codes[rows.of_individual], [p])


def _one_sided_levels(
    bound: BoundModel, classes: list[Hashable], probability: Floats, beta: Floats, skipped: Flags
) -> Iterator[str]:
    """Yield a warning for each factor with a level that a class never has.

    A level counts as absent from a class if less than one member has it, where four or more would
    by chance, and the factor may move that class's log odds by more than 4.

    ``probability``, (K, G), is the distinct rows' memberships, and ``beta`` is (S, K, P). A factor
    with a column among the ``skipped``, (P,), gets no warning.
    """
    rows = bound.arrays.rows
    membership = probability[:, rows.of_individual] * bound.arrays.design.sizes
    share = probability @ rows.weight / rows.weight.sum()
    for name, levels, codes, columns in _groupings(bound):
        # By class and level. The first bin, of those with no level, is dropped.
        counts = np.array(
            [np.bincount(codes + 1, in_class, len(levels) + 1)[1:] for in_class in membership]
        )
        level_sizes = counts.sum(axis=0)
        expected = share[:, None] * level_sizes
        # How large each class's log odds against any other may be, over this factor's columns.
        effect = beta[..., columns] * np.ptp(rows.x[columns], axis=1)
        gaps = np.abs(effect[:, :, None] - effect[:, None]).max(axis=3)  # (S, K, K)
        largest_gap = np.quantile(gaps, 0.975, axis=0).max(axis=1)
        is_absent = (counts < 1.0) & (expected >= 4) & (largest_gap > 4)[:, None]
        if skipped[columns].any() or not is_absent.any():
            continue
        clauses = []
        for level in np.flatnonzero(is_absent.any(axis=0)):
            if (counts[:, level] >= 1.0).sum() == 1:
                where = f"in class {classes[int(counts[:, level].argmax())]}"
            else:
                absent_from = [classes[k] for k in np.flatnonzero(is_absent[:, level])]
                where = f"outside class {listed(absent_from)}"
            clauses.append(
                f"{levels[level]} ({level_sizes[level]:,.0f} individuals) lies wholly {where}"
            )
        yield (
            f"In {name!r}, the level {', and '.join(clauses[:4])}. The data give only the "
            "direction of such an effect: its size and interval come from the prior. Report the "
            "direction, or merge the level with a similar one."
        )


def _selected_columns(bound: BoundModel, draws: Draws) -> Flags:
    """Flag the model columns, (K − 1, P), that are selected at 95%, alone or with their term."""
    n_others = len(draws.classes) - 1
    by_column, _ = gate_table(bound, draws, 0.95)
    selected = by_column["selected"].to_numpy(copy=True).reshape(n_others, -1)
    by_term = term_table(bound, draws, 0.95)["selected"].to_numpy().reshape(n_others, -1)
    for term_selected, columns in zip(by_term.T, bound.matrix.slopes_by_term.values(), strict=True):
        selected[:, columns] |= term_selected[:, None]
    return selected


def _collinear(bound: BoundModel, draws: Draws, beta: Floats) -> Iterator[str]:
    """Yield a warning for each set of collinear columns that matters, though none is selected.

    ``beta``, (S, K, P), has the gate's coefficients of the scaled columns.
    """
    rows = bound.arrays.rows
    matrix = bound.matrix
    varying = np.flatnonzero(np.ptp(rows.x, axis=1) > 0)
    if not 1 < len(varying) < len(rows.weight) / 2:
        return
    mean = rows.x @ rows.weight / rows.weight.sum()
    cross_products = np.array([rows.x @ (rows.weight * rows.x[p]) for p in varying])[:, varying]
    covariance = cross_products / rows.weight.sum() - np.outer(mean[varying], mean[varying])
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = covariance / np.outer(sd, sd)
    # Its diagonal has the variance inflation factors, 1 / (1 − R²).
    inverse = np.linalg.inv(correlation + 1e-6 * np.eye(len(sd)))
    collinear = np.flatnonzero(inverse.diagonal() > 1 / _UNEXPLAINED)
    if len(collinear) == 0:
        return

    others = np.delete(np.arange(beta.shape[1]), draws.reference)
    effect_per_sd = contrasts(beta, draws.reference)[..., varying] * sd
    selected = _selected_columns(bound, draws)
    is_reported = np.zeros(len(varying), dtype=bool)
    for p in collinear:
        # Column p, and those with a coefficient above 0.2 in its regression on the others.
        in_set = np.abs(inverse[p]) > 0.2 * inverse[p, p]
        columns = varying[in_set]
        names = np.array(matrix.names)[columns]
        # The effect of one sd of column p, when the rest of the set moves with it as it does in
        # the data.
        joint_effect = effect_per_sd[..., in_set] @ correlation[p, in_set]
        matters = np.abs(joint_effect.mean(axis=0)) > 3.5 * joint_effect.std(axis=0)
        matters &= ~selected[:, columns].any(axis=1)
        # The dummies of a factor with a rare first level nearly add up to one, which is no fault.
        shared_factors = set(matrix.levels).intersection(*map(matrix.columns_behind, names))
        # The user cannot leave out one column of a term, such as a spline.
        is_one_term = any(set(columns) <= set(term) for term in matrix.term_places)
        if matters.any() and not (is_one_term or is_reported[p] or shared_factors):
            is_reported |= in_set
            yield (
                f"The covariates {listed(names)} are nearly collinear "
                f"(R² = {1 - 1 / inverse[p, p]:.3f}). Together they clearly predict class "
                f"{listed(draws.classes[k] for k in others[matters])}, but the data cannot "
                "say which one does, so none is selected. Keep one, or combine them."
            )


def gate_warnings(bound: BoundModel, draws: Draws, probability: Floats) -> Iterator[str]:
    """Yield each reason to doubt an effect, given the distinct rows' memberships, (K, G)."""
    names = np.array(bound.matrix.names)
    beta = bound.arrays.gate.beta(draws.thinned(1000))
    # The gap between two classes' log odds, from one end of a covariate to the other.
    span = np.quantile(np.ptp(beta, axis=1), 0.9, axis=0) * np.ptp(bound.arrays.rows.x, axis=1)
    separates = _separating(bound, probability, span)
    if separates.any():
        yield (
            f"The covariate {listed(names[separates])} separates two classes perfectly. The data "
            "put no upper limit on its effect, whose size comes from the prior. Report only its "
            "direction."
        )
    is_explained = bool(separates.any())
    for warning in _one_sided_levels(bound, draws.classes, probability, beta, separates):
        is_explained = True
        yield warning
    if (span > 200).any() and not is_explained:
        yield (
            f"The effects of {listed(names[span > 200])} drift to huge values: together the "
            "covariates separate a class perfectly, or a class is empty. Their size means nothing. "
            "Use a firmer prior, such as NormalGamma(c0=2, c1=2), or fewer classes."
        )
    yield from _collinear(bound, draws, beta)
