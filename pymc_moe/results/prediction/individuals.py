"""What a fit says of each individual, given their own responses: their effects, and their curve.

An individual's *pattern* is their responses, and each of their rows of data is a *record*.

Shapes: S draws of D parameters, K classes, N individuals, U distinct patterns, and q effects.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.experts.protocols import curve_of, effects_of, quadrature_of, random_slopes_of
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.draws import read_fit
from pymc_moe.validation import RandomSeed, check_choice, check_probability, random_generator

# At most about so many numbers are held at a time.
_CHUNK = 10_000_000


class _Effects(NamedTuple):
    """One family's q effects for each of N individuals, given their responses and the parameters.

    Attributes
    ----------
    mean : averaged over the classes, (N, q)
    drawn : a draw, in the class that was drawn for the individual, (N, q)
    """

    mean: Floats
    drawn: Floats


def _effects_by_class(
    arrays: Mixture, place: int, x: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the mean and a draw, (K, U, q), of the effects of the family at this ``place``.

    Both are conditional on the class (in a panel, the first one) and on the pattern.
    """
    family, parameters, data = arrays.families()[place]
    estimator = effects_of(family)
    assert estimator is not None
    grid = quadrature_of(family)
    if grid is None or arrays.latent.keeps_class:
        return estimator.effects_given(x[parameters], data, rng)
    # In a panel the latent sums out the nodes of the grid, and so it gives their chances. A grid
    # that is fine enough for the likelihood is too coarse for one individual's interval.
    finer = grid.with_nodes(2 * grid.n_nodes - 1)
    experts = (*arrays.experts[:place], finer, *arrays.experts[place + 1 :])
    chance = arrays.latent.node_chances(x, replace(arrays, experts=experts).emissions)
    finer_grid = quadrature_of(finer)
    assert chance is not None
    assert finer_grid is not None
    return finer_grid.effects_at(chance, rng)


def _draw_individuals(
    arrays: Mixture, x: Floats, rng: np.random.Generator
) -> tuple[Ints, dict[int, _Effects]]:
    """Draw each individual's class, (N,), and effects, given the parameters ``x``, (D,).

    The effects are by the place of their family among the experts.
    """
    rows = arrays.rows
    membership = np.empty((arrays.n_classes, len(rows.weight)))
    arrays.classify(x, membership)
    allocation = rows.allocate(rows.draw_counts(membership, rng), rng)
    each_class = np.arange(arrays.n_classes)[:, None]
    # (K, N). An imputed covariate can make an individual's pattern depend on their class.
    pattern = np.array(
        [arrays.draw_patterns(x, np.full_like(allocation, k), rng) for k in range(arrays.n_classes)]
    )
    drawn_pattern = pattern[allocation, np.arange(len(allocation))]
    effects = {}
    for place, family in enumerate(arrays.experts):
        if effects_of(family):
            class_means, class_draws = _effects_by_class(arrays, place, x, rng)
            mean = np.einsum(
                "kn,knq->nq", membership[:, rows.of_individual], class_means[each_class, pattern]
            )
            effects[place] = _Effects(mean, class_draws[allocation, drawn_pattern])
    return allocation, effects


def _draw_curves(
    arrays: Mixture,
    records: Sequence[Floats],
    x: Floats,
    regressions: Sequence[int],
    noise: bool,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Draw each individual's curves, given the parameters ``x``, (D,).

    Return two arrays, (records, regressions). The first has the curves' values at each record. The
    intervals are taken from the second: with ``noise`` a new measurement at each record, and
    otherwise the same values. ``records`` has each family's coded records, and ``regressions`` the
    places of the regressions among the experts.
    """
    allocation, effects = _draw_individuals(arrays, x, rng)
    owner = arrays.observations.owner
    classes = arrays.paths(x, allocation, rng)[arrays.observations.wave, owner]
    means = []
    targets = []
    for place in regressions:
        family = arrays.experts[place]
        theta = x[arrays.slices[place]]
        encoded = records[place]
        if slopes := random_slopes_of(family):
            drawn = effects[place].drawn[owner]
            mean = slopes.given_effects(theta, encoded, classes, drawn, None)
            target = slopes.given_effects(theta, encoded, classes, drawn, rng) if noise else mean
        else:
            mean = family.expected(theta, encoded)[classes, np.arange(len(owner))]
            target = family.simulate(theta, encoded, classes, owner, rng) if noise else mean
        means.append(mean)
        targets.append(target)
    return np.hstack(means), np.hstack(targets)


def _batches(coded: CodedRows, numbers_per_record: int) -> Iterator[tuple[Ints, Mixture]]:
    """Yield the individuals in batches whose draws fit in memory, each with the model on them."""
    if len(coded.positions) == 0:
        return
    n_records = len(coded.arrays.observations.owner)
    n_individuals = len(coded.arrays.observations.pattern)
    n_batches = min(1 + n_records * numbers_per_record // _CHUNK, n_individuals)
    for individuals in np.array_split(np.arange(n_individuals), n_batches):
        yield individuals, coded.arrays.subset(individuals)


def _columns(statistics: Sequence[str], names: Sequence[str], kind: str) -> pd.MultiIndex:
    """Return two levels of columns: each statistic, and under it the names, headed ``kind``."""
    return pd.MultiIndex.from_product([statistics, names], names=[None, kind])


def individual_effects(
    model: pm.Model,
    idata: InferenceData,
    data: Any = None,
    *,
    level: float = 0.95,
    max_draws: int | None = 1000,
    random_seed: RandomSeed = 0,
) -> pd.DataFrame:
    """Return each individual's score on the trait, and their random effects, with intervals.

    Both are differences from their own class, and carry the doubt about which that is. The
    parameters are those of :func:`individual_curves`.

    Returns
    -------
    pandas.DataFrame
        One row for each input row; with ``unit``, for each unit, under its name.
        ``result["mean"]``, ``["sd"]``, ``["lower"]`` and ``["upper"]`` each have a column for every
        effect, such as "trait" or "y: t".
    """
    check_probability(level=level)
    bound, draws = read_fit(model, idata)
    rng = random_generator(random_seed)
    estimators = {}
    for place, family in enumerate(bound.arrays.experts):
        if estimator := effects_of(family):
            estimators[place] = estimator
    if not estimators:
        raise ValueError("This model has neither trait=True nor a regression with random effects.")
    x = draws.for_new_rows(max_draws)
    coded = CodedRows.read(bound, data)
    names = [name for estimator in estimators.values() for name in estimator.effect_names]
    columns = _columns(["mean", "sd", "lower", "upper"], names, "effect")

    # The last row stays NaN, for the input rows that belong to no individual.
    n_individuals = len(coded.arrays.observations.pattern)
    table = np.full((n_individuals + 1, len(columns)), np.nan)
    for individuals, arrays in _batches(coded, 2 * len(x) * len(names)):
        with one_blas_thread():
            by_draw = [_draw_individuals(arrays, draw, rng)[1] for draw in x]
        by_family = []
        for place, estimator in estimators.items():
            # (S, 2, N, q), with the mean and the draw along the second axis.
            stacked = np.array([effects[place] for effects in by_draw])
            by_family.append(estimator.shown_effects(stacked))
        means, drawn = np.concatenate(by_family, axis=-1).swapaxes(0, 1)
        lower, upper = interval(drawn, level)
        table[individuals] = np.hstack([means.mean(axis=0), drawn.std(axis=0), lower, upper])
    return coded.by_unit(pd.DataFrame(table[coded.individual], coded.index, columns))


def individual_curves(
    model: pm.Model,
    idata: InferenceData,
    data: Any = None,
    *,
    noise: bool = False,
    level: float = 0.95,
    max_draws: int | None = 1000,
    random_seed: RandomSeed = 0,
) -> pd.DataFrame:
    """Return each row's fitted value on its own unit's curve, given all of that unit's responses.

    A row whose response is missing gets a forecast. So give a new person's first visits, and a row
    with no response for each later time.

    Parameters
    ----------
    model : pymc.Model
        With regression experts. Without random effects, a unit's curve is that of its class;
        with ``time``, of its class at each wave.
    idata : inference data
    data : data frame, optional
        New rows, with the unit and the responses. By default the training rows.
    noise : bool
        Give the interval of a new measurement, and not of the curve.
    level : float
        The probability inside each interval.
    max_draws : int or None
        Use at most so many draws.
    random_seed : optional
        Each unit's class and effects are drawn.

    Returns
    -------
    pandas.DataFrame
        One row for each input row. ``result["mean"]``, ``["lower"]`` and ``["upper"]`` each have a
        column for every regression's response.
    """
    check_probability(level=level)
    check_choice((False, True), noise=noise)
    bound, draws = read_fit(model, idata)
    rng = random_generator(random_seed)
    regressions = [place for place, family in enumerate(bound.arrays.experts) if curve_of(family)]
    if not regressions:
        raise ValueError("This model has no regression experts, and so no curves.")
    x = draws.for_new_rows(max_draws)
    coded = CodedRows.read(bound, data)
    names = [bound.arrays.experts[place].outcomes[0].name for place in regressions]
    columns = _columns(["mean", "lower", "upper"], names, "response")

    table = np.full((len(coded.index), len(columns)), np.nan)
    for individuals, arrays in _batches(coded, 2 * len(x) * len(regressions)):
        records = arrays.observations.records
        with one_blas_thread():
            by_draw = [_draw_curves(arrays, records, draw, regressions, noise, rng) for draw in x]
        means, targets = np.array(by_draw).swapaxes(0, 1)
        lower, upper = interval(targets, level)
        rows = coded.positions[coded.arrays.observations.records_of(individuals)[0]]
        table[rows] = np.hstack([means.mean(axis=0), lower, upper])
    return pd.DataFrame(table, coded.index, columns)
