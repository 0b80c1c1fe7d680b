"""The evidence of one model: its marginal likelihood, estimated by bridge sampling.

:mod:`exploration` divides the posterior into regions, :mod:`region_evidence` estimates each one's
part, and :mod:`effort` decides which to refine. The *baseline* is the class whose coefficients in
the gate are zero. A *surplus* class is one that the likelihood can do without.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logsumexp, softmax

from pymc_moe import limits
from pymc_moe.compat import InferenceData
from pymc_moe.evidence.conditionals import check_closed_forms
from pymc_moe.evidence.effort import Errors, explore_and_settle
from pymc_moe.evidence.exploration import Exploration
from pymc_moe.evidence.region_evidence import RegionEvidence
from pymc_moe.evidence.regions import experts_of, log_copies
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.bridge import NOTHING
from pymc_moe.kernels.posterior.convergence import rhat
from pymc_moe.kernels.posterior.matching import Pivot, overall_spread
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.first_step import TWO_STEP
from pymc_moe.model.mixture import Mixture
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.draws import Draws
from pymc_moe.results.response_warnings import degeneracy
from pymc_moe.validation import (
    FitWarning,
    RandomSeed,
    check_choice,
    check_positive,
    check_whole,
    random_generator,
    warn,
)

# An estimate with a larger standard error is not reliable.
_LARGEST_ERROR = 0.5


@dataclass(frozen=True, eq=False)
class Evidence:
    """An estimate of log p(y | K), over every labelling and every choice of baseline.

    Attributes
    ----------
    log_evidence, mcse : float
        The bridge sampling estimate and its Monte Carlo standard error. With surplus classes the
        error includes what the last round of the search for their places added.
    reliable : bool
    reason : str
        Why the estimate is not reliable; empty if it is.
    importance_sampling, reciprocal : float
        The estimates from either sample alone. They tend to lie below and above the truth.
    baseline_probability : pandas.Series
        The posterior probability that each class is the baseline. Empty if the model has none.
    parts : pandas.DataFrame
        For each baseline, its part of the evidence, its error, the number of draws in the overlap
        of the two samples, and the tempered steps between them.
    """

    log_evidence: float
    mcse: float
    reliable: bool
    reason: str
    importance_sampling: float
    reciprocal: float
    baseline_probability: pd.Series = field(repr=False)
    parts: pd.DataFrame = field(repr=False)


@dataclass(frozen=True)
class Settings:
    """The arguments of :func:`bridge_sampling` that say how to estimate."""

    method: str = "tempered"
    target_mcse: float = 0.1
    max_steps: int = 200

    def __post_init__(self) -> None:
        check_choice(("tempered", "conditionals"), method=self.method)
        check_positive(target_mcse=self.target_mcse)
        check_whole(0, max_steps=self.max_steps)


def bridge_sampling(
    model: pm.Model,
    idata: InferenceData,
    *,
    method: str = "tempered",
    target_mcse: float = 0.1,
    max_steps: int = 200,
    random_seed: RandomSeed = None,
) -> Evidence:
    """Estimate the model's log marginal likelihood by bridge sampling.

    A chain on separated classes keeps one class as its baseline, and a surplus class in one place,
    so the alternatives get runs of their own. An estimate that is not reliable comes with a
    :class:`FitWarning`.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
        From :func:`sample`, or from ``pm.sample`` with :func:`gibbs_steps`.
    method : {"tempered", "conditionals"}
        "tempered" bridges to the exact prior times a Gaussian likelihood, along a tempered path if
        the two do not overlap. "conditionals" is the paper's mixture of full conditionals, which
        fails under NormalGamma with more than a few covariates.
    target_mcse : float
        Effort grows until the standard error is this small, or ``max_steps`` is reached.
    max_steps : int
        The longest tempered path to try; those on offer have 12, 50, 200 and 800 steps.
    random_seed : optional
    """
    settings = Settings(method, target_mcse, max_steps)
    bound = bound_model_of(model)
    evidence = estimate(bound, Draws.read(bound, idata), settings, random_generator(random_seed))
    if not evidence.reliable:
        warn(f"The evidence is not reliable. {evidence.reason}", FitWarning)
    return evidence


def check_estimable(bound: BoundModel, settings: Settings) -> None:
    """Raise if the model's evidence cannot be estimated in this way."""
    arrays = bound.arrays
    bound.refuse_survey(
        "The evidence",
        "A weighted likelihood is no density of the data. Use select_classes, which holds out "
        "whole clusters.",
    )
    if arrays.needs_pymc:
        raise NotImplementedError(
            "The evidence is not available for your own experts, under Gate or attach_gate. "
            "Compare models with az.loo."
        )
    if settings.method == "conditionals":
        check_closed_forms(arrays)
    elif not arrays.is_differentiable:
        raise ValueError(
            "The default method needs experts with gradients. Use method='conditionals'."
        )
    else:
        advice = (
            "Use fewer classes, covariates or responses, or method='conditionals' for many "
            "responses."
        )
        if terms := arrays.gate.random_terms:
            advice = (
                f"The gate's {terms[0].text} has {arrays.layout.n_trailing:,} of them. Compare "
                "numbers of classes without that term, or with az.loo."
            )
        limits.check_count(
            arrays.size, limits.MOST_EVIDENCE_PARAMETERS, "parameters to integrate", advice
        )


def _baseline_shares(
    arrays: Mixture, draws: Draws, regions: Sequence[RegionEvidence]
) -> dict[Hashable, Floats]:
    """Return, for each class of the draws, the share of each region in which it is the baseline.

    A model with no baseline has the one key None.
    """
    baseline = arrays.gate.baseline
    if baseline is None:
        return {None: np.ones(len(regions))}
    if arrays.gate.n_pinned:
        return {draws.classes[baseline]: np.ones(len(regions))}
    # A region's states have their own labels, so they are matched to the classes of the draws.
    features = draws.x[:, arrays.identity_index]
    spread = features.std(axis=0) + overall_spread(features) / len(features)
    pivot = Pivot(features.mean(axis=0), spread)
    shares = []
    for evidence in regions:
        orders, _ = pivot.match_all(experts_of(arrays, evidence.region.states))
        shares.append((orders == baseline).mean(axis=0))
    return dict(zip(draws.classes, np.transpose(shares), strict=True))


def _parts_by_baseline(
    arrays: Mixture, draws: Draws, regions: Sequence[RegionEvidence]
) -> pd.DataFrame:
    """Return ``Evidence.parts``: for each class, the evidence with that class as the baseline."""
    value = np.array([evidence.estimate.value for evidence in regions])
    error = np.array([evidence.estimate.error for evidence in regions])
    overlap = np.array([evidence.estimate.overlap for evidence in regions])
    steps = np.array([evidence.n_steps for evidence in regions])
    rows = {}
    for name, share in _baseline_shares(arrays, draws, regions).items():
        has_share = share > 0
        # The log of a share of zero is kept finite, and lower than any estimate.
        log_parts = value + np.log(share, out=np.full(len(share), 2 * NOTHING), where=has_share)
        weight = np.where(has_share, softmax(log_parts), 0.0)
        rows[name] = {
            "log_evidence": logsumexp(log_parts) + log_copies(arrays),
            "mcse": np.linalg.norm(weight * error.clip(max=1e6)),
            "overlap": weight @ (share * overlap),
            "steps": steps[has_share].max(initial=0),
        }
    parts = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="component"))
    log_evidence = parts["log_evidence"].to_numpy()
    return parts.assign(
        log_evidence=np.where(log_evidence > NOTHING, log_evidence, -np.inf),
        probability=softmax(log_evidence),
    )


def estimate(
    bound: BoundModel,
    draws: Draws,
    settings: Settings,
    rng: np.random.Generator,
    is_rough: bool = False,
) -> Evidence:
    """Estimate the evidence from a fit's draws. With ``is_rough``, spend only the least effort."""
    check_estimable(bound, settings)
    if TWO_STEP in draws.groups["posterior"].attrs:
        raise ValueError(
            "Draws made with two_step=True are from no model's posterior, and have no evidence. "
            "Use select_classes(two_step=True), which compares the models with no gate."
        )
    arrays = bound.arrays
    evidence_of = partial(RegionEvidence, method=settings.method, max_steps=settings.max_steps)
    with one_blas_thread():
        exploration = Exploration(arrays, draws, rng)
        regions, errors = explore_and_settle(
            exploration, evidence_of, settings.target_mcse, is_rough, rng
        )
        reasons = list(_reasons(bound, draws, errors))
    parts = _parts_by_baseline(arrays, draws, regions)
    one_sided = [(each.estimate.importance, each.estimate.reciprocal) for each in regions]
    importance, reciprocal = (logsumexp(one_sided, axis=0) + log_copies(arrays)).tolist()
    baseline_probability = parts["probability"]
    if arrays.gate.baseline is None:
        baseline_probability = baseline_probability.iloc[:0]
    return Evidence(
        log_evidence=float(logsumexp(parts["log_evidence"])),
        mcse=errors.total,
        reliable=not reasons,
        reason=" ".join(reasons),
        importance_sampling=importance,
        reciprocal=reciprocal,
        baseline_probability=baseline_probability,
        parts=parts,
    )


def _reasons(bound: BoundModel, draws: Draws, errors: Errors) -> Iterator[str]:
    """Yield each reason not to trust the estimate."""
    if note := degeneracy(bound, draws):
        yield note
    if errors.unexplored > _LARGEST_ERROR:
        yield (
            "Each search found new places for a class that is hardly needed, so the evidence may "
            "be higher. Try fewer classes."
        )
    elif errors.no_overlap > 0.2:
        yield (
            "The posterior and its approximation do not overlap, so the error may be far "
            "larger than stated. Try the default method with a larger max_steps, or a firmer "
            "prior."
        )
    elif not errors.total <= _LARGEST_ERROR:
        yield f"Its standard error is {errors.total:.2f}. Try more draws, or a larger max_steps."
    if draws.groups["posterior"].sizes["draw"] < 50:
        yield "The chains have too few draws to show that they converged."
    elif note := disagreement(bound.arrays, draws):
        yield note


def disagreement(arrays: Mixture, draws: Draws) -> str:
    """Return a sentence on how the chains disagree, or an empty text if they do not."""
    n_chains = draws.groups["posterior"].sizes["chain"]
    by_chain = draws.x.reshape(n_chains, -1, arrays.size)
    # The likelihood needs no relabelling, so surplus classes do not upset this check.
    thinned = by_chain[:, :: math.ceil(by_chain.shape[1] / 250)]
    log_likelihood = np.array([[arrays.classify(x)[0] for x in chain] for chain in thinned])
    if np.ptp(log_likelihood) == 0:
        return ""
    ratio = float(rhat(log_likelihood[..., None])[0])
    if not ratio > 1.1:
        return ""
    return (
        f"The chains disagree: the log likelihood's R-hat is {ratio:.2f}. Try more tuning and "
        "draws."
    )
