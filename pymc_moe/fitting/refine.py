"""Add the terms that a model needs, and fit it again."""

import inspect
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy.optimize import linear_sum_assignment

from pymc_moe.compat import InferenceData, from_groups
from pymc_moe.fitting.fits import Fit
from pymc_moe.fitting.sample import sample
from pymc_moe.fitting.term_search import SearchResult, search_from
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.first_step import TWO_STEP
from pymc_moe.model.graph import express
from pymc_moe.own_models.discovery import gate_of
from pymc_moe.results.draws import CLASS_NAMES, Draws, read_fit
from pymc_moe.results.misfit.table import likeliest_point
from pymc_moe.results.refinement import Refinement, answers
from pymc_moe.results.row_membership import mean_membership
from pymc_moe.results.search_record import REFINEMENT
from pymc_moe.sampling.parallel import offload_with_rng
from pymc_moe.validation import FitWarning, check_choice, check_whole, random_generator, warn

MAX_TERMS = 30


def _membership(bound: BoundModel, draws: Draws) -> Floats:
    """Return each individual's posterior class probabilities, (K, N)."""
    return mean_membership(bound.arrays, draws.thinned(50))[:, bound.arrays.rows.of_individual]


def _matching_classes(old: Floats, new: Floats) -> list[int] | None:
    """Return for each new class the old one with much the same members; None if one has no match.

    ``old`` and ``new`` are two fits' class probabilities of the same individuals, (K, N).
    """
    n_classes = len(new)
    if n_classes == 1:
        return [0]
    # The slight trend gives a variance to a class whose probability is the same for everyone.
    correlations = np.corrcoef(new + 1e-9 * new.cumsum(axis=1), old)
    likeness = np.nan_to_num(correlations[:n_classes, n_classes:])
    new_classes, old_classes = linear_sum_assignment(-likeness)
    return old_classes.tolist() if likeness[new_classes, old_classes].min() > 0.3 else None


def refined(
    bound: BoundModel,
    draws: Draws,
    max_terms: int,
    fit: Callable[[BoundModel], Draws],
    rng: np.random.Generator,
    is_start_only: bool = False,
) -> tuple[SearchResult, Draws]:
    """Search for the terms that a fit needs, and ``fit`` the model that has them.

    Return the search's result, and that model's draws with the record of the search among their
    attributes. If the ``draws`` are good as a start only, the model is fitted even when no term is
    added.
    """
    start = likeliest_point(bound, draws)
    search = offload_with_rng(partial(search_from, bound, start, max_terms), rng)
    old_attrs = draws.groups["posterior"].attrs
    # A fit that was refined before keeps its record, which this search extends.
    record: dict[str, Any] = {"n_candidates": search.n_candidates, "added": []}
    record |= json.loads(old_attrs.get(REFINEMENT, "{}"))
    record["stopped"] = search.stopped
    for added in search.added:
        record["added"].append([*added.term, added.statistic, added.df, added.near_miss])

    new_draws = fit(search.bound) if search.added or is_start_only else draws
    new_attrs = {}
    if search.added:
        order = _matching_classes(_membership(bound, draws), _membership(search.bound, new_draws))
        record["before"] = answers(bound, draws, order, new_draws.reference)
        if order and CLASS_NAMES in old_attrs:
            new_attrs[CLASS_NAMES] = json.dumps([draws.classes[k] for k in order])
    new_attrs[REFINEMENT] = json.dumps(record)
    groups = new_draws.groups | {"posterior": new_draws.groups["posterior"].assign_attrs(new_attrs)}
    return search, Draws.read(search.bound, from_groups(groups))


def refine(
    model: pm.Model,
    idata: InferenceData,
    draws: int | None = None,
    *,
    max_terms: int = MAX_TERMS,
    quiet: bool = False,
    **options: Any,
) -> Fit:
    """Find the dependent pairs and direct effects that a fit needs, add them, and fit again.

    Terms are added for as long as :func:`misfit` finds some needed, and dropped if later ones make
    them needless. The nearest misses go in too. All get the shrinkage prior, so the intervals carry
    the doubt about them. What changed is printed, and stays in ``summary(...).refinement``.

    Parameters
    ----------
    model : pymc.Model
        From :func:`build_model`. The terms that it has are kept.
    idata : inference data
    draws, and the other options of :func:`sample`
        A fit in two steps is by default refitted so.
    max_terms : int
        The most to add. There is a :class:`FitWarning` if more are needed.
    quiet : bool
        Print nothing.

    Returns
    -------
    model, idata
        An ordinary model and its draws; if no term is needed, the given ones.
    """
    # Refuse an unknown option now, and not after the search.
    inspect.signature(sample).bind(model, draws, **options)
    check_whole(1, draws=1 if draws is None else draws, max_terms=max_terms)
    check_choice((False, True), quiet=quiet)
    gate = gate_of(model)
    if not gate.is_as_built or gate.additions:
        raise ValueError(
            "refine builds the model anew, so it needs one as build_model returned it."
        )
    bound, before = read_fit(model, idata)
    models = {bound: model}
    options.setdefault("two_step", TWO_STEP in before.groups["posterior"].attrs)

    def fit(with_terms: BoundModel) -> Draws:
        models[with_terms] = express(with_terms)
        return Draws.read(with_terms, sample(models[with_terms], draws, **options))

    rng = random_generator(options.get("random_seed"))
    search, after = refined(bound, before, max_terms, fit, rng)
    if search.stopped:
        warn(search.stopped, FitWarning)
    if not quiet:
        print(Refinement.of(search.bound, after))
    return Fit(models[search.bound], from_groups(after.groups))
