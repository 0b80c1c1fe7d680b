"""What a distal outcome costs beside the fit that it uses, in processor time."""

import time
from typing import Any

import numpy as np

import pymc_moe as moe
from benchmarks.problems import survey_data, survey_model
from benchmarks.surveys import WHOLE, nhanes_problem


def cost(problem: str) -> dict[str, Any]:
    """Time a default fit, then an outcome of each kind, adjusted for age."""
    if problem == "nhanes":
        data, items, gate = nhanes_problem()
        model = moe.build_model(data, items, gate, 3, **WHOLE)
    else:
        data = survey_data(1000) if problem == "small" else survey_data()
        model = survey_model(data)
    rng, n = np.random.default_rng(1), len(data)
    data = data.assign(continuous=rng.standard_normal(n), binary=rng.random(n) < 0.3)
    data = data.assign(count=rng.poisson(2.0, n), categorical=rng.choice(list("abcd"), n))
    moe.sample(model, 8, tune=8, chains=1, progressbar=False)
    began = time.process_time()
    idata = moe.sample(model, cores=1, random_seed=1, progressbar=False)
    result = {"fit_s": time.process_time() - began}
    for kind in ("continuous", "binary", "count", "categorical"):
        began = time.process_time()
        moe.distal_outcome(model, idata, data, f"{kind} ~ age", kind=kind)
        result[kind] = (time.process_time() - began) / result["fit_s"]
    return result
