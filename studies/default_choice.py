"""The number of classes that ``select_classes`` chooses when nothing is set."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

import pymc_moe as moe
from benchmarks.journal import commit
from benchmarks.problems import dependent_sample
from studies.dependence import COVARIATES, ITEMS

TRUE_COUNTS = {"overlapping": 4, "high_sparsity": 4, "items": 3}


def problem(scenario: str, seed: int) -> tuple[pd.DataFrame, Any, Any]:
    """Return 300 simulated rows, their experts and their gate."""
    if scenario == "items":
        return dependent_sample("", 300, seed), moe.Bernoulli(ITEMS), COVARIATES
    data = moe.datasets.simulate_mixture(scenario, 300, seed)
    return data, moe.Gaussian(["y1", "y2"]), data.attrs["gate"]


def default_choice(scenario: str, seed: int) -> dict[str, Any]:
    """Choose among two to six classes, and return which of them had a whole run."""
    running: dict[str, Any] = {"executor": ThreadPoolExecutor(1), "progressbar": False}
    choice = moe.select_classes(*problem(scenario, seed), range(2, 7), random_seed=seed, **running)
    brief = choice.table.get("brief", {})
    whole = [key for key in choice.fits.sampled if not brief.get(key)]
    return {"best": choice.best, "whole": whole, "commit": commit()}
