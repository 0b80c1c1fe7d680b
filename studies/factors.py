"""Does selecting a factor whole beat selecting its dummies? The data are simulated."""

from typing import Any

import numpy as np
import pandas as pd

import pymc_moe as moe

PRIORS = {"group": moe.GroupNormalGamma(), "normal_gamma": moe.NormalGamma()}
_N_ROWS, _N_LEVELS = 600, 12


def simulate(seed: int) -> pd.DataFrame:
    """Return two classes, a factor "weak" with effects from −0.8 to 0.8, and one with none."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((_N_ROWS, 3)), columns=["x", "v", "w"])
    weak, null = rng.integers(_N_LEVELS, size=(2, _N_ROWS))
    effects = rng.permutation(np.linspace(-0.8, 0.8, _N_LEVELS))
    z = rng.logistic(0.8 * data["x"] - 0.5 + effects[weak]) > 0
    items = rng.random((_N_ROWS, 6)) < np.where(z, 0.85, 0.15)[:, None]
    data = data.assign(weak=pd.Categorical(weak), null=pd.Categorical(null))
    return data.join(pd.DataFrame(items).add_prefix("y"))


def factors(prior: str, seed: int) -> dict[str, Any]:
    """Return, for each factor, its ``agreement``, and how sure its clearest dummy's sign is."""
    items = moe.Bernoulli([f"y{j}" for j in range(6)])
    model = moe.build_model(
        simulate(seed), items, "x + v + w + weak + null", 2, prior=PRIORS[prior]
    )
    options = {"progressbar": False, "compute_convergence_checks": False}
    idata = moe.sample(model, 1000, tune=150, chains=1, random_seed=seed, **options)
    found, result = moe.summary(model, idata), {}
    positive = (idata.posterior["beta"].sum("component") > 0).mean(("chain", "draw")).to_series()
    for name in ("weak", "null"):
        term, own = found.terms.xs(name, level="term").iloc[0], positive.filter(like=name)
        result[f"{name} agreement"] = float(term["agreement"])
        result[f"{name} dummy"] = float(np.maximum(own, 1 - own).max())
    return result
