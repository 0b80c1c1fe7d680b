"""The number of classes that ``select_classes`` chooses when nothing is set."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pymc_moe as moe
from benchmarks.problems import dependent_sample
from studies.dependence import COVARIATES, ITEMS

TRUE_COUNTS = {"overlapping": 4, "high_sparsity": 4, "items": 3}


def default_choice(scenario: str, seed: int) -> dict[str, Any]:
    """Choose among two to six classes, on 300 rows."""
    experts: Any
    if scenario == "items":
        data, experts, gate = dependent_sample("", 300, seed), moe.Bernoulli(ITEMS), COVARIATES
    else:
        data = moe.datasets.simulate_mixture(scenario, 300, seed)
        experts, gate = moe.Gaussian(["y1", "y2"]), data.attrs["gate"]
    running = {"executor": ThreadPoolExecutor(1), "progressbar": False}
    found = moe.select_classes(data, experts, gate, range(2, 7), random_seed=seed, **running)
    return {"best": found.best, "whole": found.table.index[~found.table["brief"]].tolist()}
