"""The default choice's upper bounds for surplus classes, against the evidence from a whole run."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import pymc_moe as moe
from benchmarks.journal import commit
from studies import default_choice

# The true number of classes. The study is of one and two more.
TRUE_COUNTS = {"profiles": 2, "regressions": 2, "items": 3, "overlapping": 4, "high_sparsity": 4}


def _problem(scenario: str, seed: int) -> tuple[pd.DataFrame, Any, Any]:
    """Return simulated data, their experts and their gate."""
    if scenario in default_choice.TRUE_COUNTS:
        return default_choice.problem(scenario, seed)
    rng = np.random.default_rng([34, seed])
    x, w = rng.standard_normal((2, 200))
    is_second = rng.logistic(size=200) < x - 0.5
    if scenario == "regressions":
        y = np.where(is_second, 3.0 - w, w) + rng.standard_normal(200)
        return pd.DataFrame({"y": y, "w": w, "x": x}), moe.Regression("y ~ w"), "x"
    # Four correlated measures, which the second class has higher and more spread out.
    noise = rng.standard_normal((200, 4)) + rng.standard_normal((200, 1))
    measures = np.where(is_second[:, None], [4.0, 0.0, 3.0, -2.0] + 1.5 * noise, noise)
    return pd.DataFrame(measures, columns=list("abcd")), moe.Gaussian(list("abcd")), "1"


def bounds(scenario: str, seed: int) -> dict[str, Any]:
    """Return what the default table shows for the two surplus models, and their evidence."""
    data, experts, gate = _problem(scenario, seed)
    truth = TRUE_COUNTS[scenario]
    surplus = [truth + 1, truth + 2]
    running: dict[str, Any] = {"executor": ThreadPoolExecutor(1), "progressbar": False}
    choice = moe.select_classes(
        data, experts, gate, range(1, truth + 3), random_seed=seed, **running
    )
    # Another seed, so that this search shares no luck with the bounds'.
    exact = moe.select_classes(
        data, experts, gate, surplus, draws=500, max_steps=50, random_seed=1000 + seed, **running
    ).table
    return {
        "best": choice.best,
        "shown": choice.table["log_evidence"][surplus].round(2).tolist(),
        "is_bound": (choice.bounds[surplus] == "upper").tolist(),
        "is_sampled": [k in choice.fits.sampled for k in surplus],
        "exact": exact["log_evidence"].round(2).tolist(),
        "mcse": exact["mcse"].round(2).tolist(),
        "commit": commit(),
    }
