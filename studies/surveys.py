"""Simulated surveys with latent classes: complex designs, and covariates with gaps."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

import pymc_moe as moe

ITEMS = [f"item{j}" for j in range(6)]
PROFILES = np.array([[0.15] * 6, [0.85] * 6, [0.85] * 3 + [0.15] * 3])
# Log odds against the first class. The covariates named "area" belong to clusters.
GATE = pd.DataFrame(
    {
        "Intercept": [0, -0.6, -1.1],
        "person0": [0, 0.8, -0.5],
        "person1": [0, -0.3, 0.3],
        **{f"person{p}": [0, 0, 0] for p in range(2, 7)},
        "area0": [0, 0.5, -0.5],
        **{f"area{p}": [0, 0, 0] for p in range(1, 3)},
    }
)
COVARIATES = list(GATE.columns[1:])
DESIGNS = {
    "design": moe.Survey("weight", "stratum", "cluster"),
    "weights_only": moe.Survey("weight"),
}
RUN = {"tune": 150, "chains": 1, "cores": 1, "progressbar": False}


def clustered_sample(n_clusters: int, seed: int, n_rows: int = 2400) -> pd.DataFrame:
    """Return about so many rows, with two clusters to a stratum.

    Classes and answers are correlated within clusters by a normal copula, which leaves the model
    exactly true of each person. The chance of being sampled depends on the class and on an answer.
    """
    rng, n = np.random.default_rng([n_clusters, seed]), 4 * n_rows
    cluster = rng.integers(n_clusters, size=n)

    def alike(correlation: float, width: int) -> np.ndarray:
        shared, own = rng.standard_normal((n_clusters, width)), rng.standard_normal((n, width))
        return correlation**0.5 * shared[cluster] + (1 - correlation) ** 0.5 * own

    x = np.hstack([np.ones((n, 1)), alike(0.05, 7), alike(1.0, 3)])
    z = (ndtr(alike(0.08, 1)) > softmax(x @ GATE.to_numpy().T, axis=1).cumsum(axis=1)).sum(axis=1)
    y = (ndtr(alike(0.02, 6)) < PROFILES[z]).astype(int)
    chance = np.exp(0.7 * (z == 1) + 0.4 * y[:, 0] + rng.uniform(-0.4, 0.4, n))
    chance *= n_rows / chance.sum()
    frame = pd.DataFrame(np.hstack([x[:, 1:], y]), columns=COVARIATES + ITEMS)
    frame = frame.assign(weight=1 / chance, stratum=cluster // 2, cluster=cluster % 2, z=z)
    return frame[rng.random(n) < chance].reset_index(drop=True)


def _population_shares() -> np.ndarray:
    x = np.random.default_rng(0).standard_normal((1_000_000, 3))
    used = GATE[["person0", "person1", "area0"]].to_numpy()
    return softmax(GATE["Intercept"].to_numpy() + x @ used.T, axis=1).mean(axis=0)


def covers(table: pd.DataFrame, truth: Any) -> pd.Series:
    """Return whether each row's interval holds the truth."""
    return (table["lower"] <= truth) & (truth <= table["upper"])


def design(n_clusters: int, method: str, seed: int) -> dict[str, float]:
    """Fit the true number of classes, and score the intervals and the selection."""
    data = clustered_sample(n_clusters, seed)
    model = moe.build_model(data, moe.Bernoulli(ITEMS), COVARIATES, 3, survey=DESIGNS[method])
    found = moe.summary(model, moe.sample(model, 600, random_seed=seed, **RUN))
    fitted = found.profiles["mean"].to_numpy().reshape(3, -1)
    order = np.abs(fitted[:, None] - PROFILES).sum(axis=2).argmin(axis=1)
    beta = GATE.to_numpy()[order] - GATE.to_numpy()[order[found.reference]]
    truth = np.delete(beta, found.reference, axis=0).ravel()
    names, gate = found.gate.index.get_level_values("covariate"), found.gate
    result = {
        "shares": covers(found.shares, _population_shares()[order]).mean(),
        "items": covers(found.profiles, PROFILES[order].ravel()).mean(),
    }
    for kind in ("person", "area"):
        is_real, own = truth != 0, names.str.startswith(kind)
        result[kind] = covers(gate, truth)[own & is_real].mean()
        result[f"{kind}_power"] = gate["selected"][own & is_real].mean()
        result[f"{kind}_null"] = gate["selected"][own & ~is_real].mean()
    return result


def design_choice(n_clusters: int, method: str, seed: int) -> dict[str, int]:
    """Choose among two to five classes. The criterion rests on modes, so short chains serve."""
    arguments = clustered_sample(n_clusters, seed), moe.Bernoulli(ITEMS), COVARIATES, range(2, 6)
    run = RUN | {"draws": 50, "tune": 0, "random_seed": seed}
    return {"best": moe.select_classes(*arguments, survey=DESIGNS[method], **run).best}


def sample_with_gaps(kind: str, seed: int, n: int = 1500) -> tuple[pd.DataFrame, np.ndarray]:
    """Return two classes with log odds −0.8 + 1.2 a + 0 b + 0.5 c, and each one's mean chance.

    Of ``a``, 30% is missing, depending on an answer and on ``c``. It is normal, lognormal, or a
    factor whose top level has the effect. ``b`` correlates 0.6 with the normal behind it or, for
    "skewed_pair", with the lognormal itself.
    """
    rng = np.random.default_rng([seed, 1])
    latent, noise, c = rng.standard_normal((3, n))
    skewed = (np.exp(0.75 * latent) - np.exp(0.75**2 / 2)) / (
        np.expm1(0.75**2) * np.exp(0.75**2)
    ) ** 0.5
    level = np.digitize(latent, [-0.5, 0.4])
    a = {"normal": latent, "factor": 1.0 * (level == 2)}.get(kind, skewed)
    b = 0.6 * (skewed if kind == "skewed_pair" else latent) + 0.8 * noise
    chance = expit(-0.8 + 1.2 * a + 0.5 * c)
    y = rng.random((n, 6)) < PROFILES[(rng.random(n) < chance).astype(int)]
    column = pd.Series(np.array(["a", "b", "c"])[level] if kind == "factor" else a)
    is_missing = rng.random(n) < expit(-1.75 + 1.5 * y[:, 0] + 0.7 * c)
    frame = pd.DataFrame(y.astype(int), columns=ITEMS)
    return frame.assign(a=column.mask(is_missing), b=b, c=c), chance


def gaps(kind: str, method: str, seed: int) -> dict[str, float]:
    """Fit by imputing or on the complete rows, and score the slope, its neighbour and the share."""
    data, chance = sample_with_gaps(kind, seed)
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "a + b + c", 2, impute=method == "impute")
    found = moe.summary(model, moe.sample(model, 600, random_seed=seed, **RUN))
    high = int(found.profiles["mean"].groupby("component").mean().idxmax())
    sign, gate = (-1 if high == found.reference else 1), found.gate.droplevel("component")
    slope = gate.loc["a[T.c]" if kind == "factor" else "a"]
    return {
        "missing": data["a"].isna().mean(),
        "bias": sign * slope["mean"] - 1.2,
        "covers": float(covers(slope, sign * 1.2)),
        "neighbour": float(gate["selected"]["b"]),
        "share_bias": found.shares["mean"][high] - chance.mean(),
        "share_covers": float(covers(found.shares.loc[high], chance.mean())),
    }
