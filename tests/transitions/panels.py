"""Simulated panels."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_moe as moe
from tests.examples import ITEMS, PRIORS, build_quietly


def panel(n=300, n_waves=4, seed=0, trait=0.0):
    """Two classes. ``x`` moves the first, and ``w``, which changes, moves people out of class 0."""
    rng, rows = np.random.default_rng(seed), []
    x, u = rng.standard_normal((2, n))
    z = 1 * (rng.logistic(x - 0.8) > 0)
    for t in range(n_waves):
        w = rng.standard_normal(n)
        z = z ^ (rng.logistic(np.where(z, -1.0, 1.2 * w - 1.5)) > 0) if t else z
        y = rng.logistic(3.4 * z[:, None] - 1.7 + trait * u[:, None], size=(n, 6)) > 0
        own = {
            "id": np.arange(n),
            "wave": 2001 + 2 * t,
            "x": x,
            "w": w,
            "z": z,
            "u": rng.normal(2 * z),
        }
        rows.append(pd.DataFrame(y * 1.0, columns=ITEMS).assign(**own))
    data = pd.concat(rows, ignore_index=True)
    design = {"weight": 1 + data["id"] % 3, "stratum": data["id"] % 15, "psu": data["id"] // 15 % 2}
    return data.assign(**design, kind=np.array(["p", "q", "r"])[data["id"] % 3])


def ragged(n=5):
    """With a late joiner, a missed wave, a drop-out and missing items, in no order."""
    data = panel(n, 3).drop([0, n + 1, 2 * n + 2]).sample(frac=1, random_state=0)
    return data.assign(
        a=data["a"].mask(data.index % 4 == 0),
        n=data["z"] * 2 + data["id"] % 2,
        school=data["id"] % 3,
    )


YES_NO = moe.Bernoulli(ITEMS[:2])
KINDS = {
    "plain": {},
    "one_matrix": {"transitions": None, "n_classes": 2, "baseline": None},
    "by_term": {"transitions": "w + kind", "prior": PRIORS["group"]},
    "ssvs": {"transitions": "w + C(wave)", "prior": PRIORS["ssvs"]},
    "mixed": {
        "experts": [YES_NO, moe.Poisson(["n"]), moe.LinearRegression("u ~ w")],
        "n_classes": 2,
    },
    "trait": {"trait": True, "nodes": 31, "n_classes": 2},
    "groups": {"gate": "x + (1 | school)"},
    "drift": {"direct": "C(wave)", "pairs": [("a", "b")], "n_classes": 2},
}


def small(kind, data=None, **options):
    defaults = {"experts": YES_NO, "gate": "x", "n_classes": 3, "transitions": "w"}
    defaults |= {"unit": "id", "time": "wave", "prior": PRIORS["normal_gamma"]}
    return build_quietly(ragged() if data is None else data, **defaults | KINDS[kind] | options)


def imputed(**options):
    data = ragged(8)
    data["x"], data["kind"] = data["x"].mask(data["id"] == 3), data["kind"].mask(data["id"] < 2)
    return small("plain", data, transitions="w + x + kind", impute=True, n_classes=2, **options)


TRUE_LEAVING = expit([-1.5, -1.0])
