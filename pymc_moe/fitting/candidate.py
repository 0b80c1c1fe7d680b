"""Fit and score one number of classes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_moe.evidence import criteria
from pymc_moe.evidence.estimate import Settings, estimate
from pymc_moe.fitting.sample import sample
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.graph import express
from pymc_moe.results.diagnostics import diagnose
from pymc_moe.results.draws import Draws
from pymc_moe.validation import check_whole


@dataclass(frozen=True)
class Recipe:
    """How every number of classes is fitted."""

    draws: int
    tune: int
    chains: int
    entropy: int
    evidence: Settings

    def __post_init__(self) -> None:
        check_whole(50, draws=self.draws)
        check_whole(0, tune=self.tune)
        check_whole(1, chains=self.chains)


class Candidate(NamedTuple):
    """A fit's groups of inference data, and its row of the table."""

    groups: dict[str, xr.Dataset]
    row: dict[str, Any]


def fit_candidate(bound: BoundModel, recipe: Recipe) -> Candidate:
    """Fit a model in this process. Its seed depends on K, and not on which others are fitted."""
    arrays = bound.arrays
    rng = np.random.default_rng([recipe.entropy, arrays.n_classes])
    idata = sample(
        express(bound),
        recipe.draws,
        tune=recipe.tune,
        chains=recipe.chains,
        cores=1,
        random_seed=rng,
        progressbar=False,
        compute_convergence_checks=False,
    )
    draws = Draws.read(bound, idata)
    evidence, checks = estimate(bound, draws, recipe.evidence, rng), diagnose(bound, draws)
    with one_blas_thread():
        loo, loo_error = criteria.leave_one_out(arrays, draws.thinned(1000))
        log_likelihood = criteria.maximum_log_likelihood(arrays, draws.thinned(100))
    row = {
        "log_evidence": evidence.log_evidence,
        "mcse": evidence.mcse,
        "reliable": evidence.reliable,
        "loo": loo,
        "loo_se": loo_error,
        "log_likelihood": log_likelihood,
        "bic": criteria.bic(arrays, log_likelihood),
        "entropy": checks.entropy,
        "non_permutation_rate": checks.non_permutation_rate,
        "smallest_share": float(draws.groups["posterior"]["share"].mean(("chain", "draw")).min()),
        "note": evidence.reason,
    }
    return Candidate(draws.groups, row)
