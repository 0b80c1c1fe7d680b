"""Rows that a merge has copied, and equal answers that it has not."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.model.reading import read_frame
from pymc_moe.model.specification import Specification


def visits(n_visits=4):
    """Return 80 people with a score, a rating, and two items whose answers seldom change."""
    rng = np.random.default_rng(0)
    person, visit = np.divmod(np.arange(80 * n_visits), n_visits)
    score = rng.normal(size=80)[person] + rng.normal(size=len(person))
    items = (person[:, None] % 2 == 0) ^ (rng.random((len(person), 2)) < 0.03)
    return pd.DataFrame(
        {"id": person, "t": visit, "dose": visit % 2, "y": score, "rating": score.round()}
    ).assign(a=items[:, 0], b=items[:, 1])


def read(data, experts, **options):
    return read_frame(data, Specification(experts, "1", 2, unit="id", **options))[0]


DATA = visits()
ITEMS = moe.Bernoulli(["a", "b"])


@pytest.mark.parametrize(
    ("copies", "experts"),
    [
        (3, ITEMS),
        (2, moe.LogisticRegression("a ~ t")),
        (1 + DATA["id"] % 3, moe.LinearRegression("rating ~ t")),
        (1 + DATA["id"] % 3, moe.Gaussian(["y"])),
        (1 + (DATA["id"] < 3), moe.LinearRegression("y ~ t + (1 | id)")),
        ((DATA["t"] == 0) * (1 + DATA["id"] % 3), ITEMS),
    ],
)
def test_copies_are_refused_until_they_are_accepted(copies, experts):
    data = DATA.loc[DATA.index.repeat(copies)]
    with pytest.raises(ValueError, match=r"a merge may have copied them.*accept='repeats'"):
        read(data, experts)
    assert len(read(data, experts, accept="repeats")) == len(data)


@pytest.mark.parametrize("n_visits", [2, 4, 12])
@pytest.mark.parametrize(
    "experts",
    [
        ITEMS,
        moe.LogisticRegression("a ~ dose"),
        moe.LinearRegression("rating ~ dose"),
        moe.Gaussian(["rating"]),
    ],
)
def test_equal_answers_are_no_copies(n_visits, experts):
    assert len(read(visits(n_visits), experts)) == 80 * n_visits
