"""Tables of posterior means and intervals, and the rule that selects covariates."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.draws import interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.draws import Draws


def describe(values: Floats, index: pd.Index, level: float) -> pd.DataFrame:
    """Return the mean, sd and interval of draws, (S, ...), flattened to ``index``."""
    values = values.reshape(len(values), len(index))
    lower, upper = interval(values, level) if len(index) else ([], [])
    return pd.DataFrame(
        {"mean": values.mean(axis=0), "sd": values.std(axis=0), "lower": lower, "upper": upper},
        index,
    )


def by_component(components: list[Any], names: Any, name: str) -> pd.MultiIndex:
    """Return an index of every component with every one of ``names``, which keep their order."""
    codes = np.indices((len(components), len(names))).reshape(2, -1)
    return pd.MultiIndex([components, list(names)], codes, names=["component", name])


def _inclusion(bound: BoundModel, draws: Draws) -> Floats | None:
    """Return the probability, (K, P), that a contrast with the reference is in the model."""
    arrays = bound.arrays
    included = arrays.prior.included(draws.scales[0].local) if arrays.gate_shrinkage else None
    if included is None:
        return None
    free = np.ones((len(included), arrays.n_classes), dtype=bool)
    if draws.baseline is not None:
        free[np.arange(len(free)), draws.baseline] = False
    full = np.zeros((*free.shape, included.shape[2]))
    full[free] = included.reshape(-1, included.shape[2])
    either = np.maximum(full, full[:, draws.reference, None]).mean(axis=0)
    return np.pad(either, ((0, 0), (int(arrays.has_intercept), 0)), constant_values=np.nan)


def gate_table(bound: BoundModel, draws: Draws, level: float) -> tuple[pd.DataFrame, str]:
    """Return ``Summary.gate``, and the rule by which its covariates are selected."""
    others = np.delete(np.arange(bound.arrays.n_classes), draws.reference)
    beta = draws.of("beta")[:, others]
    index = by_component([bound.components[k] for k in others], bound.design.names, "covariate")
    table = describe(beta, index, level)
    log_odds = {
        "odds_ratio": np.median(beta, axis=0).ravel() if beta.size else [],
        "odds_lower": table["lower"],
        "odds_upper": table["upper"],
    }
    table = table.assign(
        **{name: np.exp(np.minimum(value, 700.0)) for name, value in log_odds.items()}
    )
    if (inclusion := _inclusion(bound, draws)) is not None:
        table["inclusion"] = inclusion[others].ravel()
        selected, rule = table["inclusion"] > 0.5, "Selected: inclusion probability above 0.5."
    else:
        selected = (table["lower"] > 0) | (table["upper"] < 0)
        rule = f"Selected: the {level * 100:g}% interval of the odds ratio does not include 1."
    candidate = bound.design.scaling.factor != 0
    candidate[0] &= not bound.arrays.has_intercept
    return table.assign(selected=selected & np.tile(candidate, len(others))), rule
