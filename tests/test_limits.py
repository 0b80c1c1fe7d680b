import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe import limits
from pymc_moe.fitting.memory import check_memory
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, fitted, survey


def test_too_many_classes_columns_or_individuals_are_refused_with_the_count():
    data, experts = survey(1000), moe.Bernoulli(ITEMS)
    with pytest.raises(ValueError, match=r"51 classes, and the limit is 50\. Use a smaller"):
        moe.build_model(data, experts, "x", 51)
    with pytest.raises(ValueError, match="51 classes"):
        moe.select_classes(data, experts, "x", [2, 51])
    with pytest.raises(ValueError, match="1,000,000,000 individuals"):
        moe.build_model(data.assign(n=10**6), experts, "x", 2, weights="n")
    codes = np.random.default_rng(0).integers(100, size=(1000, 2))
    data = data.join(pd.DataFrame(codes, columns=["g", "h"]).astype("category"))
    with pytest.raises(ValueError, match="the limit is 5,000"):
        moe.build_model(data, experts, "g * h", 2)


def test_too_many_covariates_are_refused_before_any_column_is_read():
    absent = [f"absent{p}" for p in range(5000)]
    with pytest.raises(ValueError, match="5,001 model columns, and the limit is 5,000"):
        moe.build_model(survey(100), moe.Bernoulli(ITEMS), absent, 2)


def test_memory_is_estimated_before_it_is_used(monkeypatch):
    _, model, idata = fitted()
    with pytest.raises(ValueError, match=r"GB of memory.*Keep fewer draws"):
        moe.sample(model, 10**10)
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", "0.001")
    for function in (moe.compute_log_likelihood, moe.posterior_predictive):
        with pytest.raises(ValueError, match=r"the limit is 0\.001 GB\. Thin the draws"):
            function(model, idata)


def test_a_containers_limit_counts_unless_overridden(monkeypatch, tmp_path):
    for name, text in {"unlimited": "max\n", "huge": f"{2**63 - 4096}\n"}.items():
        (tmp_path / name).write_text(text)
    paths = [tmp_path / name for name in ("unlimited", "huge", "own")]
    monkeypatch.delenv("PYMC_MOE_MEMORY_GB", raising=False)
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", paths)
    assert 0.5 < limits.memory_limit() < 1e6
    paths[2].write_text("500000000\n")
    with pytest.raises(ValueError, match=r"the limit is 0\.5 GB"):
        moe.sample(fitted()[1], 10**6)
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", "3")
    assert limits.memory_limit() == 3


def test_memory_is_summed_over_parallel_chains(monkeypatch):
    model = moe.build_model(survey(20_000), moe.Bernoulli(ITEMS), "x + w", 2)
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", "0.015")
    check_memory([bound_model_of(model)], 40, 1)
    with pytest.raises(ValueError, match=r"in 4 processes.*fewer cores"):
        moe.sample(model, 10, cores=4)


def test_completions_are_refused_before_their_memory_is_taken(monkeypatch):
    data = survey(2000).assign(town=[None if k % 5 == 0 else f"t{k % 151}" for k in range(2000)])
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", "0.05")
    tracemalloc.start()
    with pytest.raises(ValueError, match="The completed rows would need"):
        moe.build_model(data, moe.Bernoulli(ITEMS), "x + town", 2, impute=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7
