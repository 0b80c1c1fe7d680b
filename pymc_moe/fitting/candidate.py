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
from pymc_moe.fitting.term_search import Found, with_added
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
from pymc_moe.sampling.lending import spread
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
_BRIEF_TUNE = 0.3
_QUIET: dict[str, Any] = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
Groups = dict[str, xr.Dataset]


@dataclass(frozen=True)
class Recipe:
    """How every number of classes is fitted.

    Attributes
    ----------
    races : whether each has a brief run first, and only those that could be chosen a whole one
    is_brief : whether this is that run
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
    def first(self) -> "Recipe":
        """That of a comparison's first round."""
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
        elif groups := bound.specification.groups:
            raise ValueError(
                f"evidence=False leaves nothing to compare by: a gate with (1 | {groups[0]}) has "
                "no maximised likelihood."
            )

    @property
    def sampling(self) -> dict[str, Any]:
        """Its arguments for ``sample``."""
        names = "draws", "tune", "chains", "until_converged", "max_seconds"
        return {name: getattr(self, name) for name in names}


class Candidate(NamedTuple):
    """A fit's groups of inference data, and its row of the table."""

    groups: Groups
    row: dict[str, Any]

    def fit(self, bound: BoundModel) -> Fit:
        """Return it with its model: ``bound``, and any terms that refining added."""
        terms = stored_terms(self.groups["posterior"].attrs)
        return Fit(express(with_added(bound, list(terms))), from_groups(self.groups))


def _draw(bound: BoundModel, recipe: Recipe, rng: np.random.Generator) -> Draws:
    began, options = time.perf_counter(), recipe.sampling | _QUIET
    draws = Draws.read(bound, sample(express(bound), random_seed=rng, **options))
    left = recipe.max_seconds - recipe.until_converged * (time.perf_counter() - began)
    is_final = left <= 0 or recipe.is_brief or bound.arrays.design.is_survey
    if is_final or not disagreement(bound.arrays, draws):
        return draws
    options |= {"tune": _PATIENCE * recipe.tune, "max_seconds": left}
    return Draws.read(bound, sample(express(bound), random_seed=rng, **options))


def fit_candidate(bound: BoundModel, recipe: Recipe) -> Candidate:
    """Fit a model. Its seed depends on K, and not on which others are fitted."""
    rng = np.random.default_rng([recipe.entropy, bound.arrays.n_classes, *[1] * recipe.is_brief])
    whole, bound = bound, recipe.compared(bound)
    # The search for terms climbs to a maximum, for which a brief run is start enough.
    start = recipe.first if recipe.refine else recipe
    draws, found = _draw(bound, start, rng), None
    if recipe.refine:
        fit = partial(_draw, recipe=recipe, rng=rng)
        found, draws = refined(bound, draws, MAX_TERMS, fit, rng, start != recipe)
        bound = found.bound
    row = _row(bound, draws, recipe, rng)
    if recipe.two_step and found:
        about, options = draws.groups["posterior"].attrs, recipe.sampling | _QUIET
        (groups,) = spread([partial(_in_two_steps, bound, options, int(rng.integers(2**63)))])
        groups["posterior"].attrs[REFINEMENT] = about[REFINEMENT]
    elif whole is not bound and not found:
        (groups,) = spread(
            [partial(_second_step, whole, bound, draws, recipe.tune, int(rng.integers(2**63)))]
        )
    else:
        groups = draws.groups
    return Candidate(groups, _charged(row, found) if found else row)


def _second_step(
    whole: BoundModel, first: BoundModel, draws: Draws, tune: int, seed: int
) -> Groups:
    rng = np.random.default_rng(seed)
    return second_step(express(whole), first, draws, Schedule(tune, 0), rng, Execution())


def _in_two_steps(bound: BoundModel, options: dict[str, Any], seed: int) -> Groups:
    return groups_of(sample(express(bound), random_seed=seed, two_step=True, **options))


def _row(
    bound: BoundModel, draws: Draws, recipe: Recipe, rng: np.random.Generator
) -> dict[str, Any]:
    note, is_survey = degeneracy(bound, draws), bound.arrays.design.is_survey
    row: dict[str, Any] = {"reliable": not note, "note": note, "brief": recipe.is_brief}
    tasks = [
        partial(_described, bound, draws),
        partial(
            criteria.of_maximum, bound, draws.thinned(100), np.random.default_rng(recipe.entropy)
        ),
    ]
    with one_blas_thread():
        if is_survey:
            row |= _by_design(bound, draws)
        elif recipe.evidence:
            row |= _by_evidence(estimate(bound, draws, recipe.evidence, rng, recipe.is_brief))
            tasks.append(partial(_left_out, bound.arrays, draws.thinned(1000)))
    for own in spread(tasks):
        row |= own
    if distrust := row.pop("distrust"):
        said = row["note"].startswith(DISAGREE)
        row |= {"reliable": False, "note": " ".join([row["note"], *distrust[said:]]).strip()}
    if collapsed := collapse(bound, draws):
        row |= {"collapsed": True, "reliable": False, "note": collapsed}
    return row


def _described(bound: BoundModel, draws: Draws) -> dict[str, Any]:
    checks = diagnose(bound, draws)
    probability, weight = answered_membership(bound, draws.thinned(CHECK_DRAWS))
    return {
        "entropy": checks.entropy,
        "certainty": float(np.average(probability.max(axis=0), weights=weight)),
        "non_permutation_rate": checks.non_permutation_rate,
        "smallest_share": float(draws.of("share").mean(axis=0).min()),
        "distrust": [text for text in checks.warnings if text.startswith(DISAGREE)],
    }


def _left_out(arrays: Mixture, x: Floats) -> dict[str, Any]:
    return dict(zip(("loo", "loo_se"), criteria.leave_one_out(arrays, x), strict=True))


def _charged(row: dict[str, Any], found: Found) -> dict[str, Any]:
    """Charge for the search, as a prior does under which all sets of so many terms are alike."""
    charge = math.log(math.comb(found.n_candidates, min(len(found.added), found.n_candidates)))
    row = row | {"n_terms": len(found.added), "charge": charge}
    if "held_out" not in row:
        signs = {"log_evidence": -1, "aic": 2, "bic": 2, "adjusted_bic": 2}
        return row | {name: row[name] + own * charge for name, own in signs.items() if name in row}
    scores = row["fold_scores"] - charge * np.array(row["fold_weights"]) / sum(row["fold_weights"])
    return row | {"held_out": row["held_out"] - charge, "fold_scores": scores.tolist()}


def _by_evidence(evidence: Evidence) -> dict[str, Any]:
    value = evidence.log_evidence
    return {
        "log_evidence": value,
        "mcse": evidence.mcse,
        "headroom": max(3.0 * evidence.mcse, evidence.reciprocal - value),
        "evidence_reliable": evidence.reliable,
        "reliable": evidence.reliable,
        "note": evidence.reason,
    }


def _by_design(bound: BoundModel, draws: Draws) -> dict[str, Any]:
    scores, weights = held_out_clusters(bound.arrays, draws.thinned(100))
    folds = {"fold_scores": scores.tolist(), "fold_weights": weights.tolist()}
    return {"held_out": float(scores.sum()), **folds}
