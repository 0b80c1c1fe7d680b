"""Fit and score one number of classes."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_moe.compat import from_groups, groups_of
from pymc_moe.evidence import criteria
from pymc_moe.evidence.bootstrap import check_bootstrap
from pymc_moe.evidence.estimate import Evidence, Settings, check_estimable, disagreement, estimate
from pymc_moe.evidence.held_out import held_out_clusters
from pymc_moe.fitting.own_loop import Execution
from pymc_moe.fitting.ranking import BRIEF_DRAWS, Fit
from pymc_moe.fitting.refine import MAX_TERMS, refined
from pymc_moe.fitting.sample import sample
from pymc_moe.fitting.term_search import SearchResult, with_added
from pymc_moe.fitting.two_steps import second_step
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.first_step import first_step
from pymc_moe.model.graph import express
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.classification import answered_membership
from pymc_moe.results.diagnostics import CHECK_DRAWS, DISAGREE, diagnose
from pymc_moe.results.draws import Draws
from pymc_moe.results.misfit.score_tests import check_testable
from pymc_moe.results.response_warnings import collapse, degeneracy
from pymc_moe.results.search_record import REFINEMENT, stored_terms
from pymc_moe.sampling.chains import Schedule
from pymc_moe.sampling.parallel import offload, parallel_map
from pymc_moe.validation import (
    DataWarning,
    check_choice,
    check_positive,
    check_whole,
    treating_warnings,
)

# Chains that disagree are run again with so many times the warm-up, in which a surplus class mostly
# leaves a poor place.
_PATIENCE = 8
# A brief run has this share of the warm-up.
_BRIEF_TUNE = 0.3
_QUIET: dict[str, Any] = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
Groups = dict[str, xr.Dataset]
# A model's row of the comparison's table, or a part of it: values by column.
Row = dict[str, Any]


@dataclass(frozen=True)
class Recipe:
    """How every number of classes is fitted.

    Attributes
    ----------
    draws, tune, chains, until_converged, max_seconds, two_step : as in ``sample``
    entropy : the seed from which each model's random stream is derived
    evidence : how the evidence is estimated, or None to leave it out
    refine : whether each model gets the pairs and direct effects that a search finds for it
    races : whether each has a brief run first, and only those that could be chosen a whole one
    is_brief : whether this is the recipe of that brief run
    """

    draws: int
    tune: int
    chains: int
    entropy: int
    evidence: Settings | None
    until_converged: bool = False
    max_seconds: float = 600.0
    refine: bool = False
    two_step: bool = False
    races: bool = False
    is_brief: bool = False

    def __post_init__(self) -> None:
        check_whole(50, draws=self.draws)
        check_whole(0, tune=self.tune)
        check_whole(1, chains=self.chains)
        check_choice((False, True), until_converged=self.until_converged, refine=self.refine)
        check_choice((False, True), two_step=self.two_step)
        check_positive(max_seconds=self.max_seconds)

    @property
    def first_round(self) -> "Recipe":
        """The recipe of a comparison's first round: a brief run in a race, otherwise this one."""
        if self.is_brief or not self.races:
            return self
        tune = math.ceil(_BRIEF_TUNE * self.tune)
        return replace(self, draws=BRIEF_DRAWS, tune=tune, until_converged=False, is_brief=True)

    def compared(self, bound: BoundModel) -> BoundModel:
        """Return the model that is scored. A search for direct effects needs the whole one."""
        return first_step(bound) if self.two_step and not self.refine else bound

    def check(self, bound: BoundModel, compares: bool = True, blrt: bool = False) -> None:
        """Raise now what fitting and scoring a model would."""
        if self.refine:
            check_testable(bound)
        if blrt and self.refine:
            raise ValueError(
                "blrt needs nested models, and refine gives each number of classes its own terms. "
                "Name the terms yourself, or leave out one of the two."
            )
        if not compares:
            return
        if self.two_step:
            with treating_warnings("ignore", DataWarning):
                bound = self.compared(bound)
        if blrt:
            check_bootstrap(bound)
        if bound.specification.survey:
            return
        if self.evidence:
            check_estimable(bound, self.evidence)
        elif terms := bound.arrays.gate.random_terms:
            raise ValueError(
                f"evidence=False leaves nothing to compare by: a gate with {terms[0].text} has "
                "no maximised likelihood."
            )

    @property
    def sampling(self) -> dict[str, Any]:
        """The keywords of ``sample`` that say how long the chains run."""
        return {
            "draws": self.draws,
            "tune": self.tune,
            "chains": self.chains,
            "until_converged": self.until_converged,
            "max_seconds": self.max_seconds,
        }


class Candidate(NamedTuple):
    """A fit's groups of inference data, and its row of the table."""

    groups: Groups
    row: Row

    def fit(self, bound: BoundModel) -> Fit:
        """Return the draws with their model: ``bound``, and any terms that refining added."""
        terms = stored_terms(self.groups["posterior"].attrs)
        return Fit(express(with_added(bound, list(terms))), from_groups(self.groups))


def fit_candidate(bound: BoundModel, recipe: Recipe) -> Candidate:
    """Fit and score a model. Its seed depends on K, and not on which others are fitted."""
    seed = [recipe.entropy, bound.arrays.n_classes]
    if recipe.is_brief:
        seed.append(1)
    rng = np.random.default_rng(seed)
    if recipe.refine:
        return _fit_refined(bound, recipe, rng)

    compared = recipe.compared(bound)
    draws = _draw(compared, recipe, rng)
    row = _row(compared, draws, recipe, rng)
    if compared is bound:
        return Candidate(draws.groups, row)
    draw_gate = partial(_second_step, bound, compared, draws, recipe.tune, int(rng.integers(2**63)))
    groups = offload(draw_gate)
    return Candidate(groups, row)


def _fit_refined(bound: BoundModel, recipe: Recipe, rng: np.random.Generator) -> Candidate:
    """Fit and score a model with the terms that a search finds for it."""
    # The search for terms climbs to a maximum, for which a brief run is start enough.
    start_recipe = recipe.first_round
    search, draws = refined(
        bound,
        _draw(bound, start_recipe, rng),
        MAX_TERMS,
        fit=partial(_draw, recipe=recipe, rng=rng),
        rng=rng,
        is_start_only=start_recipe != recipe,
    )
    row = _row(search.bound, draws, recipe, rng)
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
    is_final = seconds_left <= 0 or recipe.is_brief or bound.arrays.design.is_survey
    if is_final or not disagreement(bound.arrays, draws):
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


def _row(bound: BoundModel, draws: Draws, recipe: Recipe, rng: np.random.Generator) -> Row:
    """Return a fit's scores, what its classes are like, and any reason to doubt it."""
    note = degeneracy(bound, draws)
    row: Row = {"reliable": not note, "note": note, "brief": recipe.is_brief}
    maximum_rng = np.random.default_rng(recipe.entropy)
    tasks = [
        partial(_diagnostic_columns, bound, draws),
        partial(criteria.of_maximum, bound, draws.thinned(100), maximum_rng),
    ]
    with one_blas_thread():
        if bound.arrays.design.is_survey:
            row |= _held_out_columns(bound, draws)
        elif recipe.evidence:
            row |= _evidence_columns(estimate(bound, draws, recipe.evidence, rng, recipe.is_brief))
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
    """Return how distinct and how large the classes are, and any warnings that chains disagree."""
    checks = diagnose(bound, draws)
    probability, weight = answered_membership(bound, draws.thinned(CHECK_DRAWS))
    return {
        "entropy": checks.entropy,
        "certainty": float(np.average(probability.max(axis=0), weights=weight)),
        "non_permutation_rate": checks.non_permutation_rate,
        "smallest_share": float(draws.of("share").mean(axis=0).min()),
        "disagreements": [text for text in checks.warnings if text.startswith(DISAGREE)],
    }


def _loo_columns(arrays: Mixture, x: Floats) -> Row:
    """Return the leave-one-out log density and its standard error, from draws ``x``, (S, D)."""
    loo, standard_error = criteria.leave_one_out(arrays, x)
    return {"loo": loo, "loo_se": standard_error}


def _evidence_columns(evidence: Evidence) -> Row:
    """Return the log evidence and its error. Its ``headroom`` is how much higher it could be."""
    return {
        "log_evidence": evidence.log_evidence,
        "mcse": evidence.mcse,
        "headroom": max(3.0 * evidence.mcse, evidence.reciprocal - evidence.log_evidence),
        "evidence_reliable": evidence.reliable,
        "reliable": evidence.reliable,
        "note": evidence.reason,
    }


def _held_out_columns(bound: BoundModel, draws: Draws) -> Row:
    """Return the log density of a survey's held-out clusters, in all and by fold."""
    scores, weights = held_out_clusters(bound.arrays, draws.thinned(100))
    return {
        "held_out": float(scores.sum()),
        "fold_scores": scores.tolist(),
        "fold_weights": weights.tolist(),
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
    for criterion in ("aic", "bic", "adjusted_bic"):
        if criterion in row:
            row[criterion] += 2 * charge
    return row
