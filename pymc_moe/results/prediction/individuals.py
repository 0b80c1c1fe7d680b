"""What a fit says of each individual, given their own responses: their effects, and their curve."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.experts.regression.mixed import MixedExperts
from pymc_moe.experts.unit_effects import UnitEffects
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.draws import read_fit
from pymc_moe.validation import check_choice, check_probability, random_generator

_CHUNK = 10_000_000


class _Drawn(NamedTuple):
    """A draw of each individual's class, (N,); and by family, their effects' mean and a draw."""

    allocation: Ints
    effects: dict[int, tuple[Floats, Floats]]


def _draw(arrays: Mixture, x: Floats, rng: np.random.Generator) -> _Drawn:
    rows, pattern, effects = arrays.rows, arrays.observations.pattern, {}
    arrays.classify(x, member := np.empty((arrays.n_classes, len(rows.weight))))
    allocation = rows.allocate(rows.draw_counts(member, rng), rng)
    for place, (family, at, data) in enumerate(arrays.families()):
        if isinstance(family, UnitEffects):
            mean, drawn = family.effects_given(x[at], data, rng)
            mean = np.einsum("kn,knq->nq", member[:, rows.of_individual], mean[:, pattern])
            effects[place] = mean, drawn[allocation, pattern]
    return _Drawn(allocation, effects)


def _parts(coded: CodedRows, numbers_per_record: int) -> Iterator[tuple[Ints, Mixture]]:
    """Yield runs of the individuals whose draws fit in memory, each with its model."""
    seen = coded.arrays.observations
    n_parts = min(1 + len(seen.owner) * numbers_per_record // _CHUNK, len(seen.pattern))
    for some in (
        np.array_split(np.arange(len(seen.pattern)), n_parts) if len(coded.positions) else ()
    ):
        yield some, coded.arrays.subset(some)


def _columns(statistics: Sequence[str], names: Sequence[str], kind: str) -> pd.MultiIndex:
    return pd.MultiIndex.from_product([statistics, names], names=[None, kind])


def individual_effects(
    model: pm.Model,
    idata: InferenceData,
    data: Any = None,
    *,
    level: float = 0.95,
    max_draws: int | None = 1000,
    random_seed: Any = 0,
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
    (bound, draws), rng = read_fit(model, idata), random_generator(random_seed)
    bound.specification.refuse_time("individual_effects")
    families = {p: f for p, f in enumerate(bound.arrays.experts) if isinstance(f, UnitEffects)}
    if not families:
        raise ValueError("This model has neither trait=True nor a regression with random effects.")
    x, coded = draws.for_new_rows(max_draws), CodedRows.read(bound, data)
    names = [name for family in families.values() for name in family.effect_names]
    found = np.full((len(coded.arrays.observations.pattern) + 1, 4 * len(names)), np.nan)
    for some, part in _parts(coded, 2 * len(x) * len(names)):
        with one_blas_thread():
            each = [_draw(part, draw, rng).effects for draw in x]
        shown = [f.shown_effects(np.array([own[p] for own in each])) for p, f in families.items()]
        mean, drawn = np.concatenate(shown, axis=-1).swapaxes(0, 1)
        found[some] = np.hstack([mean.mean(axis=0), drawn.std(axis=0), *interval(drawn, level)])
    columns = _columns(["mean", "sd", "lower", "upper"], names, "effect")
    return coded.by_unit(pd.DataFrame(found[coded.individual], coded.index, columns))


def individual_curves(
    model: pm.Model,
    idata: InferenceData,
    data: Any = None,
    *,
    noise: bool = False,
    level: float = 0.95,
    max_draws: int | None = 1000,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Return each row's fitted value on its own unit's curve, given all of that unit's responses.

    A row whose response is missing gets a forecast. So give a new person's first visits, and a row
    with no response for each later time.

    Parameters
    ----------
    model : pymc.Model
        With regression experts. Without random effects, a unit's curve is that of its class.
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
    (bound, draws), rng = read_fit(model, idata), random_generator(random_seed)
    bound.specification.refuse_time("individual_curves")
    hosts = (family.plain_parts[0][0] for family in bound.arrays.experts)
    if not (places := [p for p, own in enumerate(hosts) if isinstance(own, RegressionExperts)]):
        raise ValueError("This model has no regression experts, and so no curves.")
    x, coded = draws.for_new_rows(max_draws), CodedRows.read(bound, data)

    def values(part: Mixture, records: list[Floats], draw: Floats) -> Iterator[list[Floats]]:
        """Yield each regression's means, and what the interval is of."""
        (allocation, effects), owner = _draw(part, draw, rng), part.observations.owner
        for p in places:
            family, given = part.experts[p], (draw[part.slices[p]], records[p], allocation[owner])
            if isinstance(family, MixedExperts):
                mean = family.given_effects(*given, own := effects[p][1][owner], None)
                yield [mean, family.given_effects(*given, own, rng) if noise else mean]
            else:
                mean = family.expected(*given[:2])[given[2], np.arange(len(owner))]
                yield [mean, family.simulate(*given, rng) if noise else mean]

    found = np.full((len(coded.index), 3 * len(places)), np.nan)
    for some, part in _parts(coded, 2 * len(x) * len(places)):
        records = part.observations.records
        with one_blas_thread():
            each = np.array([np.concatenate([*values(part, records, own)], axis=-1) for own in x])
        rows = coded.positions[coded.arrays.observations.records_of(some)[0]]
        found[rows] = np.hstack([each[:, 0].mean(axis=0), *interval(each[:, 1], level)])
    names = [bound.arrays.experts[p].outcomes[0].name for p in places]
    return pd.DataFrame(found, coded.index, _columns(["mean", "lower", "upper"], names, "response"))
