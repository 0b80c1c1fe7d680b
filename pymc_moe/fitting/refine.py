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
from pymc_moe.fitting.ranking import Fit
from pymc_moe.fitting.sample import sample
from pymc_moe.fitting.term_search import Found, TermSearch
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.first_step import TWO_STEP
from pymc_moe.model.graph import express
from pymc_moe.own_models.discovery import gate_of
from pymc_moe.results.classification import mean_membership
from pymc_moe.results.draws import CLASS_NAMES, Draws, read_fit
from pymc_moe.results.misfit.table import tests_of
from pymc_moe.results.refinement import Refinement, answers
from pymc_moe.results.search_record import REFINEMENT
from pymc_moe.sampling.lending import delegate
from pymc_moe.validation import FitWarning, check_choice, check_whole, random_generator, warn

MAX_TERMS = 30


def _order(before: tuple[BoundModel, Draws], after: tuple[BoundModel, Draws]) -> list[int] | None:
    """Return each later class's earlier one, if they have much the same members."""
    old, new = (
        mean_membership(bound.arrays, draws.thinned(50))[:, bound.arrays.rows.of_individual]
        for bound, draws in (before, after)
    )
    if len(old) == 1:
        return [0]
    likeness = np.nan_to_num(
        np.corrcoef(new + 1e-9 * new.cumsum(axis=1), old)[: len(new), len(new) :]
    )
    classes, order = linear_sum_assignment(-likeness)
    return order.tolist() if likeness[classes, order].min() > 0.3 else None


def _search(bound: BoundModel, draws: Draws, max_terms: int, rng: np.random.Generator) -> Found:
    return TermSearch(tests_of(bound, draws), max_terms).run(rng)


def refined(
    bound: BoundModel,
    draws: Draws,
    max_terms: int,
    fit: Callable[[BoundModel], Draws],
    rng: np.random.Generator,
    is_start_only: bool = False,
) -> tuple[Found, Draws]:
    """Search from a fit. Return what was found, and its draws with the record of the search.

    If the ``draws`` are good as a start only, the model is fitted even when no term is added.
    """
    found = delegate(partial(_search, bound, draws, max_terms), rng)
    earlier = json.loads(draws.groups["posterior"].attrs.get(REFINEMENT, "{}"))
    record = (
        {"n_candidates": found.n_candidates, "added": []} | earlier | {"stopped": found.stopped}
    )
    record["added"] += [[*term, *test] for term, *test in found.added]
    new, attrs = fit(found.bound) if found.added or is_start_only else draws, {}
    if found.added:
        order = _order((bound, draws), (found.bound, new))
        record["before"] = answers(bound, draws, order, new.reference)
        if order and CLASS_NAMES in draws.groups["posterior"].attrs:
            attrs[CLASS_NAMES] = json.dumps([draws.classes[k] for k in order])
    posterior = new.groups["posterior"].assign_attrs(attrs | {REFINEMENT: json.dumps(record)})
    return found, Draws.read(found.bound, from_groups(new.groups | {"posterior": posterior}))


def refine(
    model: pm.Model,
    idata: InferenceData,
    draws: int = 1000,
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
    inspect.signature(sample).bind(model, draws, **options)
    check_whole(1, draws=draws, max_terms=max_terms)
    check_choice((False, True), quiet=quiet)
    if not (gate := gate_of(model)).is_as_built or gate.additions:
        raise ValueError(
            "refine builds the model anew, so it needs one as build_model returned it."
        )
    bound, before = read_fit(model, idata)
    models = {bound: model}
    options.setdefault("two_step", TWO_STEP in before.groups["posterior"].attrs)

    def fit(new: BoundModel) -> Draws:
        models[new] = express(new)
        return Draws.read(new, sample(models[new], draws, **options))

    found, after = refined(
        bound, before, max_terms, fit, random_generator(options.get("random_seed"))
    )
    if found.stopped:
        warn(found.stopped, FitWarning)
    if not quiet:
        print(Refinement.of(found.bound, after))
    return Fit(models[found.bound], from_groups(after.groups))
