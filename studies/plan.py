"""What each study consists of, and where its results are kept."""

import warnings
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.journal import saved
from studies import (
    application,
    bounds,
    default_choice,
    degrees,
    dependence,
    experiments,
    factors,
    likelihoods,
    outcomes,
    panels,
    reviewers,
    surplus,
    surveys,
)

SCENARIOS = ("separated", "overlapping", "high_sparsity", "complex_sparsity")
PAPER_PRIORS = ("normal_gamma", "ssvs", "ridge")
CLASS_COUNTS = range(2, 7)
GAPS = [(kind, "impute") for kind in ("normal", "skewed", "skewed_pair", "factor")]
GAPS += [("normal", "complete_rows")]
DEGREES = ("growth", "trait", "schools")
# The kind, the true K, the effects' skewness, and whether the model is the plain one.
DEGREE_CHOICES = [*product(DEGREES[:2], (1, 2), [0], (False, True))]
DEGREE_CHOICES += [("growth", 1, skew, False) for skew in (0.5, 1)]
NAMES: dict[Any, str] = {
    "normal_gamma": "Normal-gamma",
    "learnt_theta": "Normal-gamma, θ learnt",
    "group": "Group normal-gamma",
    "ssvs": "SSVS",
    "ridge": "Ridge",
    "horseshoe": "Horseshoe",
    "dirichlet_laplace": "Dirichlet-Laplace",
    "separated": "Well separated",
    "overlapping": "Overlapping",
    "high_sparsity": "High sparsity",
    "complex_sparsity": "Complex sparsity",
    "items": "Yes/no items",
    "simulated": "Simulated",
    "gss": "GSS",
    "tempered": "The default",
    "conditionals": "The paper's",
    "design": "The whole design",
    "weights_only": "Weights only",
    "normal": "Normal",
    "skewed": "Skewed",
    "skewed_pair": "Skewed, neighbour too",
    "factor": "Factor",
    "impute": "`impute=True`",
    "complete_rows": "Complete rows",
    "class_only": "The class alone",
    "gate_covariate": "Also a gate covariate",
    "item_gaps": "That, with 20% of answers missing",
    "clustered": "That, in a weighted sample of 30 clusters",
    "score": "Continuous",
    "rare": "3% of people",
    "common": "55% of people",
    "event": "Yes/no",
    "overdispersed": "Overdispersed counts",
    "heavy_tailed": "Heavy tails",
    "ceiling": "A ceiling",
    "pairs": "Log-linear pairs",
    "cause": "A shared normal cause",
    "fitting": "The fitting one",
    "plain": "Poisson or normal",
    "growth": "Growth curves",
    "trait": "A trait",
    "schools": "Schools",
    "profiles": "Four measures",
    "regressions": "Regressions",
}
Results = dict[str, pd.DataFrame]
STUDIES: dict[str, tuple[Any, list[tuple[Any, ...]]]] = {
    "logit": (experiments.logit, list(product((300, 100, 3000), experiments.PRIORS, range(1, 26)))),
    "mixture": (experiments.mixture, list(product(SCENARIOS, PAPER_PRIORS, range(1, 26)))),
    "spread": (
        experiments.spread,
        [
            *product(("separated", "high_sparsity"), ["tempered"], range(1, 21)),
            *product(["separated"], ["conditionals"], range(1, 4)),
        ],
    ),
    "annealing": (
        experiments.annealing,
        list(product(("separated", "high_sparsity"), range(1, 17))),
    ),
    "application": (application.application, list(product(("simulated", "gss"), range(1, 7)))),
    "choice": (
        experiments.choice,
        [
            (s, p, r, k)
            for p, r, s, k in product(PAPER_PRIORS, range(1, 11), SCENARIOS, CLASS_COUNTS)
        ],
    ),
    "default_choice": (
        default_choice.default_choice,
        [(s, r) for r in range(101, 121) for s in default_choice.TRUE_COUNTS],
    ),
    "bounds": (bounds.bounds, [(s, r) for r in range(201, 213) for s in bounds.TRUE_COUNTS]),
    "surplus": (
        surplus.surplus,
        [(s, r, seed) for r, s, seed in product(range(21, 41), surplus.SCENARIOS, range(4))],
    ),
    "design": (surveys.design, list(product((30, 200), surveys.DESIGNS, range(1, 201)))),
    "design_choice": (
        surveys.design_choice,
        list(product((30, 200), surveys.DESIGNS, range(1, 201))),
    ),
    "gaps": (surveys.gaps, [(*setting, r) for setting in GAPS for r in range(1, 201)]),
    "outcomes": (outcomes.outcomes, list(product(outcomes.SCENARIOS, range(1, 201)))),
    "factors": (factors.factors, [(p, r) for r in range(1, 201) for p in factors.PRIORS]),
    "first_level": (factors.first_level, list(product(("rare", "common"), range(1, 201)))),
    "null_factor": (outcomes.null_factor, list(product((8, 30), range(1, 401)))),
    "direct": (dependence.direct, [(n, r) for r in range(1, 101) for n in (2000, 8000)]),
    "sound": (
        dependence.sound,
        [
            (*own, r)
            for r in range(1, 101)
            for own in ((0, 2000), (0, 8000), (30, 2000), (200, 8000))
        ],
    ),
    "dependent_choice": (
        dependence.dependent_choice,
        [(*own, r) for r in range(1, 31) for own in product(("pairs", "cause"), (False, True))],
    ),
    "real_choice": (dependence.real_choice, list(product(("nhanes", "gss"), (False, True)))),
    "degrees": (
        degrees.degrees,
        [(*own, r) for r in range(1, 101) for own in product(DEGREES, (False, True))],
    ),
    "degree_choice": (
        degrees.degree_choice,
        [(*own, r) for r in range(1, 31) for own in DEGREE_CHOICES],
    ),
    "ratio_test": (reviewers.ratio_test, [(r,) for r in range(1, 101)]),
    "two_steps": (reviewers.two_steps, [(r,) for r in range(1, 201)]),
    "survival": (
        reviewers.survival,
        [(s, r) for r in range(1, 101) for s in ("simple", "clustered")],
    ),
    "transitions": (panels.transitions, [(r,) for r in range(1, 101)]),
    "transition_choice": (panels.transition_choice, [(r,) for r in range(1, 31)]),
    "likelihoods": (
        likelihoods.likelihoods,
        [
            (population, r, kind)
            for r, population in product(range(1, 21), likelihoods.LIKELIHOODS)
            for kind in ("fitting", "plain")
        ],
    ),
}


def results_file(folder: Path, study: str) -> Path:
    """Return the file that holds a study's results."""
    return folder / f"{study}.jsonl"


def collect(folder: Path) -> Results:
    """Return each study that has results as a frame, indexed by settings in the plan's order."""
    results = {}
    for study, (_, plan) in STUDIES.items():
        done = saved(results_file(folder, study))
        if keys := [key for key in plan if key in done]:
            results[study] = pd.DataFrame(map(done.get, keys), pd.MultiIndex.from_tuples(keys))
    return results


def run(study: str, settings: tuple[Any, ...]) -> dict[str, Any]:
    """Run one replication."""
    with warnings.catch_warnings(action="ignore"):
        # A rival that failed would otherwise count as beaten.
        warnings.filterwarnings("error", "(?s).* failed with ")
        result = STUDIES[study][0](*settings)
    return {
        name: round(value, 4) if isinstance(value, float) else value
        for name, value in result.items()
    }
