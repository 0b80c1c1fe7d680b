"""The paper's figures, redrawn from the studies' results."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pymc_moe as moe
from pymc_moe.output.plots import style
from studies.application import PRIOR, survey
from studies.plan import CLASS_COUNTS, NAMES, PAPER_PRIORS, SCENARIOS, Results
from studies.tables import log_bayes_factors


def estimates(runs: pd.DataFrame) -> Figure:
    """Posterior means ± 1.96 sd against the true values, both averaged over the replications."""
    truth = np.array(moe.datasets.simulate_logit(1).attrs["beta"])
    figure, grid = plt.subplots(3, 3, figsize=(9, 8), sharey="row", layout="constrained")
    for (row, column), ax in np.ndenumerate(grid):
        n_rows, prior = (3000, 300, 100)[row], PAPER_PRIORS[column]
        own = runs.loc[n_rows, prior]
        mean, sd = (np.mean(own[name].tolist(), axis=0) for name in ("means", "sds"))
        style.axes(ax).axline((0, 0), slope=1, color=style.GREY, linestyle="--")
        ax.errorbar(truth[truth != 0], mean, 1.96 * sd, fmt="o", ms=3, color=style.colour(0))
        ax.vlines(0, *np.array([-1.96, 1.96]) * own["zero_sd"].mean(), color=style.colour(1), lw=3)
        ax.set_title(f"{NAMES[prior]}, N = {n_rows:,}", fontsize=10)
    figure.supxlabel("true coefficient (orange: the mean width of the true zeros' intervals)")
    figure.supylabel("posterior mean ± 1.96 sd")
    return figure


def examples() -> Figure:
    """One simulated data set with separated classes, and one with overlapping ones."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    for ax, scenario in zip(axes, SCENARIOS, strict=False):
        for k, own in moe.datasets.simulate_mixture(scenario, 300, 1).groupby("label"):
            ax.scatter(own["y1"], own["y2"], 12, style.colour(k), marker=style.marker(k))
        style.axes(ax).set(title=f"{NAMES[scenario]} (simulated)", xlabel="y1", ylabel="y2")
    return figure


def bayes_factors(runs: pd.DataFrame) -> Figure:
    """The average log Bayes factor against K = 4, with its simulation error."""
    factors = log_bayes_factors(runs).groupby(level=[0, 1])
    figure, axes = plt.subplots(1, 4, figsize=(11, 3.6), sharey=True, layout="constrained")
    for (scenario, prior), own in factors:
        ax, k = axes[SCENARIOS.index(scenario)], PAPER_PRIORS.index(prior)
        look = {"color": style.colour(k), "marker": style.marker(k), "label": NAMES[prior]}
        ax.errorbar(own.columns, own.mean(), 2 * own.sem(), **look)
    for ax, scenario in zip(axes, SCENARIOS, strict=True):
        style.axes(ax).axhline(0, color=style.GREY, linestyle="--")
        ax.set(title=NAMES[scenario], xlabel="number of classes", xticks=CLASS_COUNTS)
    axes[0].set_ylabel("log Bayes factor against K = 4")
    axes[0].legend(frameon=False)
    return figure


def application(name: str) -> Figure:
    """The profiles and the gate of a survey's fit with four classes."""
    model = moe.build_model(*survey(name), 4, prior=PRIOR)
    idata = moe.sample(model, 500, tune=200, chains=2, random_seed=1, progressbar=False)
    size = (12, max(4.5, 0.22 * len(model.coords["covariate"])))
    figure, (left, right) = plt.subplots(1, 2, figsize=size, layout="constrained")
    moe.plot_profiles(model, idata, ax=left)
    moe.plot_gate(model, idata, ax=right)
    return figure


def draw(results: Results, folder: Path) -> None:
    """Draw the figures of these studies into ``folder``."""
    figures = {}
    if "logit" in results:
        figures["estimates"] = estimates(results["logit"])
    if "mixture" in results:
        figures["examples"] = examples()
    if "choice" in results:
        figures["bayes-factors"] = bayes_factors(results["choice"])
    if "application" in results:
        figures |= {f"survey-{name}": application(name) for name in ("simulated", "gss")}
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=90)
