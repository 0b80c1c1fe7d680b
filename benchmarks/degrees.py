"""How the cost of a growth mixture, a panel and groups in the gate grows with the data."""

import time
from typing import Any

import numpy as np

import pymc_moe as moe
from benchmarks.costs import timed, warm
from benchmarks.memory import peak_gb
from benchmarks.problems import dependent_sample, growth_model, panel_model


def fit(kind: str, *size: int) -> dict[str, Any]:
    """Build a model of this size and run one chain of 1,000 draws, beyond what a tiny fit needs."""
    build: Any = {"growth": growth_model, "panel": panel_model}[kind]
    options: dict[str, Any] = {"chains": 1, "random_seed": 1, "progressbar": False}
    moe.sample(build(100), 10, tune=10, **options)
    began, least = time.perf_counter(), peak_gb()
    idata = moe.sample(model := build(*size), 1000, **options)
    seconds, extra = time.perf_counter() - began, peak_gb() - least
    return {"seconds": seconds, "extra_gb": extra, "ess": moe.summary(model, idata).diagnostics.ess}


def sweeps() -> dict[str, Any]:
    """A sweep on 5,000 people with 50 visits or 5, and on 20,000 in 5,000 groups or 50."""
    data, items = dependent_sample("", 20_000, 1), moe.Bernoulli([f"y{j}" for j in range(8)])
    models = [growth_model(5000, n_visits) for n_visits in (5, 50)]
    for n_groups in (50, 5000):
        data["school"] = np.arange(len(data)) % n_groups
        models.append(moe.build_model(data, items, "age + urban + (1 | school)", 3))
    calls = (
        lambda own=own: [own() for _ in range(20)] for *_, own in (warm(m, True) for m in models)
    )
    few_visits, many_visits, few_groups, many_groups = timed(*calls, repeats=15)
    return {
        "visits_ms": 50 * few_visits,
        "visits_ratio": many_visits / few_visits,
        "groups_ms": 50 * few_groups,
        "groups_ratio": many_groups / few_groups,
    }
