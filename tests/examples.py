"""Small simulated data sets and models that many tests share."""

import json
import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.fitting.maxima import find_maxima
from pymc_moe.fitting.scores import maximum_columns
from pymc_moe.own_models.discovery import bound_model_of

ITEMS = ["a", "b", "c", "d", "e", "f"]
PROFILES = np.array([[0.9] * 6, [0.1] * 6, [0.9, 0.9, 0.9, 0.1, 0.1, 0.1]])

# Light tails, so that draws from the prior make usable oracles.
PRIORS = {
    "normal_gamma": moe.NormalGamma(0.1, 2.0, 2.0),
    "lasso": moe.NormalGamma(1.0, 3.0, 2.0),
    "learnt_theta": moe.NormalGamma(0.7, 3.0, 3.0, learn_theta=True),
    "ssvs": moe.SSVS(0.05, 2.0, 0.3),
    "ridge": moe.Ridge(2.0),
    "horseshoe": moe.Horseshoe(0.7),
    "dirichlet_laplace": moe.DirichletLaplace(0.5),
    "group": moe.GroupNormalGamma(0.3, 3.0, 3.0),
}
_GAUSSIAN = {"mean_weight": 0.5, "dof": 5.0, "mean": [1.0, 0.0], "scale": [[3.0, 0.8], [0.8, 2.0]]}
FAMILIES = {
    "bernoulli": moe.Bernoulli(["a", "b", "c"], a=0.7, b=1.3),
    "gaussian": moe.Gaussian(["u", "v"], **_GAUSSIAN),
    "diagonal": moe.Gaussian(["u", "v"], "diagonal", **_GAUSSIAN),
    "shared_diagonal": moe.Gaussian(["u", "v"], "shared_diagonal", **_GAUSSIAN),
    "shared": moe.Gaussian(["u", "v"], "shared", **_GAUSSIAN),
    "categorical": moe.Categorical(["colour", "a"], concentration=0.8),
    "poisson": moe.Poisson(["n", "m"], exposure="time", a=2.0),
    "linear": moe.LinearRegression("u ~ x + w", moe.NormalGamma(0.5, 3.0, 3.0), dof=6.0, scale=8.0),
    "logistic": moe.LogisticRegression("a ~ w", moe.SSVS(0.05, 2.0)),
    "ordinal": moe.Ordinal(["rating", "colour", "a"], {"colour": ["red", "blue", "green"]}),
    "counts": moe.PoissonRegression("n ~ w", moe.NormalGamma(0.5, 6.0, 1.0), exposure="time"),
    "t": moe.Regression("u ~ w", "t", dof=6.0, scale=8.0),
    "censored": moe.Regression("capped ~ w", censored=(-1, 4), dof=6.0, scale=8.0),
    "binomial": moe.Regression("hits ~ w", "binomial", trials="tries", prior=moe.Ridge(1.0)),
    **{
        family: moe.Regression("n ~ w", family, exposure="time", prior=moe.Ridge(0.5))
        for family in (
            "negativebinomial",
            "zero_inflated_poisson",
            "zero_inflated_negativebinomial",
        )
    },
    "mixed": [moe.Bernoulli(["a"]), moe.Poisson(["n"], a=2.0), moe.Bernoulli(["b"], a=2.0)],
}
REGRESSIONS = [name for name, own in FAMILIES.items() if isinstance(own, moe.Regression)]

_ITEMS = [moe.Bernoulli(["a", "b", "d"]), moe.Categorical(["colour"]), moe.Ordinal(["rating", "c"])]
# Arguments of build_model that add terms.
TERMS = {
    "pairs": {"experts": moe.Bernoulli(ITEMS), "pairs": [("a", "b"), ("c", "b"), ("e", "f")]},
    "items": {
        "experts": _ITEMS,
        "pairs": [("a", "colour"), ("rating", "a")],
        "direct": {"colour": "x", "rating": "region", "b": "x + w"},
    },
    "by_class": {
        "experts": FAMILIES["bernoulli"],
        "pairs": [("a", "b")],
        "direct": "x",
        "direct_by_class": {"a": "x", "c": "w"},
    },
    "gaussian": {"experts": FAMILIES["gaussian"], "direct": {"u": "x + w"}},
    "shared": {"experts": FAMILIES["shared"], "direct_by_class": {"v": "x"}},
    "mixed": {
        "experts": [FAMILIES["poisson"], FAMILIES["t"], moe.Bernoulli(["a"])],
        "direct": {"n": "x", "u": "x", "a": "region"},
    },
}


def with_terms(name, data=None, n_classes=3, **options):
    options = (
        {"gate": "x + region", "prior": moe.NormalGamma(0.5, 8.0, 1.0)} | TERMS[name] | options
    )
    return build_quietly(tiny() if data is None else data, n_classes=n_classes, **options)


def survey(n=300, n_classes=2, seed=0, gaps=0.0):
    """Responses of every kind from clear classes. Only x predicts the class."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    logits = np.column_stack([0 * x, 1.5 * x - 0.9, -1.0 * x - 1.6])[:, :n_classes]
    z = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    frame = pd.DataFrame((rng.random((n, 6)) < PROFILES[z]).astype(int), columns=ITEMS)
    time, w = rng.uniform(0.5, 2.0, n), rng.standard_normal(n)
    frame = frame.assign(
        u=rng.normal(np.array([0.0, 4.0, -4.0])[z] + 0.5 * w),
        v=rng.normal(np.array([0.0, -3.0, -3.0])[z]),
        n=rng.poisson(time * np.array([1.0, 6.0, 3.0])[z]),
        m=rng.poisson(time * np.array([5.0, 1.0, 12.0])[z]),
        colour=np.array(["red", "green", "blue"])[
            (z + (rng.random(n) < 0.3) * (np.arange(n) % 3)) % 3
        ],
    )
    if gaps:
        frame = frame.mask(rng.random(frame.shape) < gaps)
    region = np.array(["north", "south", "west"])[rng.integers(3, size=n)]
    rating = np.digitize(frame["v"] + w, [-3.5, -2.0, -1.0, 0.5]) + 1.0
    frame["rating"] = pd.Series(rating).mask(frame["v"].isna())
    tries = 10 + np.arange(n) % 3
    hits = pd.Series(rng.binomial(tries, np.array([0.6, 0.1, 0.9])[z])).mask(frame["m"].isna())
    frame = frame.assign(capped=frame["u"].clip(-1, 4), hits=hits, tries=tries)
    return frame.assign(x=x, w=w, time=time, region=region, z=z)


def tiny(n=9):
    """A few rows with gaps and one repeated row, on which the prior still matters."""
    frame = survey(n - 1, 3, seed=5)
    frame.loc[:2, "colour"] = ["red", "green", "blue"]
    for row, names in enumerate((["a", "n"], ["u"], ["v", "b", "m"], ["u", "v", "colour"])):
        frame[names] = frame[names].mask(frame.index.to_series() == row, axis=0)
    return frame.iloc[[*range(n - 1), n - 2]].reset_index(drop=True)


def tiny_with_gaps():
    """The same, with a number, a factor, and both missing among the covariates."""
    frame = tiny()
    frame.loc[[1, 3], "x"] = np.nan
    frame.loc[[3, 4], "region"] = np.nan
    return frame


def panel(n=150, seed=0):
    """Units with one to five rows each, in no order. Class 1 grows, and x predicts it."""
    rng, people = np.random.default_rng(seed), sampled(n, seed=seed).drop(columns="time")
    people["id"] = [f"person {i}" for i in range(n)]
    rows = people.loc[people.index.repeat(rng.integers(1, 6, n))]
    rows = rows.assign(wave=rows.groupby("id").cumcount().to_numpy()).reset_index(drop=True)
    line = rows["z"] * (1.5 + 0.8 * rows["wave"])
    rows = rows.assign(
        y=rng.normal(line),
        n=rng.poisson(np.exp(0.3 * line)),
        rating=np.digitize(rng.logistic(line), [-1, 1, 3]),
        a=(rng.logistic(line - 1) > 0).astype(int),
    )
    return rows.sample(frac=1, random_state=seed)


def visits():
    """Seven units in three schools, with one to four rows each and some gaps."""
    owner = np.array([0, 1, 2, 0, 3, 1, 0, 4, 4, 5, 0, 6, 6, 1, 5, 5])
    frame = survey(16, 3, seed=7).assign(id=owner, school=np.array([*"pqrppqr"])[owner])
    frame[["x", "region"]] = frame.groupby("id")[["x", "region"]].transform("first")
    frame.loc[[2, 8], ["u", "capped", "n", "a", "hits", "rating"]] = np.nan
    return frame.assign(public=(frame["school"] == "p") * 1.0)


_FIRM = {"dof": 6.0, "scale": 8.0}
# Arguments of build_model, for visits(), under which people differ by degree.
DEGREES = {
    "growth": {
        "experts": moe.LinearRegression(
            "u ~ w + time + x + (1 + w | id)",
            PRIORS["lasso"],
            common="time",
            equal_sigma=True,
            **_FIRM,
        )
    },
    "own_growth": {
        "experts": moe.Regression("u ~ w + (w + time | id)", equal_covariance=False, **_FIRM)
    },
    "common": {
        "experts": moe.Regression("u ~ w + time", "t", common="w", equal_sigma=True, **_FIRM),
        "direct": "x",
    },
    "logistic": {"experts": moe.LogisticRegression("a ~ w + (1 | id)"), "nodes": 41},
    "counts": {
        "experts": moe.Regression(
            "n ~ w + (1 | id)",
            "zero_inflated_negativebinomial",
            exposure="time",
            prior=moe.Ridge(0.5),
            equal_covariance=False,
        ),
        "nodes": 81,
    },
    "direct_growth": {
        "experts": moe.LinearRegression("u ~ w + time + (1 + w | id)", common="time", **_FIRM),
        "direct": "x + public",
        "direct_by_class": "public",
    },
    "direct_counts": {
        "experts": moe.PoissonRegression("n ~ w + (1 | id)", moe.Ridge(0.5), exposure="time"),
        "direct": "x",
        "prior": moe.Ridge(0.3),
        "nodes": 121,
    },
    "censored": {
        "experts": moe.Regression("capped ~ w + (1 | id)", censored=(-1, 4), **_FIRM),
        "nodes": 81,
    },
    "trait": {
        "experts": [moe.Bernoulli(["a", "b"]), moe.Poisson(["m"], a=2.0), moe.Ordinal(["rating"])],
        "trait": True,
        "nodes": 61,
    },
    "lone_trait": {"experts": FAMILIES["bernoulli"], "trait": True, "nodes": 41, "unit": None},
    "trait_with_terms": {
        "experts": [moe.Bernoulli(["a", "b"]), moe.Ordinal(["rating"])],
        "pairs": [("rating", "a")],
        "direct": {"a": "w"},
        "direct_by_class": {"b": "x"},
        "trait": True,
        "nodes": 61,
    },
    "groups": {"experts": FAMILIES["bernoulli"], "gate": "x + public + (1 | school)"},
}


def with_degrees(name, n_classes=3, data=None, **options):
    options = {"gate": "x", "unit": "id", "prior": PRIORS["lasso"]} | DEGREES[name] | options
    return build_quietly(visits() if data is None else data, n_classes=n_classes, **options)


def cohort(n=200, seed=0):
    """Two classes of simulated people in 20 schools, who differ in level, slope and a trait."""
    rng, people = np.random.default_rng(seed), sampled(n, seed=seed)
    people = people[["x", "w", "region", "weight", "stratum", "psu"]].assign(id=np.arange(n))
    school = np.arange(n) % 20
    z = 1 * (rng.logistic(1.5 * people["x"] - 0.7 + rng.normal(0, 1, 20)[school]) > 0)
    level, slope, trait = rng.standard_normal((3, n))
    people = people.assign(z=z, level=level, slope=0.4 * slope, trait=trait, score=z + level)
    people["school"] = [f"s{own}" for own in school]
    for j, name in enumerate(ITEMS):
        people[name] = 1 * (rng.logistic((4 * z - 2) * (-1) ** j + 1.5 * trait) > 0)
    rows = people.loc[people.index.repeat(rng.integers(2, 7, n))].reset_index(drop=True)
    rows["t"] = rows.groupby("id").cumcount() + rng.uniform(-0.3, 0.3, len(rows))
    rows["curve"] = 10 + rows["level"] + (2.5 * rows["z"] + rows["slope"]) * rows["t"] + rows["w"]
    return rows.assign(y=rng.normal(rows["curve"], 0.5), n=rng.poisson(np.exp(rows["score"])))


def sampled(n=600, n_classes=2, seed=0):
    """A survey with weights that favour class 1, and two clusters in each of 15 strata."""
    frame, rng = survey(n, n_classes, seed), np.random.default_rng(seed)
    weight = rng.uniform(0.7, 1.3, n) * (1.0 + (frame["z"] == 1))
    return frame.assign(weight=weight, stratum=np.arange(n) % 15, psu=np.arange(n) // 15 % 2)


DESIGN = moe.Survey("weight", "stratum", "psu")


def fit(model, draws=150, **options):
    """A short run, without the warnings that a short run earns."""
    defaults = {"tune": 60, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return moe.sample(model, draws, **defaults | {"compute_convergence_checks": False} | options)


def build_quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", moe.DataWarning)
        return moe.build_model(*arguments, **options)


@cache
def fitted(n_classes=3, gate="x + w + region"):
    """The data, model and draws of an ordinary fit. Do not change them."""
    data = survey(400, n_classes, gaps=0.05)
    model = moe.build_model(data, moe.Bernoulli(ITEMS), gate, n_classes)
    return data, model, fit(model, 300)


def mean(idata, name):
    return idata.posterior[name].mean(("chain", "draw")).to_numpy()


def reference(path):
    """Return a file of reference data, or skip the test where there is none."""
    folder = os.environ.get("PYMC_MOE_REFERENCE")
    if not (folder and (Path(folder) / path).exists()):
        pytest.skip(f"no reference file {path}: set PYMC_MOE_REFERENCE to the folder that holds it")
    return Path(folder) / path


def reference_case(problem, place):
    """Return the model of a stored oracle, and its answers."""
    stored = json.loads(reference("oracles/evidence.json").read_text())[problem]
    case = stored["cases"][place]
    x, y = pd.DataFrame(stored["x"]).add_prefix("x"), pd.DataFrame(stored["y"]).add_prefix("y")
    settings = dict(case["prior"])
    prior = {"normal_gamma": moe.NormalGamma, "ssvs": moe.SSVS, "normal": moe.Ridge}[
        settings.pop("kind")
    ]
    model = moe.build_model(
        x.join(y),
        moe.Bernoulli(y.columns),
        "0 + " + " + ".join(x.columns),
        case["n_classes"],
        prior=prior(**settings),
        baseline=None if case["symmetric"] else "largest",
        standardize=False,
    )
    return model, case


def at_maximum(model, seed=0):
    """Return the model's row of a comparison's first table."""
    bound = bound_model_of(model)
    maxima, _ = find_maxima({1: bound}, entropy=seed)
    return maximum_columns(bound, maxima[1])
