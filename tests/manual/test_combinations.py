"""The manual's table of which features combine says what the code does."""

import re
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_moe as moe
from tests.examples import ITEMS, fit, survey

PAGE = Path(__file__).parents[2] / "docs/reference/combinations.md"
OPTIONS = {
    "survey design": {"survey": moe.Survey("weight", clusters="school")},
    "imputation": {"impute": True},
    "frequency weights": {"weights": "times"},
    "known classes": {"labels": "known"},
    "repeated measures": {"unit": "id"},
    "random effects": {"unit": "id"},
    "transitions": {"unit": "id", "time": "wave", "transitions": "x"},
    "trait": {"trait": True},
    "groups": {"gate": "x + (1 | school)"},
    "pairs": {"pairs": [("a", "b")]},
    "direct effects": {"direct": {"c": "x"}},
    "own experts": {},
}
USES = {
    "evidence": lambda model, idata, _: moe.bridge_sampling(model, idata, max_steps=0),
    "misfit": lambda model, idata, _: moe.misfit(model, idata),
    "two steps": lambda *_: None,
    "outcomes": lambda model, idata, data: moe.distal_outcome(model, idata, data, "score"),
    "plain sweep": lambda *_: None,
}


def refusals():
    """Return what the table says that each feature cannot be used with."""
    rows = re.findall(r"^\| \[(.*?)\]\(.*?\) \|.*\|(.*)\|$", PAGE.read_text("utf-8"), re.M)
    return {name.lower(): set(re.findall(r"\w[\w ]*\w", own.lower())) for name, own in rows}


def people(names):
    data = survey(150)
    person = data.index // 3
    data = data.sort_values("z").reset_index(drop=True).assign(id=person, wave=data.index % 3)
    first, rng = data.groupby("id").transform("first"), np.random.default_rng(0)
    return data.assign(
        x=first["x"].mask((person % 10 == 3) & ("imputation" in names)),
        known=first["z"].where(person % 7 == 0),
        score=rng.standard_normal(50)[person],
        weight=1.0 + 0.3 * (person % 3),
        times=1 + person % 2,
        school=person % 17,
    )


def build(data, names):
    options = {"gate": "x"} | {key: own for name in names for key, own in OPTIONS[name].items()}
    if "own experts" not in names:
        growth = [moe.LinearRegression("u ~ wave + (1 | id)")] * ("random effects" in names)
        return moe.build_model(data, [moe.Bernoulli(ITEMS), *growth], n_classes=2, **options)
    with pm.Model(coords={"component": range(2)}):
        mu = pm.Normal("mu", 0, 5, dims="component")
        density = pm.logp(pm.Normal.dist(mu), data[["u"]].to_numpy())
        return moe.attach_gate(data, density, **options)


def refusal(*names):
    """Build, fit and summarise a model with these features. Return any error that stops that."""
    data, is_fast = people(names), "plain sweep" not in names
    try:
        with warnings.catch_warnings(action="ignore"):
            model = build(data, [name for name in names if name in OPTIONS])
            options = {"tune": 10, "chains": 1, "two_step": "two steps" in names}
            idata = fit(model, 60 if "evidence" in names else 10, **options, fast=is_fast)
            assert moe.summary(model, idata).shares["mean"].sum() == pytest.approx(1)
            for name in USES.keys() & names:
                USES[name](model, idata, data)
    except (ValueError, NotImplementedError) as error:
        return error
    return None


def test_the_table_has_every_feature_and_is_symmetric():
    table = refusals()
    assert list(table) == [*OPTIONS, *USES]
    assert all(name in table[other] for name, own in table.items() for other in own)


def test_each_refusal_has_its_reason_and_no_reason_is_left_over():
    why = PAGE.read_text("utf-8").partition("## Why")[2].partition("## Finer")[0]
    explained = set()
    for cell in re.findall(r"^\| (\w[^|]*,[^|]*) \|", why, re.M):
        one, *others = re.split(", | or ", cell.lower())
        explained |= {frozenset((one, other)) for other in others}
    refused = {frozenset((one, other)) for one, others in refusals().items() for other in others}
    assert explained == {pair for pair in refused if "own experts" not in pair}


def pairs():
    """A refusal comes quickly, and a fit does not."""
    for one, other in combinations(table := refusals(), 2):
        yield pytest.param(
            one, other, marks=pytest.mark.thorough if other in table[one] else pytest.mark.slow
        )


@pytest.mark.usefixtures("short_search")
@pytest.mark.parametrize(("one", "other"), list(pairs()))
def test_each_pair_works_or_is_refused_as_the_table_says(one, other):
    # Random effects are terms of a built-in regression, so the pair cannot even be written.
    is_refused = (one, other) == ("random effects", "own experts") or refusal(one, other)
    assert bool(is_refused) == (other in refusals()[one]), is_refused
