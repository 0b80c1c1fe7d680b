"""Effects that the data cannot size, or cannot tell apart."""

from collections.abc import Iterator
from typing import Any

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


def _separating(bound: BoundModel, probability: Floats, span: Floats) -> Flags:
    """Flag the model columns of which two classes share no range."""
    rows, likeliest = bound.arrays.rows, probability.argmax(axis=0)
    large = np.flatnonzero(np.bincount(likeliest, rows.weight) >= 10)
    if len(large) < 2:
        return span < 0
    low = np.array([rows.x.min(axis=1, where=likeliest == k, initial=np.inf) for k in large])
    high = np.array([rows.x.max(axis=1, where=likeliest == k, initial=-np.inf) for k in large])
    # Where the responses say little, the likeliest class follows any covariate without a break.
    return (high.min(axis=0) < low.max(axis=0)) & (span > 8)


def _groupings(bound: BoundModel) -> Iterator[tuple[str, list[str], Ints, list[int]]]:
    """Yield each factor or dummy: its name, levels, each individual's level, and model columns."""
    matrix, rows = bound.matrix, bound.arrays.rows
    behind, done = list(map(matrix.columns_behind, matrix.names)), set[int]()
    for name in matrix.terms.columns:
        column = bound.frame[name].iloc[bound.individuals]
        places = [p for p, columns in enumerate(behind) if columns == (name,)]
        if places and name in matrix.levels:
            codes, values = matrix.levels[name].codes(column), matrix.levels[name].values
        elif places and column.nunique() == 2:
            codes, values = pd.factorize(column)
        else:
            continue
        done.update(places)
        yield name, [repr(plain(value)) for value in values], codes, places
    for p in (p for p in range(int(matrix.has_intercept), len(behind)) if p not in done):
        distinct, codes = np.unique(rows.x[p], return_inverse=True)
        if len(distinct) == 2:
            yield matrix.names[p], ["false", "true"], codes[rows.of_individual], [p]


def _one_sided_levels(
    bound: BoundModel, classes: list[Any], probability: Floats, beta: Floats, skipped: Flags
) -> Iterator[tuple[str, list[int]]]:
    """Yield a warning for each factor with a level that a class never has, and its columns."""
    rows = bound.arrays.rows
    member = probability[:, rows.of_individual] * bound.arrays.design.sizes
    share = probability @ rows.weight / rows.weight.sum()
    for name, levels, codes, places in _groupings(bound):
        found = np.array([np.bincount(codes + 1, own, len(levels) + 1)[1:] for own in member])
        size = found.sum(axis=0)
        # The far end of each class's odds against its nearest rival, over this factor's levels.
        effect = beta[..., places] * np.ptp(rows.x[places], axis=1)
        reach = np.quantile(np.abs(effect[:, :, None] - effect[:, None]).max(axis=3), 0.975, axis=0)
        is_absent = (found < 1.0) & (share[:, None] * size >= 4) & (reach.max(axis=1) > 4)[:, None]
        if skipped[places].any() or not is_absent.any():
            continue
        parts = [
            f"{levels[level]} ({size[level]:,.0f} individuals) lies wholly "
            + (
                f"in class {classes[int(found[:, level].argmax())]}"
                if (found[:, level] >= 1.0).sum() == 1
                else f"outside class {listed(classes[k] for k in np.flatnonzero(absent))}"
            )
            for level, absent in enumerate(is_absent.T)
            if absent.any()
        ]
        yield (
            f"In {name!r}, the level {', and '.join(parts[:4])}. The data give only the direction "
            "of such an effect: its size and interval come from the prior. Report the direction, "
            "or merge the level with a similar one.",
            places,
        )


def _collinear(bound: BoundModel, draws: Draws, beta: Floats) -> Iterator[str]:
    """Yield a warning for each set of collinear columns that matters, though none is selected."""
    rows, names = bound.arrays.rows, np.array(bound.matrix.names)
    used = np.flatnonzero(np.ptp(rows.x, axis=1) > 0)
    if not 1 < len(used) < len(rows.weight) / 2:
        return
    mean = rows.x @ rows.weight / rows.weight.sum()
    second = np.array([rows.x @ (rows.weight * rows.x[p]) for p in used])[:, used]
    cov = second / rows.weight.sum() - np.outer(mean[used], mean[used])
    sd = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    correlation = cov / np.outer(sd, sd)
    inverse = np.linalg.inv(correlation + 1e-6 * np.eye(len(sd)))
    others = np.delete(np.arange(beta.shape[1]), draws.reference)
    contrast = contrasts(beta, draws.reference)[..., used] * sd
    matrix = bound.matrix
    selected = gate_table(bound, draws, 0.95)[0]["selected"].to_numpy(copy=True)
    selected = selected.reshape(len(others), -1)
    terms = term_table(bound, draws, 0.95)["selected"].to_numpy().reshape(len(others), -1)
    for chosen, places in zip(terms.T, matrix.slopes_by_term.values(), strict=True):
        selected[:, places] |= chosen[:, None]
    named = np.zeros(len(used), dtype=bool)
    for p in np.flatnonzero(inverse.diagonal() > 1 / _UNEXPLAINED):
        group = np.abs(inverse[p]) > 0.2 * inverse[p, p]
        together = contrast[..., group] @ correlation[p, group]
        matters = np.abs(together.mean(axis=0)) > 3.5 * together.std(axis=0)
        matters &= ~selected[:, used[group]].any(axis=1)
        # The dummies of a factor with a rare first level nearly add up to one.
        factors = set(matrix.levels).intersection(*map(matrix.columns_behind, names[used[group]]))
        # Nor can one of a spline's columns be left out.
        is_one_term = any({*used[group]} <= {*places} for places in matrix.term_places)
        if matters.any() and not (is_one_term or named[p] or factors):
            named |= group
            yield (
                f"The covariates {listed(names[used[group]])} are nearly collinear "
                f"(R² = {1 - 1 / inverse[p, p]:.3f}). Together they clearly predict class "
                f"{listed(draws.classes[k] for k in others[matters])}, but the data cannot "
                "say which one does, so none is selected. Keep one, or combine them."
            )


def gate_warnings(bound: BoundModel, draws: Draws, probability: Floats) -> Iterator[str]:
    """Yield each reason to doubt an effect, given the distinct rows' memberships, (K, G)."""
    names, beta = np.array(bound.matrix.names), bound.arrays.gate.beta(draws.thinned(1000))
    # The gap between two classes' log odds, from one end of a covariate to the other.
    span = np.quantile(np.ptp(beta, axis=1), 0.9, axis=0) * np.ptp(bound.arrays.rows.x, axis=1)
    explained = _separating(bound, probability, span)
    if explained.any():
        yield (
            f"The covariate {listed(names[explained])} separates two classes perfectly. The data "
            "put no upper limit on its effect, whose size comes from the prior. Report only its "
            "direction."
        )
    for text, places in _one_sided_levels(
        bound, draws.classes, probability, beta, explained.copy()
    ):
        explained[places] = True
        yield text
    if (span > 200).any() and not explained.any():
        yield (
            f"The effects of {listed(names[span > 200])} drift to huge values: together the "
            "covariates separate a class perfectly, or a class is empty. Their size means nothing. "
            "Use a firmer prior, such as NormalGamma(c0=2, c1=2), or fewer classes."
        )
    yield from _collinear(bound, draws, beta)
