"""Sample one model of a comparison, and score it from its draws.

A model's *row* is its entry in the comparison's table. A *brief* run is a short one, enough to rule
a model out; any other is *whole*. The *compared* model is the one that is scored, which with
``two_step`` is that of the first step.
"""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from pymc_moe.compat import from_groups, groups_of
from pymc_moe.evidence import criteria
from pymc_moe.evidence.estimate import Evidence, disagreement, estimate
from pymc_moe.evidence.maximum import maximise
from pymc_moe.fitting.fits import Fit
from pymc_moe.fitting.maxima import find_maxima
from pymc_moe.fitting.own_loop import Execution
from pymc_moe.fitting.recipe import Recipe
from pymc_moe.fitting.refine import MAX_TERMS, refined
from pymc_moe.fitting.sample import sample
from pymc_moe.fitting.scores import (
    Row,
    class_columns,
    held_out_columns,
    maximum_columns,
    peak_columns,
)
from pymc_moe.fitting.term_search import SearchResult
from pymc_moe.fitting.two_steps import second_step
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.climbing import SAME_HEIGHT
from pymc_moe.model.graph import express
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.diagnostics import DISAGREE, diagnose
from pymc_moe.results.draws import Draws
from pymc_moe.results.misfit.extension import with_added
from pymc_moe.results.response_warnings import collapse, degeneracy
from pymc_moe.results.row_membership import mean_membership
from pymc_moe.results.search_record import REFINEMENT, stored_terms
from pymc_moe.sampling.chains import Schedule
from pymc_moe.sampling.parallel import offload, parallel_map

# Chains that disagree are run again with so many times the warm-up. That is mostly enough for a
# class that the data do not need to leave a poor place.
_PATIENCE = 8
# The draws are of another solution than the maximum if this share of people change their class.
_OTHER_SOLUTION = 0.1
# Bridge sampling and the approximation from the modes confirm each other if they are so near.
_CONFIRMED = 1.5
_QUIET: dict[str, Any] = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
Groups = dict[str, xr.Dataset]


class Candidate(NamedTuple):
    """A fit's groups of inference data, and its row of the table."""

    groups: Groups
    row: Row

    def fit(self, bound: BoundModel) -> Fit:
        """Return the draws with their model: ``bound``, and any terms that refining added."""
        terms = stored_terms(self.groups["posterior"].attrs)
        return Fit(express(with_added(bound, list(terms))), from_groups(self.groups))


def _stream(bound: BoundModel, recipe: Recipe) -> np.random.Generator:
    """Return a model's random numbers, which depend on the seed and on its number of classes."""
    seed = [recipe.entropy, bound.arrays.n_classes]
    if recipe.is_brief:
        seed.append(1)
    return np.random.default_rng(seed)


def fit_candidate(
    bound: BoundModel,
    recipe: Recipe,
    starts: tuple[Floats, ...],
    row: Row,
    whole_run: Groups | None = None,
) -> Candidate:
    """Sample a model from the ``starts`` that its search found, and add to its ``row``.

    The starts and the row are of the compared model. If that is ``bound`` itself, the draws of an
    earlier ``whole_run`` are scored again, and no new ones are made.
    """
    rng = _stream(bound, recipe)
    if recipe.refine:
        return _fit_refined(replace(bound, starts=starts), recipe, row, rng)
    compared = recipe.compared(bound)
    if whole_run and compared is bound:
        draws = Draws.read(bound, from_groups(whole_run))
    else:
        draws = _draw(replace(compared, starts=starts), recipe, rng)
    row = _scored(compared, draws, recipe, row, rng)
    return Candidate(_with_gate(bound, compared, draws, recipe, rng), row)


def fit_only(bound: BoundModel, recipe: Recipe, starts: tuple[Floats, ...]) -> Groups:
    """Return a whole run of a model from the ``starts`` that its search found, with no scores."""
    if recipe.refine:
        return fit_candidate(bound, replace(recipe, evidence=None), starts, row={}).groups
    rng = _stream(bound, recipe)
    compared = recipe.compared(bound)
    draws = _draw(replace(compared, starts=starts), recipe.rough, rng)
    return _with_gate(bound, compared, draws, recipe, rng)


def _with_gate(
    bound: BoundModel, compared: BoundModel, draws: Draws, recipe: Recipe, rng: np.random.Generator
) -> Groups:
    """Return the draws of the whole model: those of the ``compared`` one, and any second step."""
    if compared is bound:
        return draws.groups
    seed = int(rng.integers(2**63))
    return offload(partial(_second_step, bound, compared, draws, recipe.tune, seed))


def _fit_refined(
    bound: BoundModel, recipe: Recipe, row: Row, rng: np.random.Generator
) -> Candidate:
    """Fit and score a model with the terms that a search finds for it."""
    # The search for terms climbs to a maximum, for which a brief run is start enough.
    start_recipe = recipe.brief if recipe.only_contenders else recipe
    search, draws = refined(
        bound,
        _draw(bound, start_recipe, rng),
        MAX_TERMS,
        fit=partial(_draw, recipe=recipe, rng=rng),
        rng=rng,
        is_start_only=start_recipe != recipe,
    )
    # The row describes the model with no added terms, or with those of an earlier run. Unless
    # neither that run nor this one added any, find the maximum again.
    if search.added or row.get("n_terms") or not row:
        maxima, errors = find_maxima({1: search.bound}, recipe.entropy)
        if errors:
            raise errors[1]
        row = maximum_columns(search.bound, maxima[1])
    row = _scored(search.bound, draws, recipe, row, rng)
    groups = draws.groups
    if recipe.two_step:
        refit = partial(_in_two_steps, search.bound, recipe, int(rng.integers(2**63)))
        groups = offload(refit)
        groups["posterior"].attrs[REFINEMENT] = draws.groups["posterior"].attrs[REFINEMENT]
    return Candidate(groups, _charged(row, search))


def _draw(bound: BoundModel, recipe: Recipe, rng: np.random.Generator) -> Draws:
    """Sample a model, and once more with a longer warm-up if its chains disagree."""
    began = time.perf_counter()
    options = recipe.sampling | _QUIET
    draws = Draws.read(bound, sample(express(bound), random_seed=rng, **options))
    seconds_left = recipe.max_seconds
    if recipe.until_converged:
        seconds_left -= time.perf_counter() - began
    # Chains that began in different modes have good reason to disagree.
    has_several_modes = recipe.is_rough and len(bound.starts) > 1
    is_final = seconds_left <= 0 or recipe.is_brief or bound.arrays.design.is_survey
    if is_final or has_several_modes or not disagreement(bound.arrays, draws):
        return draws
    options |= {"tune": _PATIENCE * recipe.tune, "max_seconds": seconds_left}
    return Draws.read(bound, sample(express(bound), random_seed=rng, **options))


def _second_step(
    whole: BoundModel, first: BoundModel, draws: Draws, tune: int, seed: int
) -> Groups:
    """Draw the gate of the ``whole`` model, given the ``draws`` of its ``first`` step."""
    rng = np.random.default_rng(seed)
    schedule = Schedule(tune=tune, draws=0)
    return second_step(express(whole), first, draws, schedule, rng, Execution())


def _in_two_steps(bound: BoundModel, recipe: Recipe, seed: int) -> Groups:
    """Sample both steps of a model afresh."""
    options = recipe.sampling | _QUIET
    return groups_of(sample(express(bound), random_seed=seed, two_step=True, **options))


def _scored(
    bound: BoundModel, draws: Draws, recipe: Recipe, row: Row, rng: np.random.Generator
) -> Row:
    """Return a model's row with the scores from its draws, and any reason to doubt them."""
    note = degeneracy(bound, draws)
    row = {name: value for name, value in row.items() if name not in ("needs_chains", "collapsed")}
    row |= {"reliable": not note, "note": note, "sampled": True, "brief": recipe.is_brief}
    tasks = [
        partial(_diagnostic_columns, bound, draws),
        partial(_solution_columns, bound, draws.thinned(100), row),
    ]
    with one_blas_thread():
        if bound.arrays.design.is_survey:
            if recipe.refine:
                row |= held_out_columns(bound.arrays, draws.thinned(100))
        elif recipe.evidence:
            evidence = estimate(bound, draws, recipe.evidence, rng, recipe.is_rough)
            row |= _evidence_columns(evidence, row, recipe.is_rough)
            tasks.append(partial(_loo_columns, bound.arrays, draws.thinned(1000)))
    for columns in parallel_map(tasks):
        row |= columns

    if disagreements := row.pop("disagreements"):
        if row["note"].startswith(DISAGREE):
            # The note already says that the chains disagree.
            disagreements = disagreements[1:]
        row |= {"reliable": False, "note": " ".join([row["note"], *disagreements]).strip()}
    if collapse_note := collapse(bound, draws):
        row |= {"collapsed": True, "reliable": False, "note": collapse_note}
    return row


def _diagnostic_columns(bound: BoundModel, draws: Draws) -> Row:
    """Return how often the classes could not be told apart, and warnings that chains disagree."""
    checks = diagnose(bound, draws)
    return {
        "non_permutation_rate": checks.non_permutation_rate,
        "disagreements": [text for text in checks.warnings if text.startswith(DISAGREE)],
    }


def _share_reassigned(arrays: Mixture, x: Floats, other: Floats) -> float:
    """Return the share of people whose likeliest class differs between two sets of points, (S, D).

    The classes are first matched as well as they can be.
    """
    classes = mean_membership(arrays, x).argmax(axis=0)
    other_classes = mean_membership(arrays, other).argmax(axis=0)
    common = np.zeros((arrays.n_classes, arrays.n_classes))
    np.add.at(common, (classes, other_classes), arrays.rows.weight)
    return float(1.0 - common[linear_sum_assignment(-common)].sum() / common.sum())


def _solution_columns(bound: BoundModel, x: Floats, row: Row) -> Row:
    """Return what the draws ``x``, (S, D), change in the columns that describe the maximum.

    Chains may come upon a higher maximum than the search did. Or they may stay with another
    solution, since the prior gives little weight to a tight little class.
    """
    arrays = bound.arrays
    if arrays.gate.random_terms:
        return class_columns(bound, x)
    # Climb from the likeliest draw of each half.
    starts = [max(half, key=lambda draw: arrays.classify(draw)[0]) for half in np.array_split(x, 2)]
    peak = maximise(arrays, starts, 0, np.random.default_rng(0))
    maximum = np.array(row["maximum"]) if "maximum" in row else None
    if maximum is None or peak.value > arrays.classify(maximum)[0] + SAME_HEIGHT:
        return peak_columns(bound, peak) | {"n_starts": row["n_starts"] + 1, "n_reached": 1}
    return {"is_other_solution": _share_reassigned(arrays, x, maximum[None]) > _OTHER_SOLUTION}


def _loo_columns(arrays: Mixture, x: Floats) -> Row:
    """Return the leave-one-out log density and its standard error, from draws ``x``, (S, D)."""
    loo, standard_error = criteria.leave_one_out(arrays, x)
    return {"loo": loo, "loo_se": standard_error}


def _evidence_columns(evidence: Evidence, row: Row, is_rough: bool) -> Row:
    """Return the log evidence, its error, and its ``headroom``: how much higher it could be.

    A *rough* estimate had the least effort, so it may fail its own checks of reliability. It still
    stands if it is near the approximation from the modes, which is in the ``row``. One that fails
    and is not near serves only as a bound, until the comparison asks for more effort. So does one
    that fails with a surplus class: both figures then miss the evidence where that class is empty.
    """
    headroom = max(3.0 * evidence.mcse, evidence.reciprocal - evidence.log_evidence)
    gap = abs(evidence.log_evidence - row.get("approximation", math.inf))
    is_confirmed = is_rough and gap < _CONFIRMED
    is_excused = is_rough and not evidence.reliable
    is_bound = is_excused and (not is_confirmed or row.get("has_surplus", False))
    note = row["note"] if is_excused else evidence.reason
    return {
        "log_evidence": evidence.log_evidence,
        "mcse": evidence.mcse,
        "headroom": min(headroom, _CONFIRMED) if is_confirmed else headroom,
        "is_rough": is_bound or (is_rough and not is_confirmed),
        "is_bound": is_bound,
        "evidence_reliable": not note,
        "reliable": not note,
        "note": note,
    }


def _charged(row: Row, search: SearchResult) -> Row:
    """Return the row with its scores charged log C(candidates, terms added) for the search.

    That is the cost under a prior for which all sets of so many terms are equally likely.
    """
    n_terms = len(search.added)
    charge = math.log(math.comb(search.n_candidates, min(n_terms, search.n_candidates)))
    row = row | {"n_terms": n_terms, "charge": charge}
    if "held_out" in row:
        fold_charges = charge * np.array(row["fold_weights"]) / sum(row["fold_weights"])
        row["held_out"] -= charge
        row["fold_scores"] = (row["fold_scores"] - fold_charges).tolist()
        return row
    if "log_evidence" in row:
        row["log_evidence"] -= charge
    # These are on the scale of the deviance, −2 × the log likelihood.
    for criterion in ("aic", "bic", "adjusted_bic", "icl"):
        if criterion in row:
            row[criterion] += 2 * charge
    return row
