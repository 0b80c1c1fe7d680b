"""The studies' results as Markdown tables, beside those that Zens (2019) published."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_moe.datasets import simulate_logit
from studies.default_choice import TRUE_COUNTS
from studies.plan import CLASS_COUNTS, NAMES, PAPER_PRIORS, SCENARIOS, Results

ERRORS = ["zeros", "non_zeros", "overall", "probabilities"]
# RMSE × 100, from the paper's appendix.
FIRST_STUDY = {
    (3000, "ridge"): (6.16, 8.83, 6.69, 3.60),
    (3000, "ssvs"): (3.94, 8.35, 4.94, 2.94),
    (3000, "normal_gamma"): (2.16, 8.35, 3.92, 2.29),
    (300, "ridge"): (29.19, 63.39, 37.31, 12.94),
    (300, "ssvs"): (9.62, 26.55, 13.94, 7.99),
    (300, "normal_gamma"): (7.51, 30.57, 14.19, 7.55),
    (100, "ridge"): (119.16, 286.90, 159.50, 23.29),
    (100, "ssvs"): (18.90, 41.97, 24.39, 13.46),
    (100, "normal_gamma"): (16.20, 60.93, 28.87, 12.96),
}
# RMSE relative to the normal-gamma prior's, then the misclassification rate.
SECOND_STUDY = {
    ("separated", "ridge"): (2.09, 1.41, 1.68, 1.17, 0.02),
    ("separated", "ssvs"): (1.09, 1.03, 1.05, 1.06, 0.01),
    ("separated", "normal_gamma"): (1, 1, 1, 1, 0.01),
    ("overlapping", "ridge"): (3.05, 2.22, 2.52, 1.37, 0.07),
    ("overlapping", "ssvs"): (1.25, 1.09, 1.14, 1.15, 0.03),
    ("overlapping", "normal_gamma"): (1, 1, 1, 1, 0.03),
    ("high_sparsity", "ridge"): (9.10, 5.94, 7.68, 1.27, 0.06),
    ("high_sparsity", "ssvs"): (1.41, 1.11, 1.26, 1.03, 0.01),
    ("high_sparsity", "normal_gamma"): (1, 1, 1, 1, 0.01),
    ("complex_sparsity", "ridge"): (1.92, 1.86, 1.89, 1.17, 0.02),
    ("complex_sparsity", "ssvs"): (1.02, 1.17, 1.08, 1.04, 0.01),
    ("complex_sparsity", "normal_gamma"): (1, 1, 1, 1, 0.01),
}
_HEADINGS = ["Zeros", "Non-zeros", "Overall", "Probabilities"]


def _markdown(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    text = "\n".join("| " + " | ".join(str(NAMES.get(c, c)) for c in line) + " |" for line in lines)
    return re.sub(r"-(?=\d)", "−", text)


def first_study(runs: pd.DataFrame) -> str:
    """Each RMSE × 100 with its simulation error, and the paper's in brackets.

    The runs score the free coefficients. Here the baseline's exact zeros count too, as the paper's
    figures imply.
    """
    is_zero, rows = np.array(simulate_logit(1).attrs["beta"]) == 0, []
    free = [is_zero[:-1].sum() / is_zero.sum(), 1, is_zero[:-1].size / is_zero.size, 1]
    for key, own in (runs[ERRORS] * np.sqrt(free)).groupby(level=[0, 1], sort=False):
        published = [f" ({value:.1f})" for value in FIRST_STUDY.get(key, ())] or [""] * 4
        cells = zip(100 * own.mean(), 100 * own.sem(), published, strict=True)
        rows.append([*key, *(f"{mean:.1f} ± {error:.1f}{paper}" for mean, error, paper in cells)])
    return _markdown(["N", "Prior", *_HEADINGS], sorted(rows, key=lambda row: -row[0]))


def second_study(runs: pd.DataFrame) -> str:
    """RMSEs relative to the normal-gamma prior's, and misclassification."""
    rows, groups = [], runs.groupby(level=[0, 1], sort=False)
    means, errors = groups.mean(), groups.sem()
    for key, own in means.iterrows():
        *published, missed = SECOND_STUDY[key]
        ratios = own[ERRORS] / means[ERRORS].reindex([(key[0], "normal_gamma")]).iloc[0]
        cells = [f"{ours:.2f} ({paper:.2f})" for ours, paper in zip(ratios, published, strict=True)]
        rate = f"{own['misclassified']:.3f} ± {errors['misclassified'][key]:.3f} ({missed:.2f})"
        rows.append([*key, *(["1"] * 4 if key[1] == "normal_gamma" else cells), rate])
    return _markdown(["Scenario", "Prior", *_HEADINGS, "Misclassified"], rows)


def log_bayes_factors(runs: pd.DataFrame) -> pd.DataFrame:
    """Return each finished replication's log Bayes factors against K = 4, with a column for K."""
    evidence = runs["log_evidence"].unstack().reindex(columns=CLASS_COUNTS).dropna()
    return evidence.sub(evidence[4], axis=0)


def choice(runs: pd.DataFrame) -> str:
    """How often each number of classes has the highest evidence, and how often beyond doubt.

    A win is clear if it stands when each flagged rival is given its reciprocal estimate, which
    errs high, and every estimate is moved two standard errors against the winner.
    """
    runs = runs.sort_index()
    low = runs["log_evidence"] - 2 * runs["mcse"]
    high = (runs["log_evidence"] + 2 * runs["mcse"]).clip(runs["reciprocal"].mask(runs["reliable"]))
    winners, rows = log_bayes_factors(runs).idxmax(axis=1), []
    for key in ((s, p) for p in PAPER_PRIORS for s in SCENARIOS if (s, p) in winners.index):
        reliable = runs["reliable"][key].groupby(level=1).mean()
        counts = [(winners[key] == k).sum() for k in CLASS_COUNTS]
        clear = sum(low[*key, r, k] > high[*key, r].drop(k).max() for r, k in winners[key].items())
        rows.append([*key[::-1], *counts, clear, ", ".join(f"{share:.0%}" for share in reliable)])
    wins = [f"K = {k}" for k in CLASS_COUNTS]
    return _markdown(["Prior", "Scenario", *wins, "Clear", "Reliable, for K = 2 to 6"], rows)


def default_choice(runs: pd.DataFrame) -> str:
    """How often each number of classes is chosen, and how often the true one has a whole run."""
    rows = [
        [
            scenario,
            truth := TRUE_COUNTS[scenario],
            *((own["best"] == k).sum() for k in CLASS_COUNTS),
            sum(truth in whole for whole in own["whole"]),
        ]
        for scenario, own in runs.groupby(level=0, sort=False)
    ]
    wins = [f"K = {k}" for k in CLASS_COUNTS]
    return _markdown(["Scenario", "True K", *wins, "The true K had a whole run"], rows)


def bounds(runs: pd.DataFrame) -> str:
    """How often the upper bound of a surplus model is above its evidence, and by how much."""
    models = runs.explode(["shown", "is_bound", "is_sampled", "exact"])
    rows = []
    for scenario, of_scenario in models.groupby(level=0, sort=False):
        bounded = of_scenario[of_scenario["is_bound"].astype(bool)]
        gaps = (bounded["shown"] - bounded["exact"]).astype(float)
        n_sampled = of_scenario["is_sampled"].astype(bool).sum()
        rows.append(
            [
                scenario,
                len(of_scenario),
                len(of_scenario) - n_sampled,
                f"{(gaps > 0).sum()} of {len(gaps)}",
                f"{gaps.median():.1f}",
                f"{gaps.min():.1f}",
            ]
        )
    headings = ["Models", "Never sampled", "Bounds that hold", "Median gap", "Least gap"]
    return _markdown(["Scenario", *headings], rows)


def surplus(runs: pd.DataFrame) -> str:
    """How many evidences are called reliable, and how many of those are near the reference."""
    is_reference, rows = runs.index.get_level_values(2) == 0, []
    truth = runs.loc[is_reference, "log_evidence"].droplevel(2)
    for scenario, own in runs[~is_reference].groupby(level=0, sort=False):
        trusted = own[own["reliable"].astype(bool)]
        gaps = trusted["log_evidence"].droplevel(2)
        gaps = (gaps - truth.reindex(gaps.index)).dropna()
        counts = f"{len(trusted)} of {len(own)}", f"{(gaps.abs() < 1).sum()} of {len(gaps)}"
        figures = trusted["mcse"].median(), gaps.abs().median(), gaps.min(), gaps.max()
        rows.append([scenario, *counts, *(f"{value:.2f}" for value in figures)])
    headings = ["Scenario", "Reliable", "Within one log unit", "Median error", "Median gap"]
    return _markdown([*headings, "Lowest", "Highest"], rows)


def spread(runs: pd.DataFrame) -> str:
    """The evidence of one data set over many seeds."""
    rows = [
        [
            *key,
            len(own),
            f"{own['log_evidence'].mean():,.2f}",
            f"{own['log_evidence'].std():,.3f}",
            f"{own['mcse'].mean():.3g}",
            own["reliable"].sum(),
        ]
        for key, own in runs.groupby(level=[0, 1], sort=False)
    ]
    headings = ["Scenario", "Method", "Seeds", "Mean", "Spread", "Reported error", "Reliable"]
    return _markdown(headings, rows)


def annealing(runs: pd.DataFrame) -> str:
    """The mean of the annealing runs' weights, with its standard error."""
    rows = []
    for scenario, own in runs["log_weight"].groupby(level=0, sort=False):
        estimate = logsumexp(own) - np.log(len(own))
        rows.append([scenario, len(own), f"{estimate:.2f} ± {np.exp(own - estimate).sem():.2f}"])
    return _markdown(["Scenario", "Runs", "Log evidence"], rows)


def application(runs: pd.DataFrame) -> str:
    """Each survey's comparison of numbers of classes, and the summary of its best."""
    rows = [
        [
            *key,
            f"{run.log_evidence:,.1f} ± {run.mcse:.2f}",
            "yes" if run.reliable else "no",
            f"{run.loo:,.1f}",
            f"{run.bic:,.0f}",
            f"{run.smallest_share:.1%}",
        ]
        for key, run in runs.iterrows()
    ]
    headings = ["Survey", "K", "Log evidence", "Reliable", "LOO", "BIC", "Smallest share"]
    best = runs["summary"][runs["log_evidence"].groupby(level=0, sort=False).idxmax()]
    return "\n\n".join([_markdown(headings, rows), *best])


def _rates(runs: pd.DataFrame, first: Sequence[str], columns: dict[str, str]) -> str:
    """Each setting's mean of some columns: a bias with its simulation error, or a rate."""

    def cell(values: pd.Series) -> str:
        if "bias" in values.name:
            return f"{values.mean():.3f} ± {values.sem():.3f}"
        return f"{values.mean():.1%}"

    groups = runs.groupby(level=[0, 1], sort=False)
    rows = [[*key, *(cell(own[name]) for name in columns)] for key, own in groups]
    return _markdown([*first, *columns.values()], rows)


def design(runs: pd.DataFrame) -> str:
    """Coverage, false selection and power under a design."""
    covered = {"shares": "Shares", "items": "Items", "person": "Person's", "area": "Cluster's"}
    kinds = {"person": "person's", "area": "cluster's"}
    null = {f"{kind}_null": f"Null, {words}" for kind, words in kinds.items()}
    power = {f"{kind}_power": f"Power, {words}" for kind, words in kinds.items()}
    return _rates(runs, ["Clusters", "Fit"], covered | null | power)


def design_choice(runs: pd.DataFrame) -> str:
    """How often each number of classes was chosen under a design."""
    names = {f"K = {k}": runs["best"] == k for k in range(2, 6)}
    return _rates(pd.DataFrame(names), ["Clusters", "Fit"], {name: name for name in names})


def gaps(runs: pd.DataFrame) -> str:
    """Bias and coverage where a covariate has gaps."""
    columns = {"bias": "Slope's bias", "covers": "Coverage", "neighbour": "Neighbour selected"}
    columns |= {"share_bias": "Share's bias", "share_covers": "Coverage"}
    return _rates(runs, ["Covariate", "Fit"], columns)


def outcomes(runs: pd.DataFrame) -> str:
    """Our coverage, then each method's largest bias over the classes and root mean square error."""
    rows = []
    for scenario, own in runs.groupby(level=0, sort=False):
        for name in ("score", "event"):
            errors = (own.filter(like=f"{name} {method} ") for method in ("ours", "BCH", "ML"))
            cells = [
                f"{e.mean().abs().max():.3f} ({(e**2).mean(axis=None) ** 0.5:.3f})" for e in errors
            ]
            rows.append([scenario, name, f"{own[f'{name} covers'].mean():.1%}", *cells])
    methods = ["pymc_moe", "StepMix, BCH", "StepMix, ML"]
    return _markdown(["The outcome depends on", "Kind", "Coverage", *methods], rows)


def factors(runs: pd.DataFrame) -> str:
    """How often each rule selects each factor, and its power at a false rate of 5%."""
    rows = []
    for prior, own in runs.groupby(level=0, sort=False):
        for name in ("agreement",) if prior == "group" else ("pair", "dummy", "agreement"):
            null, weak = own[f"null {name}"], own[f"weak {name}"]
            words = {"pair": "Any two levels", "dummy": "Any dummy"}
            rule, usual = (words[name], 0.975) if name in words else ("`agreement`", 0.95)
            rates = null > usual, weak > usual, weak > null.quantile(0.95)
            rows.append([prior, rule, *(f"{chosen.mean():.1%}" for chosen in rates)])
    return _markdown(["Prior", "Rule", "Null selected", "Weak selected", "Weak, at 5%"], rows)


def first_level(runs: pd.DataFrame) -> str:
    """How often each factor is selected, by its reference level."""
    rates = runs.groupby(level=0, sort=False).mean().map("{:.1%}".format)
    heads = ["Reference level", "Gap of 0.8", "Gap of 0.35", "No effect", "Called collinear"]
    return _markdown(heads, rates.reset_index().to_numpy().tolist())


def null_factor(runs: pd.DataFrame) -> str:
    """How often the test of a factor outcome rejects a true null hypothesis, at the 5% level."""
    rates = (runs < 0.05).groupby(level=0).mean().map("{:.1%}".format)
    return _markdown(["Degrees of freedom", *runs], rates.reset_index().to_numpy().tolist())


def likelihoods(runs: pd.DataFrame) -> str:
    """How often one class has more evidence than two, and by how much."""
    rows = [
        [*key, f"{(own > 0).sum()} of {len(own)}", f"{own.median():.1f}"]
        for key, own in runs["margin"].groupby(level=[0, 2], sort=False)
    ]
    return _markdown(
        ["Population", "Likelihood", "One class wins", "Median log Bayes factor"], rows
    )


def direct(runs: pd.DataFrame) -> str:
    """Rates of selection and coverage, before and after refining."""
    names = "null", "found", "power", "real", "whole", "warned"
    rows = [
        [f"{n:,}", fit.title(), *(f"{own[f'{fit}_{name}'].mean():.1%}" for name in names)]
        for n, own in runs.groupby(level=0, sort=False)
        for fit in ("plain", "refined")
    ]
    headings = "Sex selected", "Direct effects found", "Power", "Coverage, real", "Coverage, all"
    return _markdown(["Rows", "Fit", *headings, "Warning"], rows)


def sound(runs: pd.DataFrame) -> str:
    """How often a true model is thought to lack a term."""
    rows = [
        [
            f"{n:,}",
            f"{n_clusters} clusters, and weights" if n_clusters else "None",
            *own.mean().map("{:.0%}".format),
        ]
        for (n_clusters, n), own in runs.groupby(level=[0, 1], sort=False)
    ]
    return _markdown(["Rows", "Design", "Warning", "A term is added", "A term is selected"], rows)


def dependent_choice(runs: pd.DataFrame) -> str:
    """How often each number of classes has the most evidence."""
    rows = [
        [
            kind,
            "Refined" if refine else "Plain",
            *((own["best"] == k).sum() for k in (2, 3, 4)),
            f"{own['margin'].median():.1f}",
        ]
        for (kind, refine), own in runs.groupby(level=[0, 1], sort=False)
    ]
    return _markdown(
        ["Dependence", "Models", "K = 2", "K = 3", "K = 4", "Median lead of K = 3"], rows
    )


def real_choice(runs: pd.DataFrame) -> str:
    """What each comparison chose, and how well that predicts other rows."""
    rows = [
        [
            name.upper(),
            "Refined" if refine else "Plain",
            own.best,
            own.terms,
            f"{own.rows:,}",
            f"{own.score:,.1f}",
        ]
        for (name, refine), own in zip(runs.index, runs.itertuples(), strict=True)
    ]
    return _markdown(["Survey", "Models", "K", "Terms", "Rows held out", "Their log density"], rows)


def degrees(runs: pd.DataFrame) -> str:
    """Coverage, selection and warnings, with the differences of degree and without."""
    columns = {"profiles": "Profiles covered", "gate": "Gate covered", "spreads": "Spreads covered"}
    columns |= {"null": "Null selected", "power": "Power", "warned": "Warning"}
    columns |= {"suggested": "Trait suggested"}
    rows = [
        [
            kind,
            "Plain" if plain else "Right",
            *own[list(columns)].mean().map("{:.0%}".format, na_action="ignore").fillna(""),
        ]
        for (kind, plain), own in runs.groupby(level=[0, 1], sort=False)
    ]
    return _markdown(["Data", "Model", *columns.values()], rows)


def degree_choice(runs: pd.DataFrame) -> str:
    """How often each number of classes has the most evidence."""
    rows = [
        [
            NAMES[kind] + (f", skewness {skew:g}" if skew else ""),
            true,
            "Plain" if plain else "Random effects" if kind == "growth" else "Trait",
            *((own["best"] == k).sum() if k <= true + 1 else "" for k in (1, 2, 3)),
            f"{own['margin'].median():.1f}",
        ]
        for (kind, true, skew, plain), own in runs.groupby(level=[0, 1, 2, 3], sort=False)
    ]
    counts = "K = 1", "K = 2", "K = 3"
    return _markdown(["Data", "True K", "Model", *counts, "Median lead of the true K"], rows)


def ratio_test(runs: pd.DataFrame) -> str:
    """How often a true number of classes is rejected."""
    rates = [f"{(runs['p'] <= level).mean():.0%}" for level in (0.01, 0.05, 0.1, 0.5)]
    return _markdown(["Level", "1%", "5%", "10%", "50%"], [["The true K is rejected", *rates]])


_METHODS = {"ours": "pymc_moe", "assigned": "Each in their likeliest class"}


def two_steps(runs: pd.DataFrame) -> str:
    """The largest bias of the real slopes, their coverage and power, and false selection."""
    rows = []
    for name, words in _METHODS.items():
        errors = runs.filter(like=f"{name} error")
        worst = errors[errors.mean().abs().idxmax()]
        rates = (f"{runs[f'{name} {own}'].mean():.1%}" for own in ("covers", "power", "null"))
        rows.append([words, f"{abs(worst.mean()):.3f} ± {worst.sem():.3f}", *rates])
    return _markdown(["Method", "Largest bias", "Coverage", "Power", "Null selected"], rows)


def survival(runs: pd.DataFrame) -> str:
    """The bias of log hazard ratios away from zero, and coverage."""
    rows = [
        [
            "30 clusters, and weights" if scenario == "clustered" else "Simple",
            words,
            f"{own[f'{name} bias'].mean():.3f} ± {own[f'{name} bias'].sem():.3f}",
            *(f"{own[f'{name} {what}'].mean():.1%}" for what in ("ratios", "curves")),
        ]
        for scenario, own in runs.groupby(level=0, sort=False)
        for name, words in _METHODS.items()
    ]
    return _markdown(["Sample", "Method", "Bias", "Ratios covered", "Curves covered"], rows)


def transitions(runs: pd.DataFrame) -> str:
    """Coverage, selection and bias away from zero, by the kind of a move's coefficient."""
    kinds = {"strong": "Two slopes of ±0.8", "weak": "Two slopes of ±0.5"}
    kinds |= {"null": "116 slopes of zero", "intercept": "Six intercepts"}
    rows = [
        [
            words,
            f"{runs[f'{name} covers'].mean():.1%}",
            f"{runs[f'{name} selected'].mean():.2%}" * (name != "intercept"),
            f"{runs[f'{name} error'].mean():.3f} ± {runs[f'{name} error'].sem():.3f}",
        ]
        for name, words in kinds.items()
    ]
    return _markdown(["Coefficients", "Covered", "Selected", "Bias away from zero"], rows)


def transition_choice(runs: pd.DataFrame) -> str:
    """How often each criterion chose each number of classes."""
    names = {"best": "Chosen by the evidence", "bic": "By BIC", "loo": "By LOO"}
    rows = [[words, *((runs[name] == k).sum() for k in (2, 3, 4))] for name, words in names.items()]
    rows.append(
        ["Its evidence was called reliable", *map(sum, zip(*runs["reliable"], strict=True))]
    )
    return _markdown(["Samples", "K = 2", "K = 3, the truth", "K = 4"], rows)


def tables(results: Results) -> Iterator[str]:
    """Yield a heading and a table for each study that has results."""
    writers: dict[str, Any] = {"logit": first_study, "mixture": second_study}
    named = choice, spread, annealing, application, design, design_choice, gaps, outcomes, factors
    more = (
        default_choice,
        bounds,
        surplus,
        first_level,
        null_factor,
        likelihoods,
        direct,
        sound,
        dependent_choice,
        real_choice,
        degrees,
        degree_choice,
        ratio_test,
        two_steps,
        survival,
        transitions,
        transition_choice,
    )
    writers |= {write.__name__: write for write in (*named, *more)}
    for study, runs in results.items():
        yield f"## {study}: {len(runs):,} runs\n\n{writers[study](runs)}\n"
