"""The models that the samplers are compared on."""

import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import pymc as pm

import pymc_moe as moe
from pymc_moe import datasets


def survey_data(n_rows: int | None = None, seed: int = 0) -> pd.DataFrame:
    """Return the simulated survey in the file PYMC_MOE_SURVEY names, or else the built-in one."""
    path = os.environ.get("PYMC_MOE_SURVEY")
    if path and n_rows is None and seed == 0:
        return pd.read_csv(Path(path))
    return datasets.simulate_survey(n_rows or 11_922, seed)


def survey_model(data: pd.DataFrame, **options: Any) -> pm.Model:
    """Return the model of the paper's application."""
    experts = moe.Bernoulli(datasets.SURVEY_ITEMS)
    return moe.build_model(
        data, experts, datasets.SURVEY_GATE, 4, prior=moe.NormalGamma(0.05), **options
    )


def build(name: str) -> pm.Model:
    """Return "separated", "high_sparsity", "survey", "survey-SEED" or "gss-K"."""
    kind, _, number = name.partition("-")
    if kind == "survey":
        return survey_model(survey_data(seed=int(number or 0)))
    if kind == "gss":
        with warnings.catch_warnings(action="ignore", category=moe.DataWarning):
            gate = "age + educ + pid + sex + race"
            return moe.build_model(
                datasets.load_gss(), moe.Bernoulli(datasets.GSS_ITEMS), gate, int(number)
            )
    data = datasets.simulate_mixture(name, random_seed=1)
    return moe.build_model(
        data, moe.Gaussian(["y1", "y2"]), data.attrs["gate"], 4, baseline="smallest"
    )
